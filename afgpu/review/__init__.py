"""The interactive page: every beat of a results folder, and a reviewer's corrections."""
