"""Faster ways to take a scan on the same instruments, found by trying their keys."""

import json
from dataclasses import replace
from typing import Any

from ...masks import InputError
from ...masks.errors import held_notices
from ..experiments.experiment import Experiment, build_experiment
from ..session.rig import Rig, assemble
from .timing import duration, exposure_share

Keys = dict[str, dict[str, Any]]

ROUTES: tuple[Keys, ...] = (
    {"modulator": {"scroll": True}},
    {"modulator": {"source": "video"}},
    {"modulator": {"scroll": True}, "scan": {"edges": "open"}},
    {"scan": {"mode": "fly"}},
    {"detector": {"trigger": "PFI0"}},
    {"detector": {"triggered": True}},
    {"detector": {"trigger_line": 1}},
)
"""The keys of each route, in order of preference. An instrument refuses those that are not for it."""
WORTH_NAMING = 1.1
"""A route is named if it raises the exposure's share by this factor. Durations are good to a tenth."""


def _with_keys(experiment: Experiment, keys: Keys) -> Experiment:
    tables = {name: table | keys.get(name, {}) for name, table in experiment.tables.items()}
    changed = build_experiment(experiment.text, tables, experiment.folder, experiment.scan)
    # The scan is derived from the one in hand, since designing its mask again can take seconds.
    order = changed.instruments["modulator"].settings.order
    scan = experiment.scan.changed(order=order, edges=changed.keys.edges)
    return replace(experiment, tables=tables, keys=changed.keys, instruments=changed.instruments, scan=scan)


def _written(keys: Keys) -> str:
    """The keys as they go into the experiment file."""
    lines = []
    for table, values in keys.items():
        lines += [f"{key} = {json.dumps(value)} in [{table}]" for key, value in values.items()]
    return " and ".join(lines)


def faster_route(rig: Rig) -> str | None:
    """A sentence on the first route that the instruments take and that spends more of its time on light."""
    experiment = rig.experiment
    present = exposure_share(rig)
    for keys in ROUTES:
        try:
            with held_notices(), assemble(_with_keys(experiment, keys), dry_run=True) as other:
                share = exposure_share(other)
                seconds = duration(other)
        except InputError:
            continue
        if share > WORTH_NAMING * present:
            sentence = f"With {_written(keys)}, it takes {seconds:.4g} s, of which {share:.0%} is exposure."
            if other.experiment.scan.edges != experiment.scan.edges:
                sentence += " With open edges, only the interior of the field comes back."
            if "detector" in keys:
                sentence += " That needs a cable from the modulator's trigger output to the detector."
            return sentence
    return None
