import numpy as np
import pytest

from huffghost.analysis.plates.plate import Plate
from huffghost.analysis.plates.solve import plate_problem, reconstruct_plate
from huffghost.masks import Scan
from huffghost.masks.errors import InputError

from support.fine_plates import simulate

SCAN = Scan((20, 28), mask=np.random.default_rng(0).choice([-1, 1], (9, 9)))


@pytest.fixture(scope="module")
def flawed():
    return simulate(SCAN, 1)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_the_right_repair_is_silent_and_another_scans_warns(flawed):
    right = reconstruct_plate(SCAN, flawed.readings + 7, Plate(flawed.tiles, 4, flawed.positions))
    error = rms(right.image - flawed.truth)
    assert error < 0.02
    assert error / 3 < rms(right.uncertainty) < 3 * error
    assert right.warning is None
    other = simulate(SCAN, 2)
    assert reconstruct_plate(SCAN, flawed.readings, Plate(flawed.tiles, 4, other.positions)).warning


def test_readings_in_any_order_give_the_same_image(flawed):
    order = np.random.default_rng(0).permutation(SCAN.shape[1])
    straight = reconstruct_plate(SCAN, flawed.readings, Plate(flawed.tiles, 4, flawed.positions))
    mixed = reconstruct_plate(
        SCAN, flawed.readings[:, order], Plate(flawed.tiles, 4, flawed.positions[:, order])
    )
    np.testing.assert_allclose(mixed.image, straight.image, atol=1e-6)


def test_the_adjoint_is_the_transpose(flawed):
    operator, signal = plate_problem(SCAN, flawed.readings, Plate(flawed.tiles, 4, flawed.positions))
    image = flawed.truth.ravel()
    assert operator.matvec(image) @ signal == pytest.approx(image @ operator.rmatvec(signal))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda s: Plate(s.tiles[:1], 4), "count"),
        (lambda s: Plate(s.tiles, 2), "--oversample 4"),
        (lambda s: Plate(s.tiles, 8), "--oversample 4"),
        (lambda s: Plate(s.tiles * np.nan, 4), "not finite"),
        (lambda s: Plate(s.tiles[::-1], 4), "wrong order"),
        (lambda s: Plate(s.tiles[:, :, ::-1], 4), "mirrored left to right"),
        (lambda s: Plate(positions=s.positions * 0.05), "wrong unit"),
        (lambda s: Plate(positions=s.positions + 8), "wrong origin"),
    ],
)
def test_bad_input_names_its_cause(flawed, make, cause):
    with pytest.raises(InputError, match=cause):
        make(flawed).check(SCAN)
