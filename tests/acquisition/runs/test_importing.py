"""huffghost's own runs, imported from their documents."""

import numpy as np
import pytest

from huffghost.acquisition import import_run, run_experiment
from huffghost.devices import Bench, SimBucket, SimModulator
from huffghost.masks import InputError, Scan
from huffghost.plans import fly_scan

from support.grid_scans import Plate


def test_a_large_array_needs_its_scan_and_separate_scans_are_not_joined(engine, tmp_path, caplog):
    stack = np.random.default_rng(2).integers(0, 2, (5, 120, 120))
    scan = Scan((120, 120), patterns=stack)
    bench = Bench(np.ones((120, 120)))
    devices = SimModulator(bench), SimBucket(bench)
    part = Plate.documents(engine, fly_scan(scan, *devices, ranges=[[0, 4]]))
    another = Plate.documents(engine, fly_scan(scan, *devices))
    out = tmp_path / "back.h5"
    for source, keywords, message in [
        (part, {}, "scan="),
        (part, {"scan": Scan((120, 120), patterns=1 - stack)}, "checksum"),
        (part, {"scan": scan.changed(repeats=2)}, "in: repeats"),
        (part, {"column": "bucket"}, "names its own keys"),
        ([part, another], {"scan": scan}, "a scan of its own"),
    ]:
        with pytest.raises(InputError, match=message):
            import_run(source, out, **keywords)
    # Without its stop document, the run is one that was killed.
    back = import_run(part[:-1], out, scan=scan)
    np.testing.assert_allclose(back.by_exposure()[:4, 0], stack[:4].sum(axis=(1, 2)))
    assert back.missing() == [[4, 5]]
    assert "1 of the scan's 5 exposures are not in what was given" in caplog.text


def test_the_experiment_file_brings_its_calibration(experiment, tmp_path, caplog):
    (tmp_path / "c.toml").write_text(
        "format_version = 1\nlevels = 256\nexposure = 0.001\ndark = [0.0]\n"
        "pattern = [0.0, 0.5, 1.0]\nlight = [0.0, 0.2, 1.0]\n"
    )
    file = experiment(np.eye(2), scan={"mask": "fibonacci:7", "encoding": "single", "calibration": "c.toml"})
    pairs = []
    direct = run_experiment(file, tmp_path / "scan.h5", callbacks=[lambda *pair: pairs.append(pair)])
    back = import_run(pairs, tmp_path / "back.h5", experiment=file)
    np.testing.assert_array_equal(back.image, direct.image)
    assert "give it as experiment=" not in caplog.text
    assert not np.allclose(import_run(pairs, tmp_path / "raw.h5").image, direct.image)
    assert "give it as experiment=" in caplog.text
