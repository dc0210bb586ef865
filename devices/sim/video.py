"""Frames of video on the bench: each plane gives a trigger, and the light is off between frames."""

import numpy as np

from ...masks import Patterns
from ...masks.video.footage import BIT_PLANES, Footage
from ..core.modulator_settings import ModulatorSettings
from .bench import Bench


def play_frames(
    bench: Bench, passed: np.ndarray, pictures: np.ndarray, delay: float, exposure: float
) -> None:
    """Like `Bench.play`, for the settled light (frames, planes, channels) behind the object.

    `pictures` says which frame of the block in hand each one is, or is -1. Noise and drift depend on that.
    """
    frames, planes, channels = passed.shape
    bench.dark()
    before = np.roll(passed, 1, axis=1)
    before[:, 0] = bench._now
    places = pictures[:, np.newaxis] * planes + np.arange(planes)
    is_known = (places >= 0) & (places < len(bench._index))
    index = np.where(is_known, bench._index[places * is_known], -1).ravel()
    light = bench._settled(before, passed, delay, exposure).reshape(frames * planes, channels)
    bench._trigger(light, index, exposure)


def play_footage(bench: Bench, footage: Footage, modulator: ModulatorSettings) -> None:
    """Show every frame once and on time, as a perfect computer would."""
    framing = footage.framing

    def light(patterns: Patterns) -> np.ndarray:
        return bench._passed(patterns.flipped(modulator.flip_y, modulator.flip_x))

    field = footage.scan.field
    cells = np.array([np.zeros(field, int), framing.marker(field)])
    dark, marker = light(Patterns.from_frames(cells, 1))
    passed = np.tile(dark, (footage.frames, BIT_PLANES, 1))
    for frame, picture in zip(passed, footage.pictures(), strict=False):
        frame[list(picture.marked)] = marker
        if picture.planes:
            frame[list(picture.planes)] = light(picture.patterns)
    shown = passed[:, framing.planes]
    play_frames(bench, shown, np.arange(footage.frames), modulator.settle, footage.scan.exposure)
