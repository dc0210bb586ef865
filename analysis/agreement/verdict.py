"""A misfit in words: how large it is, where it lies, and which causes fit."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..diagnosis.findings import places
from ..readings.signal import exposure_index
from .agreement import Agreement
from .causes import BLUR, LOSSES
from .explanation import Explanation

UNEQUAL_SUMS = "The pair sums depend on the pattern, where they should all be equal."


class Verdict(NamedTuple):
    """`misfit` is None if the scan cannot show one, and `warning` is None if the readings agree."""

    misfit: float | None
    warning: str | None = None


def verdict(agreement: Agreement, explanation: Explanation, first_frame: int = 0) -> Verdict:
    """`first_frame` is that of the image's point in a series."""
    worst = agreement.worst
    if worst is None:
        return Verdict(None)
    if worst.agrees:
        return Verdict(worst.misfit)
    sentences = [
        f"Misfit: the readings disagree with the model by {_rounded(worst.misfit)} times their noise"
    ]
    where = _where(agreement, explanation, first_frame)
    sentences[0] += f", at {where}." if where else "."
    sentences.append(_why(agreement, explanation))
    return Verdict(worst.misfit, " ".join(sentences))


def worst_of(verdicts: Iterable[Verdict]) -> Verdict:
    return max(verdicts, key=lambda each: each.misfit or 0, default=Verdict(None))


def _rounded(ratio: float) -> str:
    return f"{ratio:.2g}" if ratio < 10 else f"{float(f'{ratio:.2g}'):,.0f}"


def _where(agreement: Agreement, explanation: Explanation, first_frame: int) -> str:
    scan = agreement.scan
    index = exposure_index(scan, first_frame)
    local = [attempt for attempt in explanation.attempts[:1] if attempt.cause.local]
    if local:
        slipped = index[local[0].error != 0]
        exposures = np.arange(slipped.min(), slipped.max() + 1)
    elif not explanation.attempts and explanation.wrong_readings is not None:
        exposures = index[explanation.wrong_readings != 0]
    elif explanation.trial is None and agreement.worst and agreement.worst.outliers.any():
        exposures = index[agreement.worst.outliers]
    else:
        return ""
    text = places(scan, np.sort(exposures, axis=None))
    return text + " or the same in another repeat" if scan.repeats > 1 else text


def _listed(names: list[str]) -> str:
    if len(names) == 1:
        return names[0]
    return ", ".join(names[:-1]) + " or " + names[-1]


def _why(agreement: Agreement, explanation: Explanation) -> str:
    scan = agreement.scan
    if explanation.trial is None and agreement.worst is agreement.of_jitter:
        return (
            "It is largest where the readings change fastest, so positions that miss their mark at random "
            "fit. The uncertainty covers them, and positions from encoders would repair them."
        )
    if explanation.trial is None:
        return "The repeats differ by more than noise, so the object, the source or the timing changed."
    if explanation.beyond_the_field:
        return (
            "Light from beyond the field fits: the sample runs on past it. Mask the sample, widen the "
            'field, or scan with a Golay pair, such as mask = "golay:32", which ignores such light.'
        )
    attempts = explanation.attempts
    should_be_equal = scan.mask is None and explanation.trial.check.sees_sums
    if len(attempts) == 1:
        best = attempts[0]
        part = "It" if best.evidence.agrees else f"About {min(best.explained, 0.99):.0%} of it"
        explained = f"{part} is explained by {best.cause.name}. {best.cause.remedy}"
        if should_be_equal and best.cause in (LOSSES, BLUR):
            return f"{UNEQUAL_SUMS} {explained}"
        return explained
    if attempts:
        names = _listed([attempt.cause.name for attempt in attempts])
        return f"Any of {names} would explain it, and the data cannot tell which."
    if explanation.wrong_readings is not None:
        return "Those readings are wrong by themselves, as after a dropout, a spike or a slipped block."
    if should_be_equal:
        return (
            f"{UNEQUAL_SUMS} Losses that depend on the pattern fit, such as optics that lose light on fine "
            "patterns, as does an unsteady source; the data cannot tell which. What the two exposures share "
            "cancels from the image, and is left out of its uncertainty, as is any blur that such optics add."
        )
    names = ["losses that depend on the pattern", "several flaws together"]
    if scan.mask is None:
        return f"It could come from {_listed(['wrong patterns', *names])}, and the data cannot tell which."
    tiles = "wrong tiles (their cells, the beam on them, their turn or their pitch)"
    names = [tiles, "positions that miss their mark", *names]
    return (
        f"It could come from {_listed(names)}, and the data cannot tell which. For a plate, reconstruct with "
        "--self-calibrate, or with --measured and a picture of its tiles."
    )
