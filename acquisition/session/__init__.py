"""Devices and a RunEngine for one scan."""
