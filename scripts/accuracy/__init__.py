"""The scripts behind the accuracy figures."""
