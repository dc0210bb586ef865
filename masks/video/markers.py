"""Marker planes: which frame a computer really showed, from the bucket's readings alone.

The last four planes of a frame are markers. Two are lit and two dark, which makes six words, and the frames
of a reel carry them in a pseudo-random order. A frame that is torn between two words, or whose lowest bits
were altered, has light in a dark marker.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ..errors import TriggerError

MARKERS = 4
LIT_MARKERS = 2
WORDS = np.array([word for word in itertools.product((True, False), repeat=MARKERS) if sum(word) == 2])
"""Which markers each word lights."""
OPENING = (2, 1)
"""The words of a reel's first frames, which hold no patterns and so show how much light trails a marker.

Both begin lit, dark. The first also ends lit, just before the second's first plane.
"""
DISTINCT = 4
"""No word recurs within this many frames, so that a short run of drops leaves no doubt."""

# These thresholds are choices.
DARK_SIGMAS = 5
"""A dark marker may be this many standard deviations from black. Noise then spoils few frames."""
LEAST_SIGNAL_TO_NOISE = 8
"""To pass for another word, two markers must each be half of this off: under one frame in 10^8."""
TRAIL_FACTOR = 3
"""Light that trails two lit markers may be twice that after one. The rest is room for noise."""
MOST_TRAIL = 0.05
"""The share of a marker's light that may be left in the next reading."""
MOST_SPILL = 0.01
"""What a marker may leave in the next frame's first pattern, as a share of the brightest pattern's light."""
LEAST_SLIP = 0.25
"""The share of a marker's light by which a frame's markers must be off together to show a slip."""
SLIP_DEVIATIONS = 10
"""They must also be off by this many median deviations, which is over six standard deviations."""
MOST_SPOILT = 0.25
"""With a greater share of unreadable frames, the fault is in the set-up, and the others may share it."""
ROUNDING = 1e-9
"""The share of a marker's light that is put down to arithmetic, where there is no noise."""

_CHECK = "`huffghost check` tests the video's colours and the detector's lag"


def numbering(count: int, seed: int) -> np.ndarray:
    """The words of `count` frames. They have no period, so that no run of drops can hide in one.

    >>> numbering(8, seed=0)[:2].tolist()
    [2, 1]
    """
    words: list[int] = list(OPENING)
    for chance in np.random.default_rng(seed).random(count):
        free = [word for word in range(len(WORDS)) if word not in words[1 - DISTINCT :]]
        words.append(free[int(chance * len(free))])
    return np.array(words[:count])


def _summed(light: np.ndarray) -> np.ndarray:
    """The sum over the last axis, the channels, with each turned so that light is positive.

    `light` is readings less black. An overload stays plus infinity.
    """
    finite = np.where(np.isfinite(light), light, 0).reshape(-1, light.shape[-1])
    sign = np.where(finite.sum(axis=0) < 0, -1, 1)
    return np.where(np.isinf(light), np.inf, light * sign).sum(axis=-1)


def _above_black(readings: np.ndarray, black: int) -> np.ndarray:
    """Readings (frames, planes, channels) as light (frames, planes). The first `black` frames are black."""
    usable = np.isfinite(readings[:black]).all(axis=(0, 1))
    if not usable.any():
        raise TriggerError(
            "the detector overloads or gives no valid reading, even in black frames. If the markers "
            "overload it, raise marker_step or the detector's range."
        )
    readings = readings[..., usable]
    # Each plane has its own black, since hum at the mains frequency keeps step with the frames.
    return _summed(readings - readings[:black].mean(axis=0))


def _without_drift(light: np.ndarray, swing: float) -> np.ndarray:
    """If the reel ends in black, take off a straight line from its first black to its last."""
    last = np.flatnonzero(~np.isnan(light).any(axis=1))[-1]
    if not (np.abs(light[last]) < swing / 2).all():
        return light
    share = np.arange(len(light)) / max(last, 1)
    return light - np.median(light[last]) * share[:, np.newaxis]


def _swing(light: np.ndarray, noise: float, sent: int) -> float:
    """The light of a lit marker. It is infinite if that overloads the detector."""
    markers = np.where(np.isnan(light), 0, light)[:, -MARKERS:]
    dimmer_lit = np.sort(markers, axis=1)[:, -LIT_MARKERS]
    # The upper quartile of the frames that were sent is a numbered one, even if most were dropped.
    swing = float(np.sort(dimmer_lit)[-1 - sent // 4])
    if not swing > LEAST_SIGNAL_TO_NOISE * noise:
        raise TriggerError(
            f"the markers that number the frames read {swing:.3g} above black, with noise of {noise:.2g}. "
            f"They need {LEAST_SIGNAL_TO_NOISE} times the noise. Check the source, the shutter, latency, and "
            f'that the screen is awake; {_CHECK}. For so little light, use source = "usb".'
        )
    return swing


def _check_black(black: np.ndarray, swing: float) -> None:
    """Refuse black frames (frames, planes, channels) in which some planes are lit."""
    planes = black[..., np.isfinite(black).all(axis=(0, 1))].mean(axis=0)
    if np.abs(planes - np.median(planes, axis=0)).sum(axis=1).max() > swing / 2:
        raise TriggerError(f"some planes of a black frame are lit, as by a limited colour range. {_CHECK}.")


def _trail(markers: np.ndarray, swing: float) -> float:
    """The light that a lit marker leaves in the next reading, from the opening frames."""
    is_opening = (markers[:, 0] > swing / 2) | np.isinf(markers[:, 0])
    after = np.abs(markers[is_opening, 1][: len(OPENING)])
    # If the opening frames were lost, these are others, which may light the second marker.
    after = after[after < swing / 2]
    return float(after.min()) if len(after) else 0.0


def _check_spill(light: np.ndarray, words: np.ndarray, floor: float) -> None:
    """Refuse markers whose light lasts into the next frame. They can be far brighter than its patterns."""
    numbered = np.flatnonzero(words >= 0)[: len(OPENING)]
    if tuple(words[numbered]) != OPENING or np.ptp(numbered) != 1:
        # The opening was lost, and the next reel's will tell.
        return
    spill = abs(light[numbered[-1], 0])
    patterns = light[:, :-MARKERS]
    brightest = np.abs(patterns[np.isfinite(patterns)]).max()
    if spill > max(floor, MOST_SPILL * brightest):
        raise TriggerError(
            "the detector has not recovered from a frame's markers by the next frame. Raise marker_step or "
            "settle, or make the detector faster."
        )


def _check_slips(markers: np.ndarray, swing: float, readable: np.ndarray) -> None:
    """Refuse a reel in which a trigger was lost and another added, so that patterns stand in for markers.

    Some such frames spell a wrong word, so none can be trusted. The others give it away: their markers do
    not add up to two lit ones, as even those of a torn frame do.
    """
    frames = np.flatnonzero(readable)
    if not len(frames):
        return
    is_overloaded = np.isinf(markers)
    lit = (np.where(is_overloaded, 0, markers) / swing + is_overloaded).sum(axis=1)
    deviation = np.abs(lit - np.median(lit[frames]))
    allowed = max(LEAST_SLIP, SLIP_DEVIATIONS * float(np.median(deviation[frames])))
    if (deviation[frames[0] : frames[-1] + 1] > allowed).any():
        raise TriggerError(
            "the markers of some frames have too much or too little light. Triggers were lost and added, or "
            "the light failed. Check the trigger cable and the source."
        )


def read_words(readings: np.ndarray, black: int, sent: int, fill: float) -> np.ndarray:
    """The word of each frame of readings (frames, planes, channels), or -1 where there is none.

    `sent` numbered frames followed `black` black ones. `fill` is about the share of a marker's light that
    the scan's patterns reach, however dim this reel's are. Raises TriggerError if the markers are of no use.
    """
    light = _above_black(readings, black)
    # A marker less the mean of n black readings has the variance of (1 + 1 / n) readings.
    noise = float(np.sqrt(light[:black].var(axis=0, ddof=1).mean() * (1 + 1 / black)))
    swing = _swing(light, noise, sent)
    _check_black(readings[:black], swing)
    light = _without_drift(light, swing)
    markers = light[:, -MARKERS:]
    trail = _trail(markers, swing)
    if trail > max(MOST_TRAIL * swing, DARK_SIGMAS * noise):
        raise TriggerError(f"{trail / swing:.0%} of a marker's light is in the next reading. Raise settle.")
    largest = np.abs(light[np.isfinite(light)]).max()
    floor = max(DARK_SIGMAS * noise, ROUNDING * largest)
    allowed = max(floor, TRAIL_FACTOR * trail)
    is_lit = (markers > swing / 2) | np.isinf(markers)
    is_dark = (np.abs(markers) <= allowed) & ~is_lit
    agrees = np.where(WORDS, is_lit[:, np.newaxis], is_dark[:, np.newaxis])
    fits = agrees.sum(axis=2) == MARKERS
    readable = fits.any(axis=1)
    spoilt = np.count_nonzero(is_lit.any(axis=1) & ~readable)
    if spoilt > MOST_SPOILT * (spoilt + readable.sum()):
        raise TriggerError(
            f"the markers of {spoilt} frames in {spoilt + readable.sum()} are spoilt. Frames are torn "
            f"(turn on vsync), pixel values are altered, or lag is wrong; {_CHECK}."
        )
    _check_slips(markers, swing, readable)
    words = np.where(readable, fits.argmax(axis=1), -1)
    _check_spill(light, words, max(floor, MOST_SPILL * fill * largest))
    return words


def _earliest(seen: Sequence[int], sent: Sequence[int]) -> np.ndarray:
    """The first frame that each word seen can be, or `len(sent)` once none is left."""
    places = []
    place = 0
    for word in seen:
        while place < len(sent) and sent[place] != word:
            place += 1
        places.append(place)
    return np.array(places, int)


def first_showings(seen: np.ndarray, sent: np.ndarray) -> np.ndarray:
    """For each frame sent, the frame of readings that is proved to be it, or -1.

    Frames may be dropped or repeated, but never change order. So the words `seen` bound each frame's number
    from below, going forwards, and from above, going backwards. It is known where the bounds meet. The frame
    before must be known to be its forerunner too: its patterns then lie between two sets of markers that are
    in place, which a lost trigger would have shifted.

    >>> first_showings(np.array([-1, 1, 2, 2, 0, 4, 5]), np.array([1, 2, 0, 3, 4, 5])).tolist()
    [-1, 2, 4, -1, -1, 6]
    """
    readable = np.flatnonzero(seen >= 0)
    words = seen[readable].tolist()
    earliest = _earliest(words, sent.tolist())
    latest = len(sent) - 1 - _earliest(words[::-1], sent[::-1].tolist())[::-1]
    number = np.full(len(seen), np.nan)
    number[readable] = np.where(earliest == latest, earliest, np.nan)
    in_step = np.flatnonzero(np.diff(number) == 1) + 1
    changes = np.count_nonzero(np.diff(words))
    if (earliest > latest).any() or 2 * len(in_step) < changes:
        raise TriggerError(
            "the markers do not come in the order that was sent. Most frames are dropped, colour channels "
            f"are swapped, or lag is wrong; {_CHECK}."
        )
    showings = np.full(len(sent), -1)
    showings[number[in_step].astype(int)] = in_step
    return showings
