"""Bluesky runs that were recorded elsewhere, as scan files."""
