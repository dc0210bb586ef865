"""Drivers for detectors."""
