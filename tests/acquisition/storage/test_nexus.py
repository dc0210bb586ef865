"""Scan files in nexusformat, and TIFFs in ImageJ."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from ophyd.sim import SynAxis

from huffghost.acquisition import ScanWriter, open_scan, reconstruct_file
from huffghost.devices import Bench, SimBucket, SimModulator
from huffghost.masks import Scan
from huffghost.plans import fly_scan

from support.paths import DATA
from support.xvfb import xvfb  # noqa: F401

nexus = pytest.importorskip("nexusformat.nexus", reason="needs nexusformat")

IMAGEJ = Path("/usr/share/java/ij.jar")
CUBE = np.random.default_rng(0).random((4, 5, 3))
ANGLES, CELL = (0, 90), 25e-6
STACKS = [(False, 1), (True, 1), (False, 3), (True, 3)]


@pytest.fixture
def record(engine, tmp_path):
    """Gives a scan file, and its object as (point, channel, y, x). The second point is twice as bright."""

    def record(series, channels, cell_size=CELL):
        bench, angle = Bench(CUBE[..., :channels]), SynAxis(name="angle")
        path = tmp_path / f"{series}-{channels}-{cell_size}.h5"

        class Brightening(SimBucket):
            def _collect(self, count, scan):
                return super()._collect(count, scan) * (1 + angle.position / 90)

        scan = Scan(
            (4, 5), "fibonacci:3", cell_size=cell_size, series=("angle", ANGLES, "deg") if series else None
        )
        plan = fly_scan(scan, SimModulator(bench), Brightening(bench), positioner=angle if series else None)
        engine(plan, ScanWriter(path))
        return path, np.multiply.outer([1, 2][: 1 + series], CUBE.transpose(2, 0, 1)[:channels])

    return record


@pytest.fixture
def axes():
    pyplot.switch_backend("agg")
    yield pyplot.subplots()[1]
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore:The set_bad function")  # nexusformat calls it
@pytest.mark.parametrize(("series", "channels"), STACKS)
def test_the_default_plot_is_the_image_in_metres(series, channels, record, axes):
    path, planes = record(series, channels)
    data = nexus.nxload(path.rename(path.with_name("moved.h5"))).plottable_data
    np.testing.assert_allclose(data.nxsignal.nxdata, planes.swapaxes(0, 1).squeeze(), atol=1e-9)
    assert [axis.nxname for axis in data.nxaxes] == ["channel"] * (channels > 1) + ["series"] * series + [
        "y",
        "x",
    ]
    assert data.nxerrors.shape == data.nxsignal.shape
    if series:
        assert (tuple(data["series"].nxdata), data["series"].nxunits) == (ANGLES, "deg")

    last = (2,) * (channels > 1) + (1,) * series
    (data[last] if last else data).plot(ax=axes)
    (drawn,) = axes.images or axes.collections
    np.testing.assert_allclose(drawn.get_array(), planes[-1, -1], atol=1e-9)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x (m)", "y (m)")
    np.testing.assert_allclose(
        [axes.get_xlim(), axes.get_ylim()], CELL * np.array([[-0.5, 4.5], [-0.5, 3.5]])
    )


def test_without_a_cell_size_the_axes_count_cells(record):
    data = nexus.nxload(record(False, 1, None)[0]).plottable_data
    assert (data["x"].nxdata.tolist(), data["x"].nxunits) == ([0, 1, 2, 3, 4], "cells")


def test_a_file_of_the_first_release_loads():
    path = DATA / "scan-1.h5"
    data = nexus.nxload(path).plottable_data
    assert (data.nxpath, data.nxsignal.shape) == ("/entry/image", open_scan(path).scan.field)


MACRO = """
setBatchMode(true);
files = split(getArgument(), ",");
for (i = 0; i < files.length; i++) {
    open(files[i]);
    getDimensions(width, height, channels, slices, frames);
    getPixelSize(unit, dx, dy);
    if (nSlices > 1) setSlice(nSlices);
    last = d2s(getPixel(3, 1), 7);
    if (nSlices > 1) setSlice(2);
    second = d2s(getPixel(3, 1), 7);
    print(unit, frames, channels, height, width, d2s(dx, 7), d2s(dy, 7), last, second);
}
"""


@pytest.mark.skipif(not (IMAGEJ.exists() and shutil.which("java")), reason="needs ImageJ and Java")
def test_imagej_opens_tiffs_with_their_scale(record, xvfb, tmp_path):  # noqa: F811
    files, expected = [], []
    for series, channels, cell in [
        *((*stack, CELL) for stack in STACKS),
        (False, 1, 7.56e-6),
        (False, 1, None),
    ]:
        path, planes = record(series, channels, cell)
        files.append(str(path.with_suffix(".tif")))
        reconstruct_file(path, files[-1])
        size, pixel = cell * 1e6 if cell else 1, planes[..., 1, 3].ravel()
        expected.append([*planes.shape, size, size, pixel[-1], pixel[:2][-1]])
    (tmp_path / "read.ijm").write_text(MACRO)
    command = [
        "java",
        f"-Duser.home={tmp_path}",
        "-Dfile.encoding=UTF-8",
        "-Dstdout.encoding=UTF-8",
        "-jar",
        IMAGEJ,
        "-port0",
        "-batch",
        tmp_path / "read.ijm",
        ",".join(files),
    ]
    output = subprocess.check_output(
        command, env=os.environ | {"DISPLAY": xvfb}, encoding="utf-8", timeout=60
    )
    units, *numbers = zip(*map(str.split, output.splitlines()), strict=True)
    assert units == ("µm",) * 5 + ("pixels",)
    np.testing.assert_allclose(np.array(numbers, float).T, expected, atol=1e-5)
