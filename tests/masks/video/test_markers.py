"""A reading that is called proved is that of its exposure, through drops, repeats, tears and slips."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from huffghost.masks import Scan, TriggerError
from huffghost.masks.video.footage import Framing, Reel

FRAMING = Framing(tuple(range(24)), 1 / 60, latency=4, marker_step=1, start_time=0.5)
SCAN = Scan((8, 8), "fibonacci:7", levels=2)
COUNT = 800
# Each exposure has a light of its own, up to the 1 of a marker.
LIGHT = np.random.default_rng(0).permutation(COUNT) / COUNT


@cache
def sent(seed=0):
    """A reel, and the light (frames, planes) of each of its pictures."""
    reel = Reel.of(SCAN, np.arange(COUNT), FRAMING, lag=0, seed=seed)
    light = np.zeros((reel.frames, 24))
    taken = 0
    for frame, picture in zip(light, reel.pictures(), strict=False):
        frame[list(picture.marked)] = 1
        frame[list(picture.planes)] = LIGHT[taken : taken + len(picture.planes)]
        taken += len(picture.planes)
    return reel, light


def read(reel, light):
    """The readings of frames that arrive two late."""
    return np.concatenate([np.zeros(48), light.ravel(), np.zeros(len(reel.index))])[: len(reel.index)]


def proved_share(reel, readings, transform=lambda light: light):
    places = reel.proved(transform(readings))
    np.testing.assert_array_equal(readings[places[places >= 0]], LIGHT[places >= 0])
    return np.mean(places >= 0)


@given(st.integers(0, 2**32), st.integers(0, 30), st.sampled_from([0, 0.05]), st.booleans())
def test_no_fault_gets_a_wrong_reading_proved(seed, run, chance, slips):
    rng = np.random.default_rng(seed)
    reel, light = sent(seed % 4)
    light = light.copy()
    for torn in np.flatnonzero(rng.random(len(light)) < chance):
        light[torn] += rng.random() * (light[torn - 1] - light[torn])
    showings = rng.choice([0, 1, 2], len(light), p=[chance, 1 - 2 * chance, chance])
    first = rng.integers(len(light))
    showings[first : first + run] = 0
    readings = read(reel, light.repeat(showings, axis=0))
    if slips:
        # A lost trigger and a doubled one, at least a frame apart, leave the count right.
        lost, doubled = rng.permutation(np.cumsum(rng.integers(25, 400, 2)))
        times = np.ones(len(readings), int)
        times[[lost, doubled]] = 0, 2
        readings = readings.repeat(times)
    try:
        share = proved_share(reel, readings)
    except TriggerError:
        assert run or chance or slips
    else:
        assert share == 1 or run or chance or slips


@pytest.mark.parametrize(
    "detector",
    [
        lambda light: 5 - 3 * light,
        lambda light: np.where(light > 0.5, np.inf, light),
        lambda light: np.where(light > 0.5, -np.inf, -light),
        lambda light: np.column_stack([light, -light, np.full_like(light, np.nan)]),
        lambda light: light + np.random.default_rng(1).normal(0, 0.05, len(light)),
        lambda light: light + np.sin(np.arange(len(light)) * 2 * np.pi / 24) / 10,
    ],
    ids=["negative", "overloaded", "both", "channels", "noisy", "hum"],
)
def test_one_dropped_frame_costs_two_with_any_detector(detector):
    reel, light = sent()
    assert proved_share(reel, read(reel, np.delete(light, 20, axis=0)), detector) == 38 / 40


def lingering(light):
    frames = light.reshape(-1, 24).copy()
    frames[1:, 0] += 0.03 * frames[:-1, -1]
    return frames.ravel()


@pytest.mark.parametrize(
    ("detector", "message"),
    [
        (lambda light: light + np.random.default_rng(1).normal(0, 0.2, len(light)), "times the noise"),
        (lambda light: 0.9 * light + 0.1 * np.roll(light, 1), "Raise settle"),
        (lambda light: np.roll(light, 1), "lag"),
        (lambda light: np.full_like(light, np.inf), "overloads"),
        (lingering, "not recovered"),
    ],
)
def test_markers_that_prove_nothing_are_explained(detector, message):
    reel, light = sent()
    with pytest.raises(TriggerError, match=message):
        reel.proved(detector(read(reel, light)))
