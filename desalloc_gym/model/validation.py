"""What every table of a scenario file shares: strict types, keys in any letter case, and plain error messages."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from desalloc_gym.util import limits
from desalloc_gym.util.errors import FieldError, suggest
from desalloc_gym.util.times import per_second, seconds

LARGEST = 1e15  # keeps sums and products of a file's numbers finite


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, np.integer) or (isinstance(value, float) and value.is_integer()) else value


Whole = Annotated[int, BeforeValidator(_whole)]
Units = Annotated[Whole, Field(ge=0, le=limits.UNITS)]
Positive = Annotated[float, Field(gt=0, le=LARGEST)]
NonNegative = Annotated[float, Field(ge=0, le=LARGEST)]
Time = Annotated[NonNegative, BeforeValidator(seconds)]
PositiveTime = Annotated[Positive, BeforeValidator(seconds)]
Rate = Annotated[NonNegative, BeforeValidator(per_second)]
AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
AsTuple = BeforeValidator(lambda value: tuple(value) if isinstance(value, list) else value)


def lower_keys(table: dict[str, Any]) -> dict[str, Any]:
    lowered = {str(key).strip().lower(): value for key, value in table.items()}
    if len(lowered) < len(table):
        raise ValueError("has the same key twice, in different letter case")
    return lowered


class TomlTable(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        table = lower_keys(table)
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        for key in table:
            if key not in keys:
                raise _UnknownKey(key, f"unknown key; {suggest(key, keys)}")
        return table

    @classmethod
    def parse(cls, table: Any, field: str = "") -> Self:
        """Validate `table`, which stands at `field` in the file."""
        try:
            return cls.model_validate(table)
        except ValidationError as error:
            raise _explain(error, field) from None


class _UnknownKey(ValueError):
    pass


def _explain(error: ValidationError, field: str) -> FieldError:
    fault = error.errors()[0]
    steps = list(fault["loc"])
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, _UnknownKey):
        steps.append(cause.args[0])
        problem = cause.args[1]
    elif cause is not None:
        problem = str(cause)
    elif fault["type"] == "missing":
        problem = "is missing"
    elif fault["type"] in ("too_short", "too_long"):
        problem = "must not be empty" if not fault["input"] else fault["msg"].lower()
    else:
        wanted = "must be a table" if fault["type"] in ("model_type", "dict_type") else fault["msg"]
        wanted = wanted.replace("Input should", "must").replace("valid tuple", "list")
        wanted = wanted.replace("valid integer", "whole number").replace("valid ", "")
        if fault.get("ctx", {}).get("le") == limits.UNITS:
            wanted += " (the limit on units at a station)"
        problem = f"{wanted}, not {repr(fault['input'])[:60]}"
    for step in steps:
        field += f"[{step + 1}]" if isinstance(step, int) else f".{step}"
    return FieldError(field.lstrip("."), problem)
