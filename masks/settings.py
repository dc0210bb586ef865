"""Checked settings, with errors in the user's words."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from .errors import InputError, unknown

Seconds = Annotated[float, Field(ge=0, le=86400)]
Positive = Annotated[float, Field(gt=0)]
AsTuple = BeforeValidator(lambda value: tuple(value) if isinstance(value, list) else value)
"""Lets a tuple be written as a list, as TOML and JSON write it."""


def lower_keys(values: Any, where: str) -> dict[str, Any]:
    """A table with its keys in lower case."""
    if not isinstance(values, Mapping):
        raise InputError(f"{where} must be a table of keys, not {values!r:.60}.")
    lowered = {str(key).lower(): value for key, value in values.items()}
    if len(lowered) < len(values):
        raise InputError(f"{where} has a key twice, in different letter case.")
    return lowered


class Settings(BaseModel):
    """One table of the experiment file. No value is converted from another type, or clamped."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        strict=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    @classmethod
    def parse(cls, values: Mapping[str, Any], where: str) -> Self:
        """Check `values`. `where` names the table in messages."""
        values = {key: cls._spelt(key, value) for key, value in lower_keys(values, where).items()}
        try:
            return cls(**values)
        except ValidationError as error:
            # An unknown key comes first, since a misspelt key is also reported as a missing one.
            problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
            lines = dict.fromkeys(f"{where}: {cls._explain(problem)}" for problem in problems[:10])
            raise InputError("\n".join(lines)) from None

    @classmethod
    def _choices(cls, key: str) -> list[str]:
        if key not in cls.model_fields:
            return []
        kind = cls.model_fields[key].annotation
        literals = [part for part in (kind, *get_args(kind)) if get_origin(part) is Literal]
        return [choice for part in literals for choice in get_args(part) if isinstance(choice, str)]

    @classmethod
    def _spelt(cls, key: str, value: Any) -> Any:
        """A choice in any letter case is that choice."""
        if isinstance(value, str):
            for choice in cls._choices(key):
                if choice.lower() == value.lower():
                    return choice
        return value

    @classmethod
    def _explain(cls, problem: Mapping[str, Any]) -> str:
        key = problem["loc"][0] if problem["loc"] else ""
        if problem["type"] == "extra_forbidden":
            return str(unknown("key", key, cls.model_fields))
        if problem["type"] == "missing":
            fault = "has too few values" if len(problem["loc"]) > 1 else "is missing"
            return f"{key} {fault}. {cls.model_fields[key].description}"
        if problem["type"] == "literal_error" and cls._choices(key):
            return str(unknown(key, problem["input"], [repr(choice)[1:-1] for choice in cls._choices(key)]))
        if problem["type"] == "value_error":
            return str(problem["ctx"]["error"])
        advice = problem["msg"].replace("Input should", "must").replace("a valid tuple", "a list")
        advice = advice.replace("Tuple should", "must").replace(" after validation", "")
        return f"{key} {advice}, not {problem['input']!r:.60}."
