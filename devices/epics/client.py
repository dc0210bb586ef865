"""What the EPICS drivers share: names, the control layer and connecting."""

import copy
import time
from collections.abc import Callable
from typing import Annotated, Any

import ophyd
from ophyd import EpicsMotor
from pydantic import Field

from ...masks import InstrumentError
from ...masks.errors import require
from ..motion.waiting import POLL

# A record's name is printable ASCII with no space or dot. A PV may add a dot and a field, such as .CNT.
Record = Annotated[str, Field(pattern=r"^[!-\-/-~]+$", max_length=60)]
Pv = Annotated[str, Field(pattern=r"^[!-\-/-~]{1,60}(\.[A-Z0-9]{1,4})?$")]

# Seconds between looks at whether a PV has connected. A choice.
_CONNECT_POLL = 0.01


def control_layer(backend: Any) -> Any:
    """An emulator's private client, or the layer that ophyd chose on import."""
    if backend is not None:
        return backend.control_layer
    # ophyd falls back on a dummy when it finds neither pyepics nor caproto.
    if ophyd.get_cl().name == "dummy":
        require("caproto", "epics")
        ophyd.set_cl("caproto")
    return ophyd.get_cl()


def await_connection(named: dict[str, Any], timeout: float, wait: Callable[[float], None]) -> None:
    """Wait until every device has connected, or name those that have not. `wait` is the instrument's."""
    deadline = time.monotonic() + timeout
    while absent := [name for name, device in named.items() if not device.connected]:
        if time.monotonic() > deadline:
            raise InstrumentError(
                f"{' and '.join(absent)} did not connect within {timeout:g} s. Check the name and record "
                "type, that the IOC runs, and EPICS_CA_ADDR_LIST."
            )
        wait(0)
        time.sleep(_CONNECT_POLL)


def ramp_time(motor: EpicsMotor) -> float:
    """The seconds in which the record gets up to speed, or comes to rest: its ACCL."""
    return max(0.0, float(motor.acceleration.get(use_monitor=False)))


def move_time(motor: EpicsMotor, distance: float) -> float:
    """The most seconds that the record's move should take: distance / VELO + ACCL, as they are now."""
    speed = abs(float(motor.velocity.get(use_monitor=False)))
    # A soft motor may leave VELO at 0, which says nothing of its speed.
    if speed == 0:
        return ramp_time(motor)
    return abs(distance) / speed + ramp_time(motor)


def await_rest(motor: EpicsMotor, deadline: float, wait: Callable[[float], None]) -> bool:
    """Whether the record says that its move is done by `deadline`, a time of `time.monotonic`.

    It is asked afresh, since after a stop the late monitor of the old move can finish the new one's status.
    """
    while not motor.motor_done_move.get(use_monitor=False):
        if time.monotonic() > deadline:
            return False
        wait(0)
        time.sleep(POLL)
    return True


def motor_class(layer: Any) -> type[EpicsMotor]:
    """EpicsMotor on a given control layer. Signals take one as a keyword, but devices do not."""
    parts = {name: copy.copy(getattr(EpicsMotor, name)) for name in EpicsMotor.component_names}
    for part in parts.values():
        part.kwargs = part.kwargs | {"cl": layer}
    return type("EpicsMotor", (EpicsMotor,), parts)  # pyright: ignore[reportReturnType]
