"""The experiment file and the calibration file."""
