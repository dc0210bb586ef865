"""Drivers for detectors with many pixels: spectrometers and cameras."""
