"""What a driver's author subclasses or calls."""
