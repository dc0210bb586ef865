"""Plain Bluesky scans of a plate, imported from their documents."""

import copy

import numpy as np
import pytest
from event_model import pack_event_page

from huffghost.acquisition import import_run
from huffghost.acquisition.session.engine import run_engine
from huffghost.masks import InputError

from support.grid_scans import OBJECT, TILES, Plate


@pytest.fixture(scope="module")
def by_tile():
    plate = Plate()
    with run_engine() as engine:
        return [plate.documents(engine, plate.grid([tile], snake_axes=True)) for tile in TILES]


@pytest.fixture
def imported(tmp_path):
    def run(source, tiles=TILES, **keywords):
        return import_run(source, tmp_path / "s.h5", experiment=Plate.file(tmp_path, tiles), **keywords)

    return run


def renamed(value, names):
    """Documents as they would be with other names for the devices."""
    if isinstance(value, dict):
        return {renamed(key, names): renamed(each, names) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [renamed(each, names) for each in value]
    return names.get(value, value) if isinstance(value, str) else value


@pytest.mark.parametrize(("x", "y"), [("samx", "samy"), ("m2", "m1"), ("m1", "m2")])
def test_a_snaked_grid_for_each_tile_gives_the_object(x, y, by_tile, imported, caplog):
    stored = imported(renamed(by_tile[::-1], {"samx": x, "samy": y}), monitor="I0")
    np.testing.assert_allclose(stored.image, OBJECT, atol=1e-6)
    assert f"bucket diode; x {x}; y {y}; monitor I0" in caplog.text


def test_one_grid_over_all_tiles_with_x_as_the_slow_axis(engine, imported, caplog):
    plate = Plate()
    stored = imported(plate.documents(engine, plate.grid(TILES, x_is_slow=True)), monitor="I0")
    np.testing.assert_allclose(stored.image, OBJECT, atol=1e-6)
    assert "8 of 48 points lie between the tiles" in caplog.text


def test_a_retake_replaces_its_point_and_pages_are_unpacked(by_tile, imported):
    start, descriptor, *events, stop = by_tile[0]
    spoiled = copy.deepcopy(events[0][1])
    spoiled["data"]["diode"] = 99.0
    page = pack_event_page(spoiled, *(event for _, event in events))
    stored = imported([start, descriptor, ("event_page", page), stop, *by_tile[1]], monitor="I0")
    np.testing.assert_allclose(stored.image, OBJECT, atol=1e-6)


def test_an_array_gives_channels_and_is_never_taken_for_the_tiles(by_tile, imported, tmp_path):
    runs = copy.deepcopy(by_tile)
    for name, document in runs[0] + runs[1]:
        if name == "event":
            document["data"]["diode"] *= np.array([1, 3])
    with pytest.raises(InputError, match="only one tile"):
        imported(runs[0], monitor="I0")
    np.testing.assert_allclose(imported(runs, monitor="I0").image, OBJECT[..., None] * [1, 3], atol=1e-6)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"monitor": None}, r"2 detector readings \(I0, diode\).*Give column"),
        ({"column": "diod"}, "Did you mean 'diode'"),
        ({"x_column": "samx"}, "Give both"),
        ({"x_column": "samy", "y_column": "samx"}, r"(?s)of run \w+ and run .*swap x_column and y_column"),
        ({"tiles": [[10.0, 5.0], [14.5, 5.0]]}, "no tile is scanned"),
    ],
)
def test_doubtful_keys_and_stray_points_are_refused(keywords, message, by_tile, imported, tmp_path):
    with pytest.raises(InputError, match=message):
        imported(by_tile, **{"monitor": "I0"} | keywords)
    assert not list(tmp_path.glob("*s.h5*"))


def test_motors_that_neither_name_nor_fit_tells_apart_must_be_named(by_tile, imported):
    runs = renamed(by_tile, {"samx": "m1", "samy": "m2"})
    with pytest.raises(InputError, match=r"either way round\. Give x_column and y_column"):
        imported(runs, tiles=[[0.0, 0.0], [20.0, 20.0]], monitor="I0")


def test_what_is_not_a_whole_run_is_refused(by_tile, tmp_path):
    run = by_tile[0]
    cases = {
        "is not a run": "a uid",
        "no run in": [],
        "without its run's beginning": run[1:],
        "no event": run[:2],
        "given twice": [run, run],
        "Give experiment=": run,
    }
    for message, source in cases.items():
        with pytest.raises(InputError, match=message):
            import_run(source, tmp_path / "s.h5")
