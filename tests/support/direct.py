"""Measures of a mask, worked out without the package."""

from scipy import signal


def autocorrelation(mask):
    return signal.correlate(mask.astype(float), mask.astype(float))


def merit(mask):
    squares = autocorrelation(mask) ** 2
    return squares.max() / (squares.sum() - squares.max())
