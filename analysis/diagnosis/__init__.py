"""Faults that the readings show."""
