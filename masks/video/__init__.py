"""Patterns packed into video frames, and the markers by which readings prove their frame."""
