"""The calibration file."""

import json
import re
from typing import Annotated, Self

from pydantic import Field

from ...masks import InputError, Response
from ...masks.errors import log
from ...masks.settings import AsTuple, Seconds, Settings
from .toml import parse_toml

FORMAT_VERSION = 1
MAX_LAG = 64
"""The largest lag that a bucket's settings accept."""
Numbers = Annotated[tuple[float, ...], AsTuple]

# `measured` holds one of these two. Older files have neither, but may name a stand-in among the instruments.
ON_REAL_INSTRUMENTS = "on real instruments"
IN_A_REHEARSAL = "in a rehearsal"
_REHEARSED = re.compile(rf"{IN_A_REHEARSAL}|simulated|emulat", re.IGNORECASE)

# An escaped backslash is matched too, so that what follows it is not taken for an escape.
_SURROGATES = re.compile(r"\\\\|(?:\\ud[89a-f][0-9a-f]{2})+")


def _with_toml_escapes(text: str) -> str:
    """JSON writes an emoji or a rare Chinese character as two escapes, which TOML forbids. It takes one.

    Scan and calibration files of format version 1 may hold the two.
    """

    def joined(match: re.Match[str]) -> str:
        if match[0] == "\\\\":
            return match[0]
        units = bytes.fromhex(match[0].replace("\\u", ""))
        return "".join(f"\\U{ord(character):08x}" for character in units.decode("utf-16-be", "replace"))

    return _SURROGATES.sub(joined, text)


class Calibration(Settings):
    format_version: int
    """The version of this file's format."""
    measured: str = ""
    """When, whether in a rehearsal, and with which instruments."""
    levels: int = Field(ge=2)
    """The grey levels of the modulator that was measured."""
    exposure: Seconds
    """Seconds that each reading took."""
    dark: Numbers = Field(min_length=1)
    """Each channel's reading with the modulator dark."""
    noise: float = Field(default=0.0, ge=0)
    """Standard deviation of a dark reading."""
    settle: Seconds | None = None
    """Seconds that the light takes to follow a new pattern."""
    lag: int = Field(default=0, ge=0, le=MAX_LAG)
    """How many readings late the detector answers in a step scan."""
    fly_lag: int | None = Field(default=None, ge=0, le=MAX_LAG)
    """The same in a fly scan."""
    pattern: Numbers = (0.0, 1.0)
    """The grey levels measured, as shares of the highest."""
    light: Numbers = (0.0, 1.0)
    """The light at each, from 0 when dark to 1 when fully on."""

    @property
    def response(self) -> Response:
        return Response(self.pattern, self.light)

    def check_for_real_use(self, refuse: bool) -> None:
        """Object to a rehearsal's calibration, by an error if `refuse` and otherwise by a warning."""
        if ON_REAL_INSTRUMENTS in self.measured:
            return
        if not _REHEARSED.search(self.measured):
            log.warning(
                "The calibration does not say that it was made on real instruments. If it was, add the "
                'words "%s" to its key measured. If it was made with --emulate, calibrate again.',
                ON_REAL_INSTRUMENTS,
            )
            return
        problem = (
            f"calibration comes from a rehearsal ({self.measured}), so its dark level, response, settling "
            "time and lag are not those of the real instruments."
        )
        if refuse:
            raise InputError(
                f"the {problem} Run huffghost calibrate on them, without --dry-run or --emulate, "
                "or take calibration out of [scan]."
            )
        log.warning("The %s", problem)

    @classmethod
    def from_text(cls, text: str, name: str) -> Self:
        values = parse_toml(_with_toml_escapes(text), name)
        version = values.get("format_version")
        if not isinstance(version, int):
            raise InputError(f"{name} is not a calibration file. Make one with huffghost calibrate.")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{name} has format version {version}, but this huffghost reads up to {FORMAT_VERSION}. "
                "Upgrade huffghost to use it."
            )
        calibration = cls.parse(values, name)
        try:
            # Making the curve checks it.
            Response(calibration.pattern, calibration.light)
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
        return calibration

    def to_text(self) -> str:
        """The file's text, with each key under its meaning."""
        lines = []
        for key, value in self:
            # TOML has no null, so what was not measured is left out.
            if value is not None:
                lines.append(f"# {type(self).model_fields[key].description}\n")
                lines.append(f"{key} = {json.dumps(value)}\n")
        return _with_toml_escapes("".join(lines))
