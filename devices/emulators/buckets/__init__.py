"""Emulated detectors, named as their drivers are."""
