"""Emulated modulators, and the shutter."""
