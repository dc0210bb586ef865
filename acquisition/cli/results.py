"""The commands that read a scan file."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ... import acquisition
from .terminal import AsJson, ScanFile, report, say

UNCHECKED = (
    "This scan cannot show a misfit: it has too few spare readings to check, so its image may be wrong with "
    "no warning. Pairs, full edges and repeats all give some."
)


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


def info(scan: ScanFile, as_json: AsJson = False) -> None:
    """Say what a scan file holds, and what may be wrong with it."""
    facts = acquisition.describe_scan(scan)
    if facts["misfit"] is None and not as_json:
        facts["misfit"] = "unknown"
        facts["warnings"] = [*facts["warnings"], UNCHECKED]
    report(facts, as_json)
