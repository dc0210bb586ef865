"""A DLPC900's two routes on its emulator's clock: patterns over USB, and as video. Exits 1 on a miss."""

import json
import logging
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from parts.killing import killed

from huffghost.acquisition import describe_scan, estimate, load_experiment, resume, run_experiment
from huffghost.devices.dmd.dlpc900.frames import pack
from huffghost.masks.video.footage import Reel

LEAST_SHARE = 0.6
MOST_ERROR = 0.1
LEAST_LEAD = 2
SAME_IMAGE = 1e-9
EXPOSURE = 0.0006
SIDE = 256
MASK = {"mask": "design:63,bits=1"}
FAULTS = {"dropped_frames": 0.02, "repeated_frames": 0.02}


def write(
    folder: Path, name: str, source: str, scan: dict, modulator: dict | None = None, **flaws: float
) -> Path:
    tables = {
        "scan": {"field": [SIDE, SIDE], "exposure": EXPOSURE, **scan},
        "modulator": {"driver": "dlpc900", "source": source, **(modulator or {})},
        "detector": {"driver": "sim"},
        "bench": {"object": "object.npy", "read_noise": 0.1, **flaws},
    }
    lines = []
    for table, values in tables.items():
        lines += [f"[{table}]", *(f"{key} = {json.dumps(value)}" for key, value in values.items())]
    path = folder / f"{name}.toml"
    path.write_text("\n".join(lines))
    return path


def timed(file: Path) -> tuple[np.ndarray, float, float]:
    """An emulated scan's image, its share of exposure, and the estimate's relative error."""
    stored = run_experiment(file, file.with_suffix(".h5"), emulate=True)
    seconds = describe_scan(stored.path)["duration"]
    share = len(stored.scan) * EXPOSURE / seconds
    error = estimate(file)["duration"] / seconds - 1
    print(f"  {file.stem:8} {seconds:7.1f} s, {share:5.1%} exposure, estimate {error:+.1%}", flush=True)
    return np.asarray(stored.image), share, error


def killed_and_resumed(file: Path) -> np.ndarray:
    stored = killed(file, file.with_name("killed.h5"), blocks=2)
    print(f"  killed with {stored.done().mean():.1%} measured, and resumed", flush=True)
    return np.asarray(resume(stored.path).image)


def lead(file: Path) -> float:
    """How many times faster than the board takes them frames become bytes, by CPU time."""
    experiment = load_experiment(file)
    scan = experiment.scan
    settings = experiment.instruments["modulator"].settings
    framing = settings.framing(scan)
    reel = Reel.of(scan, (len(scan) // 2 + np.arange(1000)) % len(scan), framing, lag=0, seed=0)
    layout = settings.layout(scan.field)
    marker = framing.marker(scan.field)[0]
    began = time.process_time()
    sizes = [len(pack(picture, marker, layout).pixels[::-1].tobytes()) for picture in reel.pictures()]
    ratio = len(sizes) * framing.frame_time / (time.process_time() - began)
    print(f"  {file.stem:8} {ratio:5.1f} times the frame rate, {sizes[-1] / 1e3:.0f} kB a frame")
    return ratio


def main(folder: Path) -> int:
    logging.getLogger("huffghost").setLevel(logging.ERROR)
    np.save(folder / "object.npy", np.random.default_rng(0).random((SIDE, SIDE)))
    print("Preparing frames")
    cells = {"cell": 4}
    leads = [
        lead(write(folder, "mask", "video", MASK, cells)),
        lead(write(folder, "walsh", "video", {"patterns": "walsh:zigzag"}, cells)),
        lead(write(folder, "random", "video", {"patterns": "random:4000,seed=1"}, cells)),
        lead(write(folder, "share", "video", {"mask": "fibonacci:7"}, cells | {"grey": "share"})),
        lead(write(folder, "full HD", "video", MASK | {"field": [1080, 1920]})),
    ]
    print(f"{SIDE}x{SIDE} cells, {MASK['mask']}, {EXPOSURE} s, 60 Hz")
    usb, _, usb_error = timed(write(folder, "usb", "usb", MASK))
    video, share, error = timed(write(folder, "video", "video", MASK))
    faulty_file = write(folder, "faulty", "video", MASK, **FAULTS)
    faulty, _, _ = timed(faulty_file)
    images = {"video": video, "faulty": faulty, "resumed": killed_and_resumed(faulty_file)}
    differences = {name: np.abs(image - usb).max() for name, image in images.items()}
    print("Largest difference from the image by USB")
    for name, difference in differences.items():
        print(f"  {name:8} {difference:.1e}")
    met = [
        share >= LEAST_SHARE,
        max(abs(error), abs(usb_error)) <= MOST_ERROR,
        min(leads) >= LEAST_LEAD,
        max(differences.values()) <= SAME_IMAGE,
    ]
    return int(not all(met))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        sys.exit(main(Path(name)))
