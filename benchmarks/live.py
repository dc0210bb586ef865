"""What the live window costs a step scan, against the same scan without it. It needs a display.

xvfb-run python benchmarks/live.py
"""

import argparse
import resource
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from huffghost.acquisition import LiveView, run_experiment
from huffghost.acquisition.live.outputs import Window

EXPERIMENT = """
[scan]
field = [{size}, {size}]
{patterns}
mode = "step"
[modulator]
driver = "sim"
[detector]
driver = "sim"
[bench]
read_noise = 0.01
"""


def children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def scan(experiment: Path, out: Path, live: bool) -> tuple[float, float]:
    """Seconds from the first reading to the last, and the processor seconds of the window's whole life."""
    view, before = LiveView(out), children()
    # The times in the file come from the bench's virtual clock.
    times: list[float] = []

    def stamp(name: str, document: object) -> None:
        if name == "event":
            times.append(time.perf_counter())

    run_experiment(experiment, out, callbacks=[stamp, view] if live else [stamp])
    if viewer := view._viewer:
        view.wait()
        if not viewer._thread.is_alive():
            raise SystemExit("The window did not stay open, so there is nothing to measure.")
        viewer.close()
        viewer._thread.join()
    return times[-1] - times[0], children() - before


def start_up(finished: Path) -> float:
    """The processor seconds of a window that opens, draws one picture and closes."""
    before = children()
    window = Window(finished, print)
    window.wait(1)
    window.close()
    window._thread.join()
    return children() - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=48)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--patterns", help="a pattern family, in place of the mask fibonacci:11")
    parser.add_argument("--together", action="store_true", help="run both scans at once, under equal load")
    options = parser.parse_args()
    patterns = f'patterns = "{options.patterns}"' if options.patterns else 'mask = "fibonacci:11"'
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1 + options.together) as pool:
        experiment = Path(folder, "experiment.toml")
        experiment.write_text(EXPERIMENT.format(size=options.size, patterns=patterns))
        ratios = []
        shares = []
        for turn in range(options.rounds):
            order = (False, True) if turn % 2 else (True, False)
            scans = {
                live: pool.submit(scan, experiment, Path(folder, f"{turn}{live}.h5"), live) for live in order
            }
            plain, _ = scans[False].result()
            shown, used = scans[True].result()
            ratios.append(plain / shown)
            opening = start_up(next(Path(folder).glob("*.h5")))
            shares.append((used - opening) / shown)
            print(
                f"without {plain:.1f} s, with {shown:.1f} s: speed {ratios[-1]:.3f}. The window used "
                f"{opening:.2f} processor seconds to start, and then {shares[-1]:.1%} of a core.",
                flush=True,
            )
    print(f"median speed with the window: {statistics.median(ratios):.3f} of that without")
    print(f"median share of a core after start-up: {statistics.median(shares):.1%}")


if __name__ == "__main__":
    main()
