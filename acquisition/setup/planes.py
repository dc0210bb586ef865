"""Testing with light that all 24 bit planes of video reach the mirrors unchanged, and in their place."""

from typing import NamedTuple

import numpy as np

from ...masks import Block, Patterns, Scan
from ...masks.video.footage import BIT_PLANES, Framing, Picture, Still
from ...masks.video.markers import LEAST_SIGNAL_TO_NOISE
from .probe import Probe

PLANES = tuple(range(BIT_PLANES))
BITS = 8
"""Planes k, k + 8 and k + 16 are the same bit of the three colours."""

# These are choices.
SAMPLES = 7
"""Frames of each picture. Their median outlasts a few that are dropped or torn."""
LATE_FRAMES = 20
"""How far beyond `latency` white is waited for."""
SIGMAS = 3
"""Standard deviations of one reading, which make over six of the median's."""
DARK_SHARE = 0.01
"""The share of full light that a dark plane may have."""
LIT_SHARE = 0.1
"""The share by which a lit plane may be off. The source drifts, and the detector takes time to rise."""
FAINTEST_FAULT = 0.07
"""Half of the 14% of pixels that a limited range alters when it is expanded again."""
SWAPPED_SHARE = 0.75
"""A dark plane with this much of the light is another colour's. Altered values light at most half."""

_PIXEL_REMEDY = (
    "Set the graphics card to full-range RGB with 8 bits a colour, and turn off dithering, colour profiles, "
    "night light and scaling."
)


class Verdict(NamedTuple):
    sound: int
    """The planes that were found to arrive unchanged."""
    warning: str = ""


class Levels(NamedTuple):
    """What dark and lit planes read, and how far one may be off by noise, as a share of their difference."""

    black: float
    swing: float
    dark_noise: float
    lit_noise: float

    def share(self, readings: np.ndarray) -> np.ndarray:
        """The share of full light in each plane, from readings (frames, planes)."""
        return (np.median(readings, axis=0) - self.black) / self.swing

    def is_sound(self, share: np.ndarray, is_lit: np.ndarray | bool) -> np.ndarray:
        as_dark = np.abs(share) <= max(DARK_SHARE, self.dark_noise)
        as_lit = np.abs(share - 1) <= max(LIT_SHARE, self.lit_noise)
        return np.where(is_lit, as_lit, as_dark)


class Projector:
    """Holds pictures by video, and reads their planes. `cells` are those that a lit plane lights."""

    def __init__(self, probe: Probe, framing: Framing) -> None:
        self.probe = probe
        self.framing = framing

    @property
    def cells(self) -> np.ndarray:
        return self.framing.marker(self.probe.scan.field)

    def patterns(self, lit: np.ndarray) -> Patterns:
        """Patterns from booleans that broadcast to (count, rows, cols)."""
        top = self.probe.top
        return Patterns.from_frames(((lit & self.cells) * top).astype(np.min_scalar_type(top)), top)

    def uniform(self, is_lit: bool) -> Patterns:
        return self.patterns(np.full((len(PLANES), 1, 1), is_lit))

    def film(self, patterns: Patterns, planes: tuple[int, ...]) -> np.ndarray:
        """Readings (frames, planes) from the moment of sending, with a pattern in each of the 24 planes."""
        framing = self.framing._replace(planes=planes)
        held = framing.latency + 1 + SAMPLES
        still = Still.of(self.probe.scan, Picture(patterns, PLANES), framing, self.probe.lag, held)
        return still.by_frame(self.probe.play(still)).sum(axis=2)[:held]

    def read(self, patterns: Patterns, planes: tuple[int, ...] = PLANES) -> np.ndarray:
        """The same once the picture is up. A frame may have no time for all the planes at once."""
        room = len(self.framing.planes)
        parts = [self.film(patterns, planes[start : start + room]) for start in range(0, len(planes), room)]
        return np.hstack(parts)[-SAMPLES:]

    def white(self) -> np.ndarray:
        """Readings of white, with fewer and fewer columns lit until it does not overload the detector."""
        while True:
            readings = self.read(self.uniform(True))
            if np.isfinite(readings).all() or self.framing.marker_step >= self.probe.scan.field[1]:
                return readings
            self.framing = self.framing._replace(marker_step=2 * self.framing.marker_step)


def _levels(black: np.ndarray, white: np.ndarray) -> Levels:
    level = float(np.median(black))
    swing = np.median(white) - level
    # A median over the planes leaves out those that flicker.
    dark_noise, lit_noise = (np.median(each.std(axis=0, ddof=1)) / abs(swing) for each in (black, white))
    return Levels(level, swing, SIGMAS * dark_noise, SIGMAS * lit_noise)


def _delay(probe: Probe, framing: Framing, black: np.ndarray) -> int:
    """The frames that pass before white shows, or 0 if it never does."""
    patient = Projector(probe, framing._replace(latency=framing.latency + LATE_FRAMES))
    light = np.abs(patient.film(patient.uniform(True), PLANES[:1]).ravel() - np.median(black))
    white = np.median(light[-SAMPLES:])
    if not white > LEAST_SIGNAL_TO_NOISE * np.median(black.std(axis=0, ddof=1)):
        return 0
    return int(np.argmax(light >= white / 2))


def _verdict(is_sound: np.ndarray, fault: str) -> Verdict:
    wrong = ", ".join(map(str, np.flatnonzero(~is_sound)))
    return Verdict(int(is_sound.sum()), f"Video planes {wrong} {fault}")


def _among_random(projector: Projector, levels: Levels) -> Verdict | None:
    """Light each plane, with the same bit of the other colours dark and random cells in all the rest.

    Pure black and white survive most faults. Here any altered value puts light into a dark plane, or takes
    it from a lit one.
    """
    random = np.random.default_rng(0)
    is_sound = np.ones(len(PLANES), bool)
    swaps = 0
    for plane in PLANES:
        # The lit plane comes last, so that its light cannot trail into the others.
        planes = [(plane + BITS * step) % len(PLANES) for step in (1, 2, 0)]
        is_lit = np.array([False, False, True])
        lit = random.integers(2, size=(len(PLANES), *projector.cells.shape), dtype=bool)
        lit[planes] = is_lit[:, np.newaxis, np.newaxis]
        share = levels.share(projector.read(projector.patterns(lit), tuple(planes)))
        is_sound[planes] &= levels.is_sound(share, is_lit)
        swaps += share[~is_lit].max() > SWAPPED_SHARE
    if swaps >= BITS:
        return _verdict(
            is_sound,
            "come out of order. Either the detector's lag is wrong (calibrate finds it), or colour channels "
            "are swapped: set the graphics card to RGB, and switch the board off and on.",
        )
    if not is_sound.all():
        return _verdict(is_sound, f"are altered, as by dithering or a rescaled colour range. {_PIXEL_REMEDY}")
    return None


def _is_in_place(projector: Projector, levels: Levels) -> bool:
    """Whether parts of the field pass the same light by video as when they are uploaded."""
    probe = projector.probe
    scan = probe.scan
    row, col = np.indices(scan.field)
    rows, cols = scan.field
    # The whole field, its top half, its left half and a checkerboard.
    parts = np.array([row >= 0, row < rows / 2, col < cols / 2, (row + col) % 2 == 0]) & projector.cells
    stack = Scan(scan.field, patterns=parts.astype(int), levels=scan.levels, exposure=scan.exposure)
    for number in range(len(parts)):
        block = Block(stack, np.full(SAMPLES, number), SAMPLES, flush=probe.lag)
        uploaded = levels.share(probe.play(block).sum(axis=1))
        in_every_plane = stack.patterns([number] * len(PLANES))
        by_video = levels.share(projector.read(in_every_plane, PLANES[:BITS]).ravel())
        if not abs(by_video - uploaded) <= max(LIT_SHARE / 2, 2 * levels.lit_noise):
            return False
    return True


def check_planes(probe: Probe, framing: Framing) -> Verdict:
    """Test the video of an open rig. The warning names the first fault that was found."""
    projector = Projector(probe, framing)
    black = projector.read(projector.uniform(False))
    delay = _delay(probe, framing, black)
    # One frame more is put down to a late swap.
    if delay > framing.latency + 1:
        return Verdict(0, f"Video takes {delay} frames to reach the mirrors. Raise latency to that.")
    white = projector.white()
    if not np.isfinite(white).all():
        return Verdict(0, "The video was not tested, since one lit column overloads the detector.")
    levels = _levels(black, white)
    # Written with "not", so that NaN is refused too.
    if not levels.dark_noise < SIGMAS / LEAST_SIGNAL_TO_NOISE:
        return Verdict(
            0,
            "White video gives too little light to number the frames by. Check that the screen is the "
            'board\'s and is awake, lower marker_step, raise latency, or use source = "usb".',
        )
    is_sound = levels.is_sound(levels.share(black), False) & levels.is_sound(levels.share(white), True)
    if not is_sound.all():
        fault = "are wrong even in pure black or white, as with a limited colour range."
        return _verdict(is_sound, f"{fault} {_PIXEL_REMEDY}")
    if verdict := _among_random(projector, levels):
        return verdict
    if not _is_in_place(projector, levels):
        return Verdict(
            0,
            "Patterns by video fall elsewhere than those over USB. Check video_input, and that the screen is "
            "not turned, scaled or overscanned.",
        )
    if levels.dark_noise > FAINTEST_FAULT:
        return Verdict(len(PLANES), "Noise could hide a few altered pixels. Test the video with more light.")
    return Verdict(len(PLANES))
