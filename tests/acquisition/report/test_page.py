"""The page for a lab book."""

import re
import shutil
import subprocess

import h5py
import matplotlib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from PIL import Image
from scipy.signal import correlate

from huffghost.acquisition import describe_scan, import_readings, report_scan, run_experiment
from huffghost.acquisition.report import lettering, page
from huffghost.acquisition.report.shown import shown_of
from huffghost.analysis.plates.fit import PlateFit

from support.paths import ROOT

DATA = ROOT / "tests" / "data"
NOISE = {"read_noise": 0.01}


@pytest.fixture
def drawn(monkeypatch, tmp_path):
    """The figure of a scan's page, unsaved."""

    def draw(path, **choice):
        figures = []
        monkeypatch.setattr(page, "_save", lambda figure, out: figures.append(figure))
        report_scan(path, tmp_path / "page.pdf", **choice)
        return figures[0]

    return draw


@pytest.fixture
def scanned(experiment, photograph, tmp_path):
    def scan(image=photograph[:12, :10], **tables):
        return run_experiment(experiment(image, **{"bench": NOISE} | tables), tmp_path / "s.h5")

    return scan


def text_of(figure):
    return " ".join(text.get_text() for text in figure.texts)


def picture(figure, number):
    return figure.axes[number].images[0].get_array().filled(np.nan)


def bar_of(figure):
    """Its length in cells, and its label."""
    axes = figure.axes[0]
    return np.ptp(axes.lines[0].get_xdata()), axes.texts[0].get_text().strip()


def test_the_panels_hold_the_image_the_signal_and_what_is_left(scanned, drawn):
    stored = scanned(scan={"cell_size": 30e-6})
    figure = drawn(stored.path)
    result = stored.reconstruct()
    plus, minus = np.moveaxis(stored.readings[0][..., 0], -1, 0)
    mask = stored.scan.mask
    gain = np.vdot(plus - minus, ideal := correlate(result.image, mask)) / np.vdot(ideal, ideal)
    for number, values in enumerate([result.image, result.uncertainty, plus - minus]):
        assert np.allclose(picture(figure, number), values)
    assert np.allclose(picture(figure, 3), plus - minus - gain * ideal)
    assert bar_of(figure) == (pytest.approx(100 / 30), "100 µm")
    assert np.allclose(figure.get_size_inches() * 25.4, (210, 297), atol=0.1)


def test_a_length_is_never_invented(scanned, drawn, tmp_path):
    stored = scanned(modulator={"cell": 8})
    assert bar_of(drawn(stored.path)) == (2, "2 cells")
    np.save(tmp_path / "r.npy", stored.readings[0][..., 0])
    figure = drawn(import_readings(tmp_path / "r.npy", tmp_path / "experiment.toml", tmp_path / "i.h5").path)
    assert bar_of(figure)[1] == "2 cells" and "Rig: imported" in text_of(figure)


def test_a_sweep_is_fitted_once(experiment, photograph, drawn, tmp_path, monkeypatch):
    stage = {"driver": "grbl", "port": "COM3", "pitch": 0.5, "tiles": [[-60, -50], [-40, -50]], "speed": 50}
    sweep = {"mask": "fibonacci:3", "mode": "fly", "exposure": 0.1}
    file = experiment(photograph[:5, :6], scan=sweep, modulator=stage)
    stored = run_experiment(file, tmp_path / "s.h5", dry_run=True)
    fits = []
    build = PlateFit.__init__
    monkeypatch.setattr(PlateFit, "__init__", lambda *given: fits.append(1) or build(*given))
    describe_scan(stored.path)
    assert len(fits) == 1
    figure = drawn(stored.path)
    assert len(fits) == 2
    assert np.allclose(picture(figure, 0), stored.image, equal_nan=True)
    assert bar_of(figure) == (2, "1 mm on the plate")


@pytest.mark.parametrize(
    ("keys", "panels", "reason"),
    [
        ({"mask": "golay:4"}, 4, "each mask of the set"),
        ({"mask": None, "patterns": "random:20,seed=1"}, 3, "do not determine the image"),
        (
            {"mask": None, "patterns": "raster"},
            2,
            "no spare readings to show its noise.*fits any signal exactly",
        ),
    ],
)
def test_a_panel_that_cannot_be_given_says_why(keys, panels, reason, scanned, drawn, photograph):
    figure = drawn(scanned(photograph[:7, :8], scan=keys).path)
    assert len(figure.axes) == panels and re.search(reason, text_of(figure))


def test_a_background_is_no_residual(scanned):
    stored = scanned(scan={"encoding": "single"}, bench=NOISE | {"dark": 5.0})
    assert np.abs(shown_of(stored, None, 0, None).residual).max() < 5 * NOISE["read_noise"]


def test_unfinished_and_empty_files(scanned, drawn):
    path = scanned().path
    for row, col, panels in ((14, 9, 4), (0, 0, 0)):
        with h5py.File(path, "r+") as file:
            for name, missing in (("bucket", np.nan), ("status", 0)):
                file[f"entry/data/{name}"][0, row, col:] = missing
                file[f"entry/data/{name}"][0, row + 1 :] = missing
        figure = drawn(path)
        assert len(figure.axes) == panels and "unfinished" in text_of(figure)
        if panels:
            residual = picture(figure, 3)
            assert np.isnan(residual[row + 1 :]).all()
            assert np.nanmax(np.abs(residual)) < 5 * NOISE["read_noise"], "half a row is no fault"


def test_one_image_of_a_stack_is_chosen(scanned, drawn, photograph, cli, tmp_path):
    colours = np.stack([photograph[:6, :8], photograph[6:12, :8]], axis=-1)
    stored = scanned(colours, series={"driver": "sim", "positions": [0, 90]}, scan={"repeats": 2})
    figure = drawn(stored.path, point=1, channel=1)
    assert np.allclose(picture(figure, 0), stored.image[1, ..., 1])
    assert re.search(r"point 1 .* 90 deg, channel 1", text_of(figure))
    figure = drawn(stored.path)
    assert np.allclose(picture(figure, 0), stored.image[0].sum(axis=-1))
    assert "sum of all 2 channels" in text_of(figure)
    for bad in (["--point", 2], ["--channel", -1], ["--out", tmp_path / "p.jpg"], ["--out", stored.path]):
        assert cli("report", stored.path, "--out", tmp_path / "p.pdf", *bad).code == 2


def test_a_version_1_file_has_the_warnings_of_info_whatever_the_style(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "DOTS_PER_INCH", 30)
    with matplotlib.rc_context({"text.usetex": True, "savefig.facecolor": "black"}):
        warnings = report_scan(DATA / "stage-1.h5", tmp_path / "p.png")
    assert set(warnings) >= set(describe_scan(DATA / "stage-1.h5")["warnings"]) != set()
    with Image.open(tmp_path / "p.png") as image:
        assert image.convert("L").getpixel((0, 0)) == 255


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs poppler's pdftotext")
def test_no_text_is_cut_off_or_taken_for_a_formula(scanned, photograph, tmp_path, monkeypatch):
    path = scanned(photograph[:1]).path.rename(tmp_path / f"$x^2$ Образец 样品 {'W' * 90}.h5")
    sentences = [
        f"Fault {number} costs $5_{{a}}$ " + "and more " * 15 + "to its end." for number in range(16)
    ]
    facts = page.scan_facts
    monkeypatch.setattr(page, "scan_facts", lambda *given: facts(*given) | {"warnings": sentences})
    monkeypatch.setattr(lettering, "_installed", list)
    # Blank room is quicker to draw than the panels, and leaves the text too long for A4.
    monkeypatch.setattr(page, "place_panels", lambda sheet, *_: setattr(sheet, "top", sheet.top + 400))
    report_scan(path, tmp_path / "p.pdf")
    # This leaves out whatever lies beyond the paper.
    text = subprocess.check_output(["pdftotext", "-raw", tmp_path / "p.pdf", "-"], encoding="utf-8")
    assert text.count("\f") == 1
    for whole in [*sentences, f"$x^2$ Образец \\u6837\\u54c1 {'W' * 90}.h5", "Python 3."]:
        assert "".join(whole.split()) in "".join(text.split())


@settings(max_examples=15)
@given(st.text(st.sampled_from("iW m$é\n"), max_size=80), st.integers(20, 200))
def test_wrapping_keeps_every_character_within_the_width(text, width):
    lines = lettering.Lettering([text]).wrapped(text, width, 8)
    assert "".join("".join(lines).split()) == "".join(text.split())
    font = FontProperties(family=[lettering.FAMILY], size=8)
    assert all(
        text_to_path.get_text_width_height_descent(line, font, False)[0] <= width for line in lines if line
    )
