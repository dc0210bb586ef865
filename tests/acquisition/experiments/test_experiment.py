import codecs
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from huffghost.acquisition import load_experiment
from huffghost.acquisition.experiments.experiment import Experiment, parse_experiment
from huffghost.masks import InputError

CLEAN = '[scan]\nfield = [4, 5]\nmask = "fibonacci:7"\nedges = "full" # µ\n[modulator]\ndriver = "sim"\n'


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.upper().encode(),
    ],
)
def test_however_it_is_saved(tmp_path, saved):
    (tmp_path / "e.toml").write_bytes(saved)
    assert load_experiment(tmp_path / "e.toml").scan == parse_experiment(CLEAN, "clean", tmp_path).scan


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[scan]\nexposure = 0,5\nrepeats = 1", "decimal point"),
        ("[scan]\nmask = “fibonacci:7”", "straight quotes"),
        ('[bench]\nobject = "C:\\Users\\me.png"', "Windows path"),
        ("My scan\n" + CLEAN, "with #"),
        ("field = [4, 5]", "above the first table"),
        ("[scann]", "Did you mean 'scan'"),
        ("[scan]\nmask = 'fibonacci:7'", "field is missing"),
        (CLEAN + "Driver = 'sim'", "twice"),
        ("a = " + "[" * 5000, "nested"),
        ("a" + ".a" * 50_000 + " = 1", "nested"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_name_their_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse_experiment(text, "e.toml", Path())


@given(
    st.sampled_from(["field", "mask", "exposure", "repeats", "kappa", "mode", "cell_size", "encoding"]),
    st.sampled_from(["0", "-1", "1e400", "nan", "true", "[]", "[1, 2.5]", "{a = 1}", "2020-01-01", "9" * 30])
    | st.text(max_size=12)
    | st.text(max_size=12).map("'{}'".format),
)
def test_any_value_gives_an_experiment_or_an_input_error(key, value):
    keys = {"field": "[4, 5]", "mask": "'fibonacci:3'", key: value}
    with suppress(InputError):
        text = "[scan]\n" + "\n".join(f"{k} = {v}" for k, v in keys.items())
        assert isinstance(parse_experiment(text, "e.toml", Path()), Experiment)


@pytest.mark.parametrize(
    ("listed", "written"), [("meter", "meter"), ("PM400", "PM400"), ("PM400", "pm400"), ("meter", "Meter")]
)
def test_another_package_adds_a_driver_through_an_entry_point(
    experiment, tmp_path, monkeypatch, listed, written
):
    (tmp_path / "mylab.py").write_text(
        "from huffghost.devices import Bucket\nclass Meter(Bucket):\n def _measure(self, exposure): return 1"
    )
    (about := tmp_path / "mylab-1.dist-info").mkdir()
    (about / "METADATA").write_text("Name: mylab\nVersion: 1\n")
    (about / "entry_points.txt").write_text(f"[huffghost.buckets]\n{listed} = mylab:Meter\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert (
        load_experiment(experiment(detector={"driver": written})).instruments["detector"].driver.__name__
        == "Meter"
    )
