"""The scripts behind the speed and memory figures."""
