"""Settings models. A field is a config key and, unless it is a table, a flag as well."""

import re
import unicodedata
from collections.abc import Iterator
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from uqflow.core.errors import InputError, nearest_name
from uqflow.core.units import to_si, to_si_list
from uqflow.uncertainty.type_a import TypeAForm


def si(unit: str) -> BeforeValidator:
    """Marks a field that takes SI or text with a unit: ``Annotated[float, si("m s-1")]``."""
    return BeforeValidator(partial(to_si, unit=unit))


def si_list(unit: str, counted: bool = False) -> BeforeValidator:
    """Like `si`, for a tuple given as one value, a list, or comma-separated text."""
    return BeforeValidator(partial(to_si_list, unit=unit, counted=counted))


comma_separated = BeforeValidator(
    lambda value: [item.strip() for item in value.split(",")] if isinstance(value, str) else value
)


class Settings(BaseModel):
    """The base of all settings. Each field is a config key and a flag, and its description is that
    flag's help.

    An instance cannot be changed. Unknown keys, NaN and infinity are refused, and a choice may be
    written in any letter case.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)
    short_names: ClassVar[dict[str, str]] = {}
    """Second spellings, as flag and key, with the field that each stands for."""

    @classmethod
    def spelled_out(cls, values: dict[str, Any]) -> dict[str, Any]:
        spelled = {cls.short_names.get(key, key): value for key, value in values.items()}
        if len(spelled) < len(values):
            raise InputError("one setting is given under both of its names; keep one.")
        return spelled

    @model_validator(mode="before")
    @classmethod
    def _check_keys_and_spell_choices(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        values = cls.spelled_out(values)
        refuse_unknown_keys(values, list(cls.model_fields))
        return {
            key: _spelled(value, cls.model_fields[key].annotation) for key, value in values.items()
        }

    @classmethod
    def parse(cls, values: dict[str, Any]) -> Self:
        """Validate, with one `InputError` that names the first bad key."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise InputError(_first_problem(error)) from None


def leaves(annotation: Any) -> Iterator[Any]:
    """The plain types and literal values that an annotation is built from."""
    arguments = get_args(annotation)
    if get_origin(annotation) is Literal:
        yield from arguments
    elif get_origin(annotation) is Annotated:
        yield from leaves(arguments[0])
    elif get_origin(annotation) is dict:
        yield dict
    elif arguments:
        for argument in arguments:
            yield from leaves(argument)
    elif annotation not in (type(None), Ellipsis):
        yield annotation


def _spelled(value: Any, annotation: Any) -> Any:
    """The setting's choice that ``value`` stands for, or else ``value`` itself.

    Letter case, full-width letters, and spaces or a full stop at the end do not count.
    """
    if not isinstance(value, str):
        return value
    word = unicodedata.normalize("NFKC", value).lower().strip().removesuffix(".")
    return word if word in leaves(annotation) else value


def refuse_unknown_keys(values: dict[str, Any], known: list[str]) -> None:
    for key in values:
        if key not in known:
            raise InputError(
                f"'{key}' is not a setting; the nearest known one is '{nearest_name(key, known)}'."
            )


def _first_problem(error: ValidationError) -> str:
    problems = error.errors()
    first = problems[0]
    # A union adds its members' type names to the location; only keys mean anything to users.
    keys = [part for part in first["loc"] if re.fullmatch(r"[a-z_][a-z0-9_+-]*", str(part))]
    name = ".".join(str(key) for key in keys if key not in ("int", "float", "constrained-int"))
    if first["type"] == "missing":
        return f"The setting '{name}' is missing; give it as a flag or in the config."
    if first["type"] == "value_error":
        cause = str(first["ctx"]["error"])
        return f"Setting '{name}': {cause}" if name else cause
    wishes = [p["msg"].removeprefix("Input ") for p in problems if p["input"] == first["input"]]
    return f"Setting '{name}' is {first['input']!r}, but {', or '.join(dict.fromkeys(wishes))}."


def _check_frames(text: object) -> str:
    if not re.fullmatch(r"(-?\d+)?:(-?\d+)?", str(text).strip()):
        raise InputError(f"'{text}' is not a range of frames; write A:B, such as 0:10 or 5:.")
    return str(text).strip()


FrameRange = Annotated[str, BeforeValidator(_check_frames)]


def frame_slice(frames: FrameRange) -> slice:
    return slice(*(int(end) if end else None for end in frames.split(":")))


class MethodSettings(Settings):
    """The settings that all three methods share: device, seed, coverage, frames and Type A form."""

    device: Literal["cpu", "gpu"] = Field("cpu", description="Where the batches run.")
    seed: int = Field(0, ge=0, lt=2**63, description="Seed of all random numbers.")
    coverage: float = Field(0.95, gt=0, lt=1, description="Coverage probability of intervals.")
    frames: FrameRange = Field(
        default_factory=lambda: ":",
        description="Frames to analyse, as in a Python slice. Default: all.",
        json_schema_extra={"metavar": "A:B"},
    )
    type_a: TypeAForm = Field(
        "gum",
        description="Type A evaluation of a mean over frames or, in ptv-uq, over groups of "
        "tracks. qn gives a robust median in its place.",
    )

    def frame_range(self, count: int) -> range:
        """The chosen frames among ``count``; never empty."""
        chosen = range(count)[frame_slice(self.frames)]
        if not chosen:
            raise InputError(
                f"--frames {self.frames} selects none of the {count} frames; they count from 0."
            )
        return chosen
