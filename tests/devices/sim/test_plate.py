import numpy as np
import pytest
from scipy.ndimage import rotate
from scipy.signal import correlate

from huffghost.analysis import reconstruct
from huffghost.devices import Bench, SimModulator
from huffghost.devices.core.modulator_settings import ModulatorSettings
from huffghost.devices.motion.stage_settings import StageSettings
from huffghost.masks import Block, InputError, Scan

from support.paths import SHARED

PLATES = SHARED / "plates"
MASK = np.array([[1, 1, -1, 1], [-1, 1, 1, -1], [1, -1, -1, -1]])
TILES = np.stack([MASK > 0, MASK < 0]).astype(float)
FIELD = (5, 6)
RANDOM = np.random.default_rng(0)
IMAGE = RANDOM.random(FIELD)
WHOLE = RANDOM.random((4 * 9, 4 * 10))
"""The field and a margin of 2 cells, with 4 pixels to a cell."""


def readings(scan, image, detail=None, modulator=None, **flaws):
    """One frame's readings (rows, cols, tile), played on the bench, and the bench."""
    bench = Bench(image, **flaws)
    bench.refine(detail)
    device = SimModulator(bench, **(modulator or {}))
    block = Block(scan, scan.schedule.signal_index(0).ravel())
    heard = []
    bench.bucket.listeners.append(heard.append)
    device._take(block)
    bench.play(device._oriented(block.patterns), 0, scan.exposure)
    return heard[0].reshape(scan.shape[1:]), bench


def cells(fine):
    return fine.reshape(len(fine) // 4, 4, -1, 4).mean(axis=(1, 3))


def test_offsets_backlash_leakage_and_a_margin_agree_with_direct_sums():
    offsets = [[0, 0], [-0.5, 0.25]]
    flaws = {"margin": 2, "tile_offsets": offsets, "backlash": 0.75, "leakage": 0.1}
    found, _ = readings(Scan(FIELD, MASK), cells(WHOLE)[2:-2, 2:-2], WHOLE, **flaws)
    for (row, col, tile), reading in np.ndenumerate(found):
        plate = np.full((100, 100), 0.1)
        top = 40 + round(4 * (row - 2 + offsets[tile][0]))
        left = 40 + round(4 * (col - 3 + offsets[tile][1] + 0.75 * (row % 2)))
        plate[top : top + 12, left : left + 16] += 0.9 * np.kron(TILES[tile], np.ones((4, 4)))
        assert reading == pytest.approx((plate[32:68, 32:72] * WHOLE).sum() / 16)


@pytest.mark.parametrize("flips", [{}, {"flip_x": True}, {"flip_y": True}])
def test_the_flaws_keep_their_signs_in_the_image_whatever_the_optics_mirror(flips):
    found, _ = readings(Scan(FIELD, MASK), IMAGE, modulator=flips, tile_offsets=[[0, 0], [1, 1]])
    assert found[..., 0] == pytest.approx(correlate(IMAGE, TILES[0]))
    assert found[:-1, :-1, 1] == pytest.approx(correlate(IMAGE, TILES[1])[1:, 1:])


def test_a_mirror_that_is_not_undone_still_mirrors_the_image():
    found, _ = readings(Scan(FIELD, MASK), IMAGE, flip_x=True, encoder_noise=0.0)
    assert found[..., 0] == pytest.approx(correlate(IMAGE[:, ::-1], TILES[0]))


def test_turn_pitch_and_beam_are_about_the_tiles_centre():
    """A point object draws the tile, half a turn round."""
    mask = np.where(np.random.default_rng(1).random((15, 15)) < 0.5, 1, -1)
    scan = Scan((9, 9), mask)
    point = np.pad([[1.0]], 4)
    tile = np.pad(mask > 0, 4).astype(float)

    def drawn(**flaws):
        return readings(scan, point, **flaws)[0][::-1, ::-1, 0]

    fine = np.kron(tile, np.ones((4, 4)))
    assert drawn(turn=10.0) == pytest.approx(cells(rotate(fine, 10, reshape=False, order=1)), abs=1e-9)
    y, x = np.mgrid[-11:12, -11:12]
    # A cell's mean lies up to 1 / (12 * 6²) below the beam at its centre.
    assert drawn(beam_width=6.0) == pytest.approx(tile * np.exp(-(y**2 + x**2) / 72), abs=2.4e-3)
    larger = drawn(pitch=1.1)
    assert larger.sum() == pytest.approx(1.1**2 * tile.sum(), rel=0.01)
    assert np.average(x**2, weights=larger) == pytest.approx(
        1.1**2 * np.average(x**2, weights=tile), rel=0.02
    )
    assert (drawn(cell_error=0.05)[tile > 0] - 1).std() == pytest.approx(0.05, rel=0.2)


@pytest.mark.parametrize("beam", [{}, {"beam_width": 5.0}])
def test_the_picture_shows_the_plate_that_gives_the_readings_neighbours_included(beam):
    """The second tile needs a larger x, so it lies 9 cells to the left, and passes over the margin."""
    stage = StageSettings.parse({"pitch": 0.5, "tiles": [[10, 20], [14.5, 20]]}, "")
    flaws = {"margin": 2, "cell_error": 0.1, "leakage": 0.05, "turn": 3.0} | beam
    image = cells(WHOLE)[2:-2, 2:-2]
    found, bench = readings(Scan(FIELD, MASK, order="tile"), image, WHOLE, {"settings": stage}, **flaws)
    picture = bench.plate.photograph(4, noise=0)
    # The picture has a border of 4 cells. The object's corner is 2 cells up and left of the field's.
    assert picture.shape == (4 * 11, 4 * 21)
    for tile, left, col in [(0, 13, 3), (0, 13, 8), (1, 4, 0)]:
        start = 4 * (left - 2 - (col - 3))
        window = picture[4:40, start : start + 40]
        assert found[3, col, tile] == pytest.approx((window * WHOLE).sum() / 16, rel=1e-3)
    assert bench.plate.photograph(4, noise=0, mirror=True) == pytest.approx(picture[:, ::-1])
    assert (bench.plate.photograph(4, noise=0.02) - picture).std() == pytest.approx(0.02, rel=0.1)
    assert bench.plate.photograph(3, noise=0).sum() / 9 == pytest.approx(picture.sum() / 16, rel=1e-3)


def test_a_modulator_with_pixels_has_no_plate_and_says_so(caplog):
    dmd = {"settings": ModulatorSettings()}
    found, bench = readings(Scan(FIELD, MASK), IMAGE, modulator=dmd, margin=3, jitter=0.5)
    assert found[..., 0] == pytest.approx(correlate(IMAGE, TILES[0]))
    assert "margin, jitter: left out" in caplog.text
    with pytest.raises(InputError, match="no plate to photograph"):
        bench.plate.photograph()


@pytest.mark.parametrize(
    ("flaws", "words"),
    [
        ({"tile_offsets": [[0, 0.25]]}, "has 1 pairs, but the scan has 2 tiles"),
        ({"cell_error": 5.0}, "cell_error must"),
        ({"margin": 4096}, "Lower oversample or margin"),
        ({"detail": WHOLE, "margin": 2}, "must be the bench's image"),
    ],
)
def test_bad_flaws_are_refused(flaws, words):
    with pytest.raises(InputError, match=words):
        readings(Scan(FIELD, MASK), IMAGE, **flaws)


@pytest.mark.skipif(not PLATES.is_dir(), reason="needs ../shared/plates")
@pytest.mark.parametrize(
    ("name", "flaws", "opposite"),
    [
        ("offset", {"tile_offsets": [[0, 0], [0, 0.25]]}, {"tile_offsets": [[0, 0], [0, -0.25]]}),
        ("backlash", {"backlash": 0.3}, {"backlash": -0.3}),
        ("turned", {"turn": 0.5}, {"turn": -0.5}),
        ("etched", {"cell_error": 0.05}, None),
        ("larger", {"margin": 30, "oversample": 1}, None),
        ("jitter", {"jitter": 0.1}, None),
        ("beam", {"cell_error": 0.05, "beam_width": 18.6}, None),
    ],
)
def test_the_flaws_are_like_those_of_an_independent_simulation(name, flaws, opposite):
    truth = np.load(PLATES / "object.npy").astype(float)
    scan = Scan(truth.shape, np.load(PLATES / "mask.npy"))
    theirs = np.load(PLATES / f"{name}.npy").astype(float)
    ours, _ = readings(scan, truth, **flaws)

    def error(light):
        image = reconstruct(scan, light[np.newaxis, ..., np.newaxis], check=False).image
        return np.sqrt(np.mean((image.reshape(truth.shape) - truth) ** 2))

    if name == "etched":
        # This error differs several-fold from one plate to the next, and theirs is one plate.
        errors = [error(readings(scan, truth, seed=seed, oversample=1, **flaws)[0]) for seed in range(16)]
        assert min(errors) < error(theirs) < max(errors)
    else:
        assert 1 / 1.25 < error(ours) / error(theirs) < 1.25
    if opposite:
        wrong, _ = readings(scan, truth, **opposite)
        # Their readings also hold shot noise, and detail that the object's file lacks.
        assert (ours - theirs).std() < 0.35 * (wrong - theirs).std()


@pytest.mark.parametrize("flaws", [{}, {"leakage": 0.1}])
def test_a_moving_tile_gives_the_mean_light_of_its_path(flaws):
    fine = WHOLE[:20, :24]
    bench = Bench(cells(fine), **flaws)
    bench.refine(fine)
    SimModulator(bench)
    bench.plate.mount(Scan(FIELD, MASK))
    starts = np.array([[1.0, 0.35], [-0.6, 3.9], [2.25, 1.5]])
    ends = np.array([[1.0, 1.45], [0.15, 2.4], [2.25, 1.5]])
    found = bench.plate.light_along(starts, ends, [0, 1, 1])

    # With 20 pixels to each of the object's, every point of the path is rounded by under 0.01 cell.
    leakage = flaws.get("leakage", 0)
    passed = np.pad(np.kron(fine, np.ones((20, 20))), 400) / 80**2
    for start, end, tile, light in zip(starts, ends, TILES[[0, 1, 1]], found, strict=True):
        clear = np.kron(tile, np.ones((80, 80)))
        path = np.rint(80 * np.linspace(start, end, 201)[1::2] + 400).astype(int)
        sums = [(passed[row : row + 240, col : col + 320] * clear).sum() for row, col in path]
        assert light == pytest.approx((1 - leakage) * np.mean(sums) + leakage * passed.sum(), rel=1e-3)
