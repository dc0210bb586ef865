"""What `estimate` says of the time that is exposure, and of faster ways to take a scan."""

import re
import tomllib

import numpy as np
import pytest

from huffghost.acquisition import describe_scan, estimate, run_experiment

OBJECT = np.random.default_rng(0).random((12, 16))
SCAN = {"mask": "fibonacci:3", "exposure": 0.0006}
ALP4 = {"driver": "alp4", "cell": 8}
DLPC900 = {"driver": "dlpc900", "cell": 8}
GRBL = {"driver": "grbl", "port": "COM1", "pitch": 0.1, "tiles": [[-10.0, -5.0], [-5.0, -5.0]]}
SERIAL = {"driver": "serial", "port": "COM2"}
SENTENCE = re.compile(r"With (.*), it takes (\S+) s, of which (\d+)% is exposure\.")

ROUTES = {
    "scroll = true in [modulator]": {"scan": SCAN | {"edges": "open"}, "modulator": ALP4},
    'scroll = true in [modulator] and edges = "open" in [scan]': {"scan": SCAN, "modulator": ALP4},
    'source = "video" in [modulator]': {"scan": SCAN | {"repeats": 3}, "modulator": DLPC900},
    'mode = "fly" in [scan]': {"scan": SCAN | {"exposure": 0.02}, "modulator": GRBL},
}
NO_ROUTE = {
    "no instrument": {"scan": SCAN},
    "scrolling already": {"scan": SCAN | {"edges": "open"}, "modulator": ALP4 | {"scroll": True}},
    "video already": {"scan": SCAN, "modulator": DLPC900 | {"source": "video"}},
    "too old to scroll": {"scan": SCAN, "modulator": ALP4 | {"version": "4.1"}},
    "no mask to scroll": {"scan": {"mask": None, "patterns": "raster"}, "modulator": ALP4},
    "a detector with no trigger": {"scan": SCAN, "modulator": ALP4, "detector": SERIAL},
    "exposures that outlast the uploads": {"scan": SCAN | {"exposure": 0.5}, "modulator": ALP4},
}


def test_the_share_is_the_exposure_over_the_whole_period(experiment):
    facts = estimate(experiment(OBJECT, scan=SCAN | {"exposure": 0.01}, modulator={"settle": 0.03}))
    assert facts["exposure_share"] == pytest.approx(0.25)


@pytest.mark.parametrize("route", ROUTES)
def test_the_named_keys_are_accepted_and_give_the_stated_time(route, experiment):
    tables = ROUTES[route]
    slow = estimate(experiment(OBJECT, **tables))
    keys, seconds, percent = SENTENCE.match(slow["faster"]).groups()
    assert keys == route
    for line, table in re.findall(r"(\w+ = \S+) in \[(\w+)\]", keys):
        tables = tables | {table: tables[table] | tomllib.loads(line)}
    fast = estimate(experiment(OBJECT, **tables))
    assert fast["duration"] == pytest.approx(float(seconds), rel=1e-3)
    assert round(100 * fast["exposure_share"]) == int(percent)
    assert fast["duration"] < slow["duration"]
    assert fast["faster"] is None


def test_the_stated_time_and_share_are_those_of_an_emulators_clock(experiment, tmp_path):
    scan = SCAN | {"repeats": 3}
    faster = estimate(experiment(OBJECT, scan=scan, modulator=DLPC900))["faster"]
    _, seconds, percent = SENTENCE.match(faster).groups()
    file = experiment(OBJECT, scan=scan, modulator=DLPC900 | {"source": "video"})
    stored = run_experiment(file, tmp_path / "s.h5", emulate=True)
    clocked = describe_scan(stored.path)["duration"]
    assert float(seconds) == pytest.approx(clocked, rel=0.1)
    assert int(percent) == pytest.approx(100 * len(stored.scan) * scan["exposure"] / clocked, rel=0.1)


def test_a_route_that_opens_the_edges_says_what_that_costs(experiment):
    faster = estimate(experiment(OBJECT, scan=SCAN, modulator=ALP4))["faster"]
    assert "only the interior" in faster
    opened = estimate(experiment(OBJECT, scan=SCAN | {"edges": "open"}, modulator=ALP4))["faster"]
    assert "interior" not in opened


@pytest.mark.parametrize("case", NO_ROUTE)
def test_no_route_is_named_where_none_applies(case, experiment):
    assert estimate(experiment(OBJECT, **NO_ROUTE[case]))["faster"] is None


@pytest.mark.parametrize("detector", ["nidaq", "sr830", "keithley6485"])
def test_a_detector_that_could_be_triggered_is_told_of_the_cable(detector, experiment):
    table = {"driver": detector} if detector == "nidaq" else {"driver": detector, "port": "COM2"}
    tables = {"scan": SCAN | {"exposure": 0.02}, "modulator": DLPC900 | {"settle": 0.012}}
    slow = estimate(experiment(OBJECT, **tables, detector=table))
    line = re.match(r"With (.*) in \[detector\].* needs a cable", slow["faster"]).group(1)
    fast = estimate(experiment(OBJECT, **tables, detector=table | tomllib.loads(line)))
    assert (slow["mode"], fast["mode"]) == ("step", "fly")
    assert fast["duration"] < slow["duration"]
