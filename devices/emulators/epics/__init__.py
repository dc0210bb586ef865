"""EPICS servers on loopback."""
