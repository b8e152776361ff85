"""Typed, frozen settings: one model gives the form, the TOML table, the checks and the manual."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import ErrorDetails, PydanticUndefined

from tomogui.core.errors import TomoguiError, suggestion
from tomogui.core.findings import FindingKind

REQUIRED: Any = PydanticUndefined

UNKNOWN_KEY = FindingKind("unknown_key", "unknown key '{key}'. {hint}", "error")


def setting(
    default: Any, description: str, *, unit: str = "", advanced: bool = False, **limits: Any
) -> Any:
    """Declare a field. `limits` are pydantic's (`gt`, `le`, `title`, ...).

    A default of None means "measured or chosen from the data". Forms fold `advanced` ones away.
    """
    extra: dict[str, Any] = {"unit": unit, "advanced": advanced}
    return Field(default, description=description, json_schema_extra=extra, **limits)


class Settings(BaseModel):
    """Base of every table of settings."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        if isinstance(values, Mapping):
            for key in values:
                if key not in cls.model_fields:
                    hint = suggestion(str(key), cls.model_fields)
                    raise TomoguiError(UNKNOWN_KEY(key=str(key), hint=hint))
        return values

    @classmethod
    def parse(cls, values: Mapping[str, Any], source: str = "") -> Self:
        """Check users' values; the error names `source` (a file, say) and the field."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            problem = error.errors()[0]
            field = ".".join(map(str, problem["loc"]))
            cause = problem.get("ctx", {}).get("error")
            if not isinstance(cause, TomoguiError):
                cause = TomoguiError(_in_plain_words(problem))
            parts = (source, _as_users_count(problem["loc"]), cause.finding.source)
            where = ": ".join(filter(None, parts))
            raise TomoguiError(cause.finding.taken_from(where), field or None) from None

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy with some fields changed."""
        kept = {name: getattr(self, name) for name in self.model_fields_set}
        return self.parse(kept | changes)


def _as_users_count(location: tuple[int | str, ...]) -> str:
    words = (f" #{part + 1}" if isinstance(part, int) else f".{part}" for part in location)
    return "".join(words).lstrip(". ")


def _in_plain_words(problem: ErrorDetails) -> str:
    if problem["type"] == "missing":
        return "this is required; add it."
    if problem["type"] == "value_error":
        return problem["msg"].removeprefix("Value error, ")
    message = problem["msg"].replace("Input should", "should")
    return f"{message}, not {repr(problem['input'])[:60]}."
