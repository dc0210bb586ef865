"""Scans with a plate as it was really made, at the places where it really was."""
