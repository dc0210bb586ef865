"""Self-calibration: the plate that a scan's own redundancy shows."""
