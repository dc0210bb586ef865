"""The path from which the first release's manual imports `StageModulator`."""

from .motion.stage import StageModulator

__all__ = ["StageModulator"]
