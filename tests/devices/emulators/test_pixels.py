"""Where the field lies among a modulator's pixels, by the meaning of the keys and not by the layout."""

import numpy as np
import pytest

from huffghost.devices import Bench
from huffghost.devices.core.modulator_settings import ModulatorSettings
from huffghost.devices.core.registry import emulator
from huffghost.devices.display.driver import Display
from huffghost.devices.dmd.alp4.driver import Alp4
from huffghost.devices.dmd.dlpc900.driver import Dlpc900
from huffghost.devices.emulators.parts.pixels import Pixels
from huffghost.masks import Patterns

# Each cell has its own power of two, so a reading tells which cells are lit.
OBJECT = 2.0 ** np.arange(15).reshape(3, 5)
PATTERN = np.array([[1, 1, 0, 1, 0], [0, 1, 0, 0, 0], [1, 0, 0, 1, 1]])
DRIVERS = {
    "dlpc900": (Dlpc900, {}),
    "alp4": (Alp4, {}),
    "display": (Display, {"resolution": (61, 80), "bits": 1}),
}


@pytest.mark.parametrize(
    ("keys", "rows", "cols"),
    [
        ({}, (4, 7), (7, 12)),
        ({"cell": 2}, (2, 8), (5, 15)),
        ({"cell": 3, "origin": (0, 4)}, (0, 9), (4, 19)),
    ],
)
def test_the_window_is_where_the_keys_say(keys, rows, cols):
    bench = Bench(OBJECT)
    bench.align(Display(resolution=(11, 20), **keys))
    assert Pixels(bench, (11, 20)).window == (slice(*rows), slice(*cols))


def reading(name, **keys):
    """The light of PATTERN through optics that mirror nothing."""
    driver, needed = DRIVERS[name]
    settings = driver.Settings.parse(needed | keys, name)
    bench = Bench(OBJECT, flip_x=False, flip_y=False)
    with emulator(driver)(dict(settings), bench) as connection:
        modulator = driver(settings=settings, clock=bench.clock, **connection)
        bench.align(modulator)
        with modulator:
            modulator.show(Patterns.from_frames(PATTERN[np.newaxis], 1))
            return bench.bucket.read()[0]


@pytest.mark.parametrize("name", DRIVERS)
@pytest.mark.parametrize(
    ("keys", "shown"),
    [
        ({"cell": 3}, PATTERN),
        ({"cell": 2, "flip_x": True}, PATTERN[:, ::-1]),
        ({"cell": 4, "origin": (5, 11), "flip_y": True}, PATTERN[::-1]),
    ],
)
def test_each_cell_lights_its_own_part_of_the_object(name, keys, shown):
    assert reading(name, **keys) == pytest.approx((shown * OBJECT).sum())


@pytest.mark.parametrize("name", DRIVERS)
def test_a_driver_that_is_one_cell_off_gives_a_shifted_pattern(name, monkeypatch):
    layout = ModulatorSettings.layout

    def one_to_the_right(settings, field):
        return layout(settings.model_copy(update={"origin": (5, 12)}), field)

    monkeypatch.setattr(ModulatorSettings, "layout", one_to_the_right)
    assert reading(name, origin=(5, 11)) == pytest.approx((PATTERN[:, :-1] * OBJECT[:, 1:]).sum())
