"""Simulated scans, clean or with one flaw, for misfit.py.

Only the shown patterns and their order come from huffghost. The sums are scipy's, and a plate's flaws are
worked out on a grid four times finer than a cell. The ranges of every draw are choices.
"""

from dataclasses import dataclass

import numpy as np

from huffghost.masks import Scan

from .draws import FINE, Detector, draw_object, draw_scan, pick
from .flaws import TIME_FLAWS, possible_flaws, with_flaw
from .optics import Optics


@dataclass(frozen=True)
class Case:
    """Readings have shape (frame, *positions, exposure, 1)."""

    scan: Scan
    readings: np.ndarray
    unflawed: np.ndarray
    """Readings of the same scan without the flaw, under the same kind of noise."""
    noise_free: np.ndarray
    """With the flaw, but no noise or dark level."""
    noise: float
    """The rms over all readings."""
    truth: np.ndarray
    flaw: str
    """One of `flaws.FLAWS`, or "" for a clean scan."""
    description: str


def residual(case: Case) -> float:
    """What the best fit of all noise-free exposures and a dark level leaves, as rms per spare reading."""
    optics = Optics(case.scan)
    # The ideal readings fit exactly. Without them, LSQR's tolerance is relative to the flaw.
    passes = case.noise_free[..., 0] - optics.read(case.truth)
    mean = passes.mean(axis=0)
    spare = mean.size - case.truth.size - 1
    if case.scan.edges == "open":
        # Some cells are left open, so the spare readings are counted by what a fit leaves of white noise.
        spare = round(optics.unexplained(np.random.default_rng(0).standard_normal(mean.shape)))
    squares = np.sum((passes - mean) ** 2)
    if spare > 0:
        squares += len(passes) * optics.unexplained(mean)
    spare = max(spare, 0) + passes.size - mean.size
    return float(np.sqrt(squares / max(spare, 1)))


def describe(scan: Scan) -> str:
    words = [scan.label, "{}x{}".format(*scan.field), scan.encoding.name]
    if scan.mask is not None:
        words += [f"edges={scan.edges}", f"pedestal={scan.pedestal}"]
    return " ".join([*words, f"levels={scan.levels}", f"order={scan.order}", f"repeats={scan.repeats}"])


def case(seed: int, flawed: bool) -> Case:
    """The same case for the same arguments. The clean and the flawed case of one seed are unrelated."""
    rng = np.random.default_rng([seed, flawed])
    scan = draw_scan(rng)
    fine, name = draw_object(rng, scan.field, flawed)
    rows, cols = scan.field
    truth = fine.reshape(rows, FINE, cols, FINE).mean(axis=(1, 3))
    optics = Optics(scan)
    ideal = np.broadcast_to(optics.read(truth), scan.shape)[..., None]
    detector = Detector(rng, scan, ideal)
    unflawed = detector.read(rng, ideal)
    description = f"{describe(scan)}; {name}; {detector.description}"
    if not flawed:
        return Case(scan, unflawed, unflawed, ideal, detector.rms(ideal), truth, "", description)
    flaws = possible_flaws(optics)
    # Any scan can have a flaw in time, so those are drawn less often, to even out the counts.
    shares = np.where(np.isin(flaws, TIME_FLAWS), 0.3, 1)
    flaw = pick(rng, flaws, (shares / shares.sum()).tolist())
    light, size = with_flaw(rng, optics, fine, truth, flaw)
    light = np.broadcast_to(light, scan.shape)[..., None]
    readings = detector.read(rng, light)
    description = f"{flaw} {size}; {description}"
    return Case(scan, readings, unflawed, light, detector.rms(light), truth, flaw, description)
