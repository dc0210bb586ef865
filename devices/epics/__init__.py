"""Drivers for EPICS motors and signals."""
