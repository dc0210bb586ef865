"""How often the check of fit warns, and whether the uncertainty holds, on clean and flawed scans.

python benchmarks/misfit.py [--first SEED] [--count N] [--only FLAW] [--list] [--cache FOLDER]
python benchmarks/misfit.py --time

A flawed scan *qualifies* if its flaw triples the rms error and its noise-free residual is over twice the
noise, jitter in one pass aside. Set thresholds only on seeds below the default first one. Needs scikit-image.
"""

import argparse
import hashlib
import json
import multiprocessing
import os
import timeit
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from parts import draws, flawed_scans, flaws, optics
from parts.flawed_scans import Case
from parts.flaws import FLAWS
from parts.optics import Optics
from parts.samples import rms
from scipy.linalg import hadamard

from huffghost.analysis import reconstruct
from huffghost.masks import Scan

FIRST_SEED = 400_000
ENOUGH = 500
"""Clean scans, and qualifying ones, in the default trial."""
BATCH = 100
SOURCES = [Path(module.__file__).read_bytes() for module in (draws, flawed_scans, flaws, optics)]
SIMULATOR = hashlib.sha256(b"".join(SOURCES)).hexdigest()[:8]
"""In the names of cached cases, so that those of another simulator are never used."""
ARRAYS = ("readings", "unflawed", "noise_free", "truth")


@dataclass(frozen=True)
class Outcome:
    seed: int
    flaw: str
    description: str
    qualifies: bool
    misfit: float | None
    warning: str | None
    residual: float
    """The noise-free residual over the noise."""
    ratio: float
    """The rms uncertainty over the rms error after the best gain. NaN if no uncertainty is stated."""

    @property
    def holds(self) -> bool:
        return 0.5 <= self.ratio <= 2


def simulated(seed: int, flawed: bool, cache: Path | None = None) -> tuple[Case, float]:
    """A case and its noise-free residual, from the cache if it is there."""
    name = f"{SIMULATOR}-{seed}-{'flawed' if flawed else 'clean'}.npz"
    if cache and (cache / name).exists():
        with np.load(cache / name) as stored:
            arrays = {key: stored[key] for key in ARRAYS}
            values = json.loads(str(stored["values"]))
        scan = Scan.from_dict(values.pop("scan"))
        residual = values.pop("residual")
        return Case(scan, **arrays, **values), residual
    case = flawed_scans.case(seed, flawed)
    residual = flawed_scans.residual(case) if flawed else 0.0
    if cache:
        values = {key: getattr(case, key) for key in ("noise", "flaw", "description")}
        values |= {"scan": case.scan.to_dict(), "residual": residual}
        arrays = {key: getattr(case, key) for key in ARRAYS}
        unfinished = cache / f"{os.getpid()}.npz"
        np.savez(unfinished, values=json.dumps(values), **arrays)
        unfinished.replace(cache / name)
    return case, residual


def known_rms(values: np.ndarray) -> float:
    """Over the cells that have a value."""
    values = values[np.isfinite(values)]
    return rms(values) if values.size else np.nan


def judge(seed: int, flawed: bool, cache: Path | None, only: str | None) -> Outcome | None:
    case, residual = simulated(seed, flawed, cache)
    if only and case.flaw != only:
        return None
    result = reconstruct(case.scan, case.readings)
    image = result.image
    residual /= case.noise
    qualifies = residual > 2 and not (case.flaw == "jitter" and case.scan.repeats == 1)
    if qualifies:
        unflawed = reconstruct(case.scan, case.unflawed, check=False).image
        qualifies = known_rms(image - case.truth) >= 3 * known_rms(unflawed - case.truth)
    ratio = np.nan
    if result.uncertainty is not None:
        # The gain scales the truth. Scaling the image instead would shrink its noise as well.
        known = np.isfinite(image)
        gain = image[known] @ case.truth[known] / np.sum(case.truth[known] ** 2)
        ratio = known_rms(result.uncertainty) / known_rms(image - gain * case.truth)
    return Outcome(
        seed, case.flaw, case.description, qualifies, result.misfit, result.warning, residual, ratio
    )


def trial(first: int, count: int | None, cache: Path | None, only: str | None) -> list[Outcome]:
    """`count` clean and `count` flawed cases, or without a count, flawed ones until enough qualify."""
    # The workers inherit these, and take one core each.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:

        def judged(seeds: range, flawed: bool) -> list[Outcome]:
            outcomes = pool.map(partial(judge, flawed=flawed, cache=cache, only=only), seeds, chunksize=4)
            return [outcome for outcome in outcomes if outcome]

        seeds = range(first, first + (count or ENOUGH))
        if only:
            return judged(seeds, True)
        outcomes = judged(seeds, False) + judged(seeds, True)
        while not count and sum(outcome.qualifies for outcome in outcomes) < ENOUGH:
            seeds = range(seeds.stop, seeds.stop + BATCH)
            outcomes += judged(seeds, True)
    return outcomes


def share(hits: list[bool]) -> str:
    return f"{np.mean(hits):.1%}" if hits else "-"


def row(name: str, outcomes: list[Outcome], with_beam: bool = False) -> str:
    judged = [outcome for outcome in outcomes if with_beam or outcome.flaw != "beam"]
    ratios = [outcome.ratio for outcome in judged if np.isfinite(outcome.ratio)]
    cells = [
        name,
        len(outcomes),
        share([bool(outcome.warning) for outcome in outcomes]),
        sum(outcome.misfit is None for outcome in outcomes),
        share([outcome.holds for outcome in judged]),
        f"{np.median(ratios):.2f}" if ratios else "-",
        len(judged) - len(ratios),
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


def print_table(outcomes: list[Outcome]) -> None:
    flawed = [outcome for outcome in outcomes if outcome.flaw]
    qualifying = [outcome for outcome in flawed if outcome.qualifies]
    print("| scans | count | warn | cannot show | uncertainty within 2× | median ratio | none stated |")
    print("| --- " * 7 + "|")
    print(row("**clean**", [outcome for outcome in outcomes if not outcome.flaw]))
    for name, group in (("qualifying", qualifying), ("all flawed", flawed)):
        print(row(f"**{name}**", group))
        for flaw in FLAWS:
            if alike := [outcome for outcome in group if outcome.flaw == flaw]:
                print(row(flaw, alike, with_beam=True))
    print("\nThe totals' last three columns leave out `beam`. An uncertainty that is not stated is a miss.")


def print_failures(outcomes: list[Outcome]) -> None:
    for outcome in outcomes:
        failures = []
        if outcome.warning and not outcome.flaw:
            failures.append("FALSE-ALARM")
        if outcome.qualifies and not outcome.warning:
            failures.append("MISSED")
        if not outcome.holds and outcome.flaw != "beam":
            failures.append("UNCERTAINTY")
        if not failures:
            continue
        group = "flawed" if outcome.flaw else "clean"
        if outcome.qualifies:
            group = "qualifying"
        misfit = "none" if outcome.misfit is None else f"{outcome.misfit:.3g}"
        figures = f"misfit {misfit}, residual {outcome.residual:.3g}, ratio {outcome.ratio:.3g}"
        print(f"{' '.join(failures)} {group} {outcome.seed}: {figures}; {outcome.description}")


def noisy_readings(scan: Scan) -> np.ndarray:
    """Of a random object. Walsh pairs are summed side by side, since their matrix would not fit in memory."""
    rng = np.random.default_rng(0)
    image = rng.random(scan.field)
    if scan.mask is None:
        signs = hadamard(len(image))
        signal = (signs @ image @ signs).ravel()
        light = (image.sum() + np.stack([signal, -signal], axis=-1)) / 2
    else:
        light = Optics(scan).read(image)
    return rng.normal(light, 1e-4 * light.mean()).reshape(*scan.shape, 1)


def check_time() -> None:
    print("| scan | field | solve (s) | the check adds, in solves |\n| --- | --- | --- | --- |")
    for source in ({"mask": "fibonacci:11"}, {"mask": "design:31,bits=1"}, {"patterns": "walsh:natural"}):
        for side in (64, 256, 1024):
            scan = Scan((side, side), **source)
            solve = partial(reconstruct, scan, noisy_readings(scan))
            alone = min(timeit.repeat(partial(solve, check=False), number=1, repeat=5))
            checked = min(timeit.repeat(solve, number=1, repeat=5))
            print(f"| `{scan.label}` | {side}×{side} | {alone:.2g} | {checked / alone - 1:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=FIRST_SEED, metavar="SEED", help="the first seed")
    parser.add_argument("--count", type=int, metavar="N", help="N clean and N flawed scans")
    parser.add_argument("--only", choices=FLAWS, metavar="FLAW", help=", ".join(FLAWS))
    parser.add_argument("--list", action="store_true", help="print a line for each failure")
    parser.add_argument("--cache", type=Path, metavar="FOLDER", help="keep the simulated scans here")
    parser.add_argument("--time", action="store_true", help="time the check instead")
    arguments = parser.parse_args()
    if arguments.time:
        check_time()
        return
    if arguments.cache:
        arguments.cache.mkdir(parents=True, exist_ok=True)
    outcomes = trial(arguments.first, arguments.count, arguments.cache, arguments.only)
    if arguments.list:
        print_failures(outcomes)
    print_table(outcomes)


if __name__ == "__main__":
    main()
