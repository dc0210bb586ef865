import pytest

from huffghost.analysis.gaps import simulation


@pytest.fixture
def few_probes(monkeypatch):
    """A small field simulates as few scans as a large one does, since each costs a solve."""
    monkeypatch.setattr(simulation, "MOST_PROBES", simulation.FEWEST_PROBES)
