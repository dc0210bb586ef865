"""A scan as a value."""
