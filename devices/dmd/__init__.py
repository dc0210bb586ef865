"""Drivers for mirror arrays."""
