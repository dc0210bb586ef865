"""The commands that read a scan file."""

import glob
import os
import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from ... import acquisition
from ..images.progress import solving
from ..report.facts import SCAN_UNITS, for_people, table
from .terminal import EXIT_BAD_INPUT, EXIT_FAILED, AsJson, ScanFile, report, say, say_table


def reconstruct(
    scan: ScanFile,
    out: Annotated[Path, Option(help="The image: .npy, .tif or .png.")],
    method: Annotated[
        str | None,
        Option(
            help="Such as exact, correlate, deblur, differential, tv or poisson. "
            "By default exact, or tv where the scan does not determine the image."
        ),
    ] = None,
    regularisation: Annotated[float, Option(help="Damps noise at the cost of sharpness.")] = 0.0,
    minimum: Annotated[
        float | None, Option("--min", help="The least value in the image of tv or poisson.")
    ] = None,
    maximum: Annotated[float | None, Option("--max", help="The greatest value in that image.")] = None,
    counts: Annotated[
        float | None, Option(help="For poisson: photons in a reading of 1. By default the noise shows it.")
    ] = None,
    uncertainty: Annotated[Path | None, Option(help="A file for each pixel's standard deviation.")] = None,
    flat: Annotated[Path | None, Option(help="A scan of the empty field, to divide by.")] = None,
    raw: Annotated[
        bool, Option("--raw", help="Ignore the calibration, reference and dark readings.")
    ] = False,
    lag: Annotated[
        str, Option(metavar="N|auto", help="Take reading k+N for exposure k; auto finds N.")
    ] = "0",
    correct_drift: Annotated[
        bool, Option("--correct-drift", help="Divide by the source's level, as the readings show it.")
    ] = False,
    drop_bad: Annotated[bool, Option("--drop-bad", help="Leave out dropouts and clipped readings.")] = False,
    swap_signs: Annotated[bool, Option("--swap-signs", help="Exchange the halves of each pair.")] = False,
    measured: Annotated[
        str | None,
        Option(metavar="FILE", help="The light behind each tile, or a fit saved by --save-plate."),
    ] = None,
    oversample: Annotated[int | None, Option(help="Pixels to a cell in --measured. By default 1.")] = None,
    nominal: Annotated[
        bool, Option("--nominal", help="Ignore the positions and tiles that the scan file stores.")
    ] = False,
    self_calibrate: Annotated[
        bool, Option("--self-calibrate", help="Fit the plate's tiles and geometry to the readings.")
    ] = False,
    save_plate: Annotated[
        Path | None, Option(metavar="FIT.npz", help="Keep that fit, for --measured in later scans.")
    ] = None,
    minus_log: Annotated[bool, Option("--minus-log", help="Give -log of the transmission.")] = False,
    volume: Annotated[bool, Option("--volume", help="Back-project a rotation series into a volume.")] = False,
    centre: Annotated[
        float | None, Option(help="The column of the rotation axis. By default the middle.")
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask cluster to solve on.")] = None,
    as_json: AsJson = False,
) -> None:
    """Make the image of a scan. The scan file is not changed."""
    result = acquisition.reconstruct_file(
        scan,
        out,
        method,
        regularisation=regularisation,
        minimum=minimum,
        maximum=maximum,
        counts=counts,
        uncertainty=uncertainty,
        flat=flat,
        raw=raw,
        lag=lag,
        correct_drift=correct_drift,
        drop_bad=drop_bad,
        swap_signs=swap_signs,
        measured=measured,
        oversample=oversample,
        nominal=nominal,
        self_calibrate=self_calibrate,
        save_plate=save_plate,
        minus_log=minus_log,
        volume=volume,
        centre=centre,
        scheduler=scheduler,
    )
    if as_json:
        misfit = result.misfit
        if misfit is None:
            misfit = result.diagnosis.misfit
        facts = {
            "file": str(out),
            "shape": list(result.image.shape),
            "method": result.method,
            "misfit": misfit,
            "warnings": result.diagnosis.warnings,
        }
        if result.fitted:
            facts["fitted"] = result.fitted.values
            facts["findings"] = list(result.fitted.sentences)
        report(facts, as_json)
        return
    if result.fitted:
        say("\n".join(result.fitted.sentences))
    if save_plate:
        say(f"Wrote {save_plate}. To use it on another scan with this plate, give it to --measured.")
    say(f"Wrote {out} ({'x'.join(map(str, result.image.shape))}, method {result.method}).")


def _counting_order(name: str) -> list[Any]:
    """A key that puts scan2 before scan10."""
    parts: list[Any] = re.split(r"([0-9]+)", name)
    parts[1::2] = map(int, parts[1::2])
    return parts


def _matches(path: Path) -> list[Path]:
    """The files that a wildcard stands for, since Windows' shells leave that to the program."""
    if glob.escape(str(path)) == str(path) or os.path.lexists(path):
        return [path]
    # Brackets are likelier to be part of a folder's name than a wildcard.
    names = glob.glob(str(path).replace("[", "[[]"), recursive=True) or glob.glob(str(path), recursive=True)
    # With no match, the pattern is reported as a file that does not exist.
    return [Path(name) for name in sorted(names, key=_counting_order)] or [path]


def _described(paths: list[Path]) -> tuple[list[dict[str, Any]], int]:
    """The facts of each file, or its error; and the exit code."""
    from ...masks import InputError
    from ..images.chunks import part_of

    scans = []
    code = 0
    with solving(f"checking {len(paths)} scans") as progress:
        for number, path in enumerate(paths):
            progress(number, len(paths))
            try:
                scans.append(acquisition.describe_scan(path, progress=part_of(progress, number, len(paths))))
            except (InputError, OSError) as error:
                scans.append({"file": str(path), "error": str(error)})
                code = max(code, EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILED)
            except Exception as error:
                # Whatever is wrong with one file, the others are still listed.
                scans.append({"file": str(path), "error": f"{path} cannot be checked: {error!r}"})
                code = max(code, EXIT_FAILED)
    return scans, code


def _list_scans(paths: list[Path], as_json: bool) -> None:
    scans, code = _described(paths)
    if as_json:
        report({"scans": scans}, as_json)
    else:
        say_table(table(scans))
        warned = [f"{each['file']}: {text}" for each in scans for text in each.get("warnings", [])]
        if warned:
            say("\n".join(["", *warned]))
    for each in scans:
        if "error" in each:
            say(f"error: {each['error']}", error=True)
    if code:
        raise Exit(code)


def info(
    scan: Annotated[
        list[Path], Argument(metavar="SCAN.h5...", help="A scan file, several, or a wildcard such as *.h5.")
    ],
    as_json: AsJson = False,
) -> None:
    """Say what a scan file holds, and what may be wrong with it. Several make a table."""
    paths = [match for path in scan for match in _matches(path)]
    if len(paths) > 1:
        _list_scans(list(dict.fromkeys(paths)), as_json)
        return
    with solving("checking") as progress:
        facts = acquisition.describe_scan(paths[0], progress=progress)
    report(facts if as_json else for_people(facts), as_json, SCAN_UNITS)


def report_(
    scan: ScanFile,
    out: Annotated[Path, Option(help="The page: .pdf or .png.")],
    point: Annotated[int, Option(help="Which image of a series to show, from 0.")] = 0,
    channel: Annotated[
        int | None, Option(help="Which channel to show, from 0. By default their sum.")
    ] = None,
) -> None:
    """Make one page for a lab book: the image, its checks, the warnings and the settings."""
    for warning in acquisition.report_scan(scan, out, point=point, channel=channel):
        say(f"note: {warning}", error=True)
    say(f"Wrote {out}.")
