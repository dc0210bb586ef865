"""Stages, series axes and shutters."""
