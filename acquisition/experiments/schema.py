"""The experiment file's tables and keys in words, read from the settings classes."""

import json
from typing import Any, NamedTuple

from ...masks.settings import Settings

PURPOSES = {
    "scan": "What is shown, and for how long.",
    "modulator": "The DMD, SLM or moving plate that shapes the light.",
    "detector": "The bucket, which reads the light that the object passes.",
    "reference": "An optional second detector, which watches the source.",
    "shutter": "An optional shutter, which is open only while exposures are taken.",
    "series": "An optional outer axis, with one image at each of its positions.",
    "bench": "The simulated optics behind `sim` drivers, `--dry-run` and `--emulate`.",
}
_TYPES = {"integer": "whole number", "number": "number", "string": "text", "boolean": "true or false"}
_BOUNDS = {"minimum": ">=", "exclusiveMinimum": ">", "maximum": "<=", "exclusiveMaximum": "<"}


class Key(NamedTuple):
    """One key of a table. `default` is in TOML, and None if the key has no default value."""

    name: str
    accepts: str
    required: bool
    default: str | None
    examples: list[Any]
    meaning: str


def as_toml(value: Any) -> str:
    """JSON and TOML spell numbers, text, truth values and lists alike."""
    return json.dumps(value, ensure_ascii=False)


def _accepts(schema: dict[str, Any]) -> str:
    """The values that a JSON schema allows, in words."""
    if "anyOf" in schema:
        return " or ".join(_accepts(part) for part in schema["anyOf"] if part.get("type") != "null")
    if "enum" in schema or "const" in schema:
        return " or ".join(map(as_toml, schema.get("enum") or [schema["const"]]))
    if "minimum" in schema and schema["minimum"] == schema.get("maximum"):
        return as_toml(schema["minimum"])
    if "prefixItems" in schema:
        parts = [_accepts(part) for part in schema["prefixItems"]]
        if len(set(parts)) == 1:
            return f"list of {len(parts)}, each {parts[0]}"
        return f"[{', '.join(parts)}]"
    if "items" in schema:
        return f"list, each {_accepts(schema['items'])}"
    kind = _TYPES.get(schema.get("type", ""), "value")
    if "minimum" in schema and "maximum" in schema:
        return f"{kind} from {schema['minimum']:.10g} to {schema['maximum']:.10g}"
    bounds = [f"{sign} {schema[bound]:.10g}" for bound, sign in _BOUNDS.items() if bound in schema]
    return f"{kind} {' and '.join(bounds)}".strip()


def keys(settings: type[Settings]) -> list[Key]:
    """The keys that a settings class takes, with the required ones first."""
    schema = settings.model_json_schema()
    found = []
    for name, part in schema["properties"].items():
        default = None
        if part.get("default") is not None:
            default = as_toml(part["default"])
        key = Key(
            name=name,
            accepts=_accepts(part),
            required=name in schema.get("required", ()),
            default=default,
            examples=part.get("examples", []),
            meaning=" ".join(part.get("description", "").split()),
        )
        found.append(key)
    return sorted(found, key=lambda key: not key.required)
