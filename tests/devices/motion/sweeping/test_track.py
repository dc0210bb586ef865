import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from huffghost.devices.motion.sweeping.course import Course
from huffghost.devices.motion.sweeping.track import Habits, Track, Updates

# A row of 94 cells, at 50 cells a second.
COURSE = Course.of(94, 1.0, 50.0, 0.5, 0.0)
TIMES = np.linspace(0.6, 2.4, 50)


@pytest.mark.parametrize(("least", "most", "error"), [(0, 0, 0.05), (1, 1, 0.05), (0, 1, 0.15)])
def test_late_reports_are_fitted_wherever_in_their_interval_they_were_taken(least, most, error):
    random = np.random.default_rng(0)
    habits = Habits.guessed(0.1)
    errors = []
    for _ in range(20):
        start = random.uniform(0.25, 0.27)
        asked = 0.202 * np.arange(3, 13)
        answered = asked + random.uniform(0.005, 0.02, 10)
        taken = asked + random.uniform(least, most, 10) * (answered - asked)
        # The board's clock is half a percent fast.
        track = Track(COURSE, np.stack([asked, answered, 50.25 * (taken - start)], 1), 0.02, habits)
        habits = track.habits
        errors.append(track.covered(TIMES) - 50.25 * (TIMES - start))
    assert np.sqrt(np.mean(np.square(errors[5:]))) < error


def test_a_motor_that_wavers_is_followed():
    def truth(times):
        return 50 * (times - 0.25) + 0.5 * np.sin(4 * times)

    seen = np.arange(0.5, 2.55, 0.1)
    track = Track(COURSE, np.stack([seen, seen, truth(seen)], 1), 0.01, Habits.guessed(0.5))
    assert np.abs(track.covered(TIMES) - truth(TIMES)).max() < 0.03


@pytest.mark.parametrize(
    ("seen", "enough"), [([], False), ([1.5], False), ([0.6, 0.7], False), ([1, 2], True)]
)
def test_read_backs_must_span_the_row(seen, enough):
    seen = np.array(seen, float)
    track = Track(COURSE, np.stack([seen, seen, 50 * (seen - 0.25)], 1), 0.01, Habits.guessed(0.5))
    assert track.is_witnessed == enough


@given(st.floats(-1e4, 1e4), st.floats(0, 0.1), st.sampled_from(["good", "stuck", "none"]))
def test_updates_are_timed_whatever_the_motors_clock_says(offset, phase, stamps):
    updates = Updates()
    for look in np.arange(0.1, 3, 0.0173):
        updated = (look - phase) // 0.1 * 0.1 + phase
        stamp = {"good": updated + offset, "stuck": offset, "none": np.nan}[stamps]
        updates.add(look, look, updated, stamp)
    earliest, latest, updated = np.array(updates.read_backs()).T
    assert len(updated) > 25
    assert ((earliest - 0.002 <= updated) & (updated <= latest + 0.002)).all()
    assert (latest == earliest).all() == (stamps == "good")


@given(st.integers(1, 200), st.floats(0.1, 100), st.floats(0.01, 2), st.floats(0, 3))
def test_a_course_is_at_full_speed_over_its_whole_row(cells, speed, ramp_time, backlash):
    course = Course.of(cells, 1.0, speed, ramp_time, backlash)
    times = np.linspace(0, course.duration, 2001)
    speeds = speed * np.clip(np.minimum(times, course.duration - times) / ramp_time, 0, 1)
    covered = np.append(0, np.cumsum((speeds[1:] + speeds[:-1]) / 2 * np.diff(times)))
    np.testing.assert_allclose(course.covered(times), covered, atol=1e-3 * course.length)
    in_row = np.abs(covered - course.length / 2) <= cells / 2
    assert speeds[in_row] == pytest.approx(speed)
    assert course.run_up > backlash
