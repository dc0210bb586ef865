import json
import os
import signal
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from matplotlib import cbook
from PIL import Image

from huffghost.acquisition.cli import main
from huffghost.acquisition.session.engine import run_engine

from support.paths import SHARED

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure():
    # The workers already fill the cores, and they inherit this.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A shell starts a background job with Ctrl-C ignored, which the scans that tests interrupt would inherit.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption(
        "--hardware", metavar="EXP.toml", help="run the contract tests on these real instruments"
    )


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("needs the ../shared folder of reference data")
    return SHARED


@pytest.fixture(scope="session")
def photograph():
    """A real photograph, 24 by 20 cells, in 8 bits."""
    with cbook.get_sample_data("grace_hopper.jpg") as file, Image.open(file) as image:
        return np.asarray(image.convert("L").resize((20, 24)))


@pytest.fixture
def engine():
    with run_engine() as engine:
        yield engine


@pytest.fixture
def experiment(tmp_path, photograph):
    """Writes an experiment file. Each keyword is a table, merged with that of a small simulated scan."""

    def write(image=None, name="experiment.toml", **changes):
        image = photograph if image is None else image
        np.save(tmp_path / "object.npy", image)
        tables = {
            "scan": {"field": list(image.shape[:2]), "mask": "fibonacci:7"},
            "modulator": {"driver": "sim"},
            "detector": {"driver": "sim"},
            "bench": {"object": "object.npy"},
        }
        lines = []
        for table in tables | changes:
            values = tables.get(table, {}) | changes.get(table, {})
            lines += [f"[{table}]", *(f"{k} = {json.dumps(v)}" for k, v in values.items() if v is not None)]
        (tmp_path / name).write_text("\n".join(lines))
        return tmp_path / name

    return write


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and gives its exit code and output."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as end:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=end.value.code, out=out, err=err)

    return run
