"""Answers that need no instrument."""
