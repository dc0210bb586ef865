"""The scan file."""
