"""What a bucket's channels stand for, such as wavelengths."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError

AXIS_KEY = "channel_axis"
"""Where a bucket's data key holds its axis, as `ChannelAxis.to_dict` gives it."""


@dataclass(frozen=True)
class ChannelAxis:
    """A quantity with one value for each channel.

    >>> ChannelAxis("wavelength", "nm", (450.0, 532.25)).labels
    ['wavelength 450 nm', 'wavelength 532.25 nm']
    """

    name: str
    unit: str
    values: tuple[float, ...]

    @property
    def labels(self) -> list[str]:
        return [f"{self.name} {value:.7g} {self.unit}".strip() for value in self.values]

    def to_dict(self) -> dict[str, Any]:
        return {"name": self.name, "unit": self.unit, "values": [float(value) for value in self.values]}

    @classmethod
    def of(cls, data_key: Mapping[str, Any], channels: int) -> "ChannelAxis | None":
        """The axis that a data key names, if it names one."""
        about = data_key.get(AXIS_KEY)
        if about is None:
            return None
        try:
            values = tuple(float(value) for value in about["values"])
            axis = cls(str(about["name"]), str(about.get("unit", "")), values)
        except (KeyError, TypeError, ValueError):
            raise InputError(f"the bucket's {AXIS_KEY} needs a name and a list of values.") from None
        if len(values) != channels or not np.isfinite(values).all():
            raise InputError(
                f"the bucket's {axis.name} axis must have one finite value for each of its {channels} "
                f"channels, but has {np.isfinite(values).sum()} among {len(values)}."
            )
        return axis
