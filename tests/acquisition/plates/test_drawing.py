"""Drawings are read back by KLayout, which shares no code with the writers."""

import json
import sys

import numpy as np
import pytest
from PIL import Image

from huffghost.acquisition import draw_plate, load_experiment
from huffghost.masks import InputError

pytest.importorskip("gdstk", reason="needs the plate extra")
ezdxf = pytest.importorskip("ezdxf", reason="needs the plate extra")
db = pytest.importorskip("klayout.db", reason="needs KLayout, of the test extra")

PITCH = 60_000
"""In nm."""
FOUR = [[-20, -20], [-19.4, -20], [-20, -19.52], [-19.28, -19.4]]


@pytest.fixture
def write(tmp_path):
    def write(mask="golay:4", tiles=FOUR, keys="", driver='"grbl"\nport = "COM3"', pitch=PITCH / 1e6):
        path = tmp_path / "plate.toml"
        scan = f'[scan]\nfield = [3, 4]\nmask = "{mask}"\n'
        path.write_text(f"{scan}[modulator]\ndriver = {driver}\npitch = {pitch}\ntiles = {tiles}\n{keys}")
        return path

    return write


def layers(path):
    """The merged shapes on each layer, in nm."""
    options = db.LoadLayoutOptions()
    options.dxf_unit = 1000
    layout = db.Layout()
    layout.read(str(path), options)
    assert layout.dbu == pytest.approx(0.001)
    found = {}
    for index in layout.layer_indexes():
        info = layout.get_info(index)
        region = db.Region()
        region.insert(layout.top_cell().begin_shapes_rec(index))
        found[info.layer, info.datatype] = region.merged()
    return found


def seen(region, left, top, shape):
    """The clear share of each cell of a window whose top left corner is at (left, top)."""
    rows, cols = shape
    origin = db.Point(round(left), round(top) - rows * PITCH)
    return np.array(region.rasterize(origin, db.Vector(PITCH, PITCH), cols, rows))[::-1] / PITCH**2


def through_the_field(region, path):
    """For each exposure, what the plate shows when the stage is where it is sent, and what it should."""
    experiment = load_experiment(path)
    scan = experiment.scan
    stage = experiment.instruments["modulator"].settings
    patterns = scan.patterns(np.arange(len(scan))).flipped(stage.flip_y, stage.flip_x)
    # The plate is carried right and down, so the field moves left and up over the drawing.
    moves = (stage.targets(patterns) - stage.tiles[0]) * stage.direction * 1e6
    shown = [seen(region, -right, down, scan.field) for right, down in moves]
    return np.array(shown), patterns.frames() / patterns.top


@pytest.mark.parametrize(
    ("suffix", "keys"),
    [
        (".gds", ""),
        (".gds", "direction = [-1, 1]\nflip_y = true"),
        (".GDS", "direction = [1, -1]\nflip_x = true"),
        (".dxf", "flip_x = true"),
    ],
)
def test_the_moved_plate_shows_the_scans_patterns_and_nothing_else(write, tmp_path, suffix, keys):
    out = tmp_path / f"plate{suffix}"
    facts = draw_plate(write(keys=keys), out)
    shown, wanted = through_the_field(layers(out)[1, 0], write(keys=keys))
    np.testing.assert_array_equal(shown, wanted)
    assert (facts["tiles"], facts["largest_error"]) == (4, 0)


def test_a_halftone_keeps_the_minimum_feature_and_states_its_error(write, tmp_path):
    path = write("fibonacci:7", [[-20, -20], [-19, -20]])
    facts = draw_plate(path, tmp_path / "a.gds", min_feature=0.01, rendered=tmp_path / "a.npy")
    clear = layers(tmp_path / "a.gds")[1, 0]
    shown, wanted = through_the_field(clear, path)
    assert abs(shown - wanted).max() == pytest.approx(facts["largest_error"])
    assert 0 < facts["largest_error"] <= 0.5 / 36
    np.testing.assert_allclose(np.load(tmp_path / "a.npy")[1], seen(clear, -1e6, 0, (7, 7)))
    for check in (clear.width_check, clear.space_check):
        assert check(10_000, False, db.Metrics.Projection).is_empty()
    stated = round(facts["smallest_feature_um"] * 1000)
    assert not clear.space_check(stated + 10, False, db.Metrics.Projection).is_empty()


@pytest.mark.parametrize(("mask", "most"), [("fibonacci:7", 1e-12), ("fibonacci:11", 0.01)])
def test_layers_of_absorber_pass_the_designed_light(write, tmp_path, mask, most):
    path = write(mask, [[-20, -20], [-19, -20]])
    facts = draw_plate(path, tmp_path / "a.gds", grey="thickness")
    drawn = layers(tmp_path / "a.gds")
    light, wanted = through_the_field(drawn[1, 0], path)
    for absorber in facts["absorbers"]:
        light *= absorber["transmission"] ** through_the_field(drawn[absorber["layer"], 0], path)[0]
    assert abs(light - wanted).max() == pytest.approx(facts["largest_error"], abs=1e-12)
    assert facts["largest_error"] < most


def test_the_marks_show_any_mirroring_or_turn(write, tmp_path):
    draw_plate(write(), tmp_path / "a.gds", label="")
    clear = layers(tmp_path / "a.gds")[1, 0]
    marks = clear - db.Region(db.Box(-1_000_000, -300_000, 300_000, 700_000))
    assert marks.count() == 4
    for code in range(1, 8):
        moved = marks.transformed(db.Trans(code % 4, code >= 4, 0, 0))
        assert not (moved.moved(marks.bbox().p1 - moved.bbox().p1) ^ marks).is_empty()


def test_the_label_stays_text(write, tmp_path, cli):
    label = "µ 5%%d $x^2 \\P"
    for name in ("a.dxf", "a.gds", "a.png"):
        result = cli("plate", write(), "--out", tmp_path / name, "--label", label, "--json")
        assert json.loads(result.out)["pitch_um"] == 60
    (text,) = ezdxf.readfile(tmp_path / "a.dxf").query("TEXT")
    assert text.dxf.text == "µ 5%%%%%%d $x^ 2 \\U+005CP"
    assert b"\\xb5 5%%d $x^2 \\P" in (tmp_path / "a.gds").read_bytes()
    with Image.open(tmp_path / "a.png") as preview:
        assert (np.asarray(preview.convert("L")) == 0).mean() > 0.3


def test_a_stage_in_micrometres_gives_the_same_plate(write, tmp_path, caplog):
    pytest.importorskip("caproto", reason="needs the epics extra")
    draw_plate(write(), tmp_path / "mm.gds")
    path = write(
        tiles=(np.array(FOUR) * 1000).tolist(), driver='"epics"\nx_motor = "A:x"\ny_motor = "A:y"', pitch=60
    )
    draw_plate(path, tmp_path / "um.gds", unit="um")
    assert (layers(tmp_path / "mm.gds")[1, 0] ^ layers(tmp_path / "um.gds")[1, 0]).is_empty()
    assert not caplog.text
    with pytest.raises(InputError, match="m across. Check pitch and --unit"):
        draw_plate(path, tmp_path / "large.dxf")
    assert "taken to be mm" in caplog.text


@pytest.mark.parametrize(
    ("keys", "options", "cause"),
    [
        ({"tiles": FOUR[:2]}, [], "needs 4 tiles"),
        ({"tiles": [*FOUR[:3], [-19.8, -20]]}, [], "would enter the field"),
        ({}, ["--min-feature", 0.1], "under the minimum feature"),
        ({}, ["--min-feature", "nan"], "a length above 0"),
        ({"mask": "fibonacci:7", "tiles": [[-9, -9], [-5, -9]]}, ["--min-feature", 0.03], "come out alike"),
        ({}, ["--unit", "um"], "are in mm"),
        ({}, ["--label", "two\nlines"], "one line"),
        ({}, ["--flat", "flat.tif"], "needs --image"),
        ({}, ["--layers", 3], "needs --grey thickness"),
    ],
)
def test_a_plate_that_cannot_be_made_is_refused(write, tmp_path, cli, keys, options, cause):
    result = cli("plate", write(**keys), "--out", tmp_path / "a.gds", *options)
    assert (result.code, cause in result.err) == (2, True), result.err
    assert not (tmp_path / "a.gds").exists()


def test_a_missing_stage_or_extra_is_named(write, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "gdstk", None)
    with pytest.raises(InputError, match=r"\[plate\]"):
        draw_plate(write(), tmp_path / "a.gds")
    (tmp_path / "b.toml").write_text('[scan]\nfield = [4, 4]\nmask = "golay:4"')
    with pytest.raises(InputError, match="that is a stage"):
        draw_plate(tmp_path / "b.toml", tmp_path / "a.gds")
