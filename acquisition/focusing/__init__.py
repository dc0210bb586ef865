"""Repeating images, for focusing and for finding the sample."""
