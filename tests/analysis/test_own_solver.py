import numpy as np
import pytest

from huffghost.acquisition import open_scan, reconstruct_file, run_experiment
from huffghost.analysis import demodulate, linear_problem, reconstruct
from huffghost.analysis.methods.method import Method, Solution
from huffghost.analysis.methods.table import METHODS
from huffghost.masks import InputError, Scan

from support.paths import DATA

SCANS = [
    {"mask": "fibonacci:3"},
    {"mask": "fibonacci:3", "edges": "wrap", "encoding": "split"},
    {"mask": "fibonacci:3", "edges": "open", "encoding": "single", "pedestal": "field"},
    {"mask": "fibonacci:7", "levels": 2},
    *({"patterns": name} for name in ("walsh:zigzag", "fourier:3", "raster", "ura", "random:20")),
]


@pytest.mark.parametrize("keys", SCANS, ids=str)
def test_the_operator_is_the_matrix_of_the_patterns_that_have_readings(keys):
    scan = Scan((6, 7), **keys)
    light = scan.patterns(range(len(scan))).frames() / scan.encoding.top
    exposures = light.reshape(-1, scan.shape[-1], 42)
    image = np.random.default_rng(0).random(42)
    readings = np.stack([0 * exposures @ image, exposures @ image], axis=-1)
    readings[3] = np.nan
    matrix = np.delete(np.einsum("e,pec->pc", scan.encoding.weights, exposures), 3, axis=0)

    operator, signal = linear_problem(scan, readings.reshape(*scan.shape, 2), channel=1)

    np.testing.assert_allclose(operator @ np.eye(42), matrix, atol=1e-12)
    np.testing.assert_allclose(operator.H @ np.eye(len(matrix)), matrix.T, atol=1e-12)
    np.testing.assert_allclose(signal, matrix @ image, atol=1e-12)


def test_a_channel_that_the_scan_lacks_is_refused():
    scan = Scan((2, 2), patterns="raster")
    with pytest.raises(InputError, match="channel must be a whole number from 0 to 0"):
        linear_problem(scan, np.ones((*scan.shape, 1)), channel=1)


def test_one_line_offers_a_new_method_everywhere(monkeypatch, cli, experiment, photograph, tmp_path):
    def doubled(problem, options):
        return Solution(2 * problem.least_squares.image)

    monkeypatch.setitem(METHODS, "doubled", Method(doubled))
    np.testing.assert_allclose(demodulate(np.correlate([3, 4], [1, 2], "full"), [1, 2], "doubled"), [6, 8])
    raster = Scan((1, 2), patterns="raster")
    np.testing.assert_allclose(reconstruct(raster, np.ones((1, 2, 1, 1)), "doubled").image, 2)
    run_experiment(experiment(), tmp_path / "s.h5")
    assert cli("reconstruct", tmp_path / "s.h5", "--method", "doubled", "--out", tmp_path / "a.npy").code == 0
    np.testing.assert_allclose(np.load(tmp_path / "a.npy"), 2 * (photograph / 255), atol=1e-9)


def test_a_misspelt_keyword_is_refused_by_the_function_that_was_called(tmp_path):
    with pytest.raises(TypeError, match=r"StoredScan.reconstruct\(\) got an unexpected keyword"):
        open_scan(DATA / "scan-1.h5").reconstruct(regularization=0.1)
    with pytest.raises(TypeError, match=r"reconstruct_file\(\) got an unexpected keyword"):
        reconstruct_file(DATA / "scan-1.h5", tmp_path / "a.npy", regularization=0.1)
