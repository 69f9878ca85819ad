"""A Type B term as a config table states it (GUM 4.3)."""

import math
from functools import partial
from typing import Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from uqflow.core.errors import InputError
from uqflow.core.settings import Settings
from uqflow.core.units import to_si
from uqflow.uncertainty.distributions import HALF_WIDTHS
from uqflow.uncertainty.measurand import BudgetLine
from uqflow.uncertainty.source import Source

_SIZES = ("std", "half_width", "expanded")


class TypeB(Settings):
    """What is known of one input beyond the data, such as a calibration certificate.

    Its size is one of ``std``, ``half_width``, or ``expanded`` with ``k``: an SI number, text with
    a unit, or a percentage of the input's nominal value. A half-width is rectangular and the
    others are normal, unless ``distribution`` says otherwise.
    """

    std: float | str | None = None
    half_width: float | str | None = None
    expanded: float | str | None = None
    k: float | None = Field(None, gt=0)
    distribution: Literal["normal", "rectangular", "triangular", "arcsine"] = "normal"
    dof: float | None = Field(None, ge=1)

    @model_validator(mode="before")
    @classmethod
    def _choose_distribution(cls, values: Any) -> Any:
        if isinstance(values, str | int | float):
            raise InputError(
                f"say what {values!r} is: write {{std = …}}, {{half_width = …}} "
                "or {expanded = …, k = 2}."
            )
        if isinstance(values, dict) and any(isinstance(v, bool) for v in values.values()):
            raise InputError("true and false are not sizes; write a number, such as std = '1 %'.")
        if isinstance(values, dict) and values.get("half_width") is not None:
            return {"distribution": "rectangular"} | values
        return values

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        if sum(getattr(self, name) is not None for name in _SIZES) != 1:
            raise InputError("give exactly one of 'std', 'half_width' and 'expanded'.")
        if (self.expanded is None) != (self.k is None):
            raise InputError("'expanded' and its coverage factor 'k' go together; give both.")
        if self.half_width is not None and self.distribution == "normal":
            raise InputError("a normal distribution has no half-width; give 'expanded' and 'k'.")
        return self

    @property
    def relative(self) -> bool:
        return str(self._size).strip().endswith(("%", "percent", "ppm"))

    @property
    def _size(self) -> float | str:
        return next(size for name in _SIZES if (size := getattr(self, name)) is not None)

    def standard_uncertainty(self, nominal: float, unit: str) -> float:
        """In the SI unit ``unit``, for an input whose value is ``nominal``."""
        size = to_si(self._size, "1" if self.relative else unit)
        if not 0 <= size < math.inf:
            raise InputError(f"'{self._size}' is not a size; give a finite one, without a sign.")
        if self.relative:
            if nominal == 0:
                raise InputError(f"'{self._size}' of a value of 0 is nothing; give it in {unit}.")
            size *= abs(nominal)
        if self.half_width is not None:
            return size / HALF_WIDTHS[self.distribution]
        return size / (self.k or 1.0)

    def line(self, source: str, nominal: float, unit: str, sensitivity: float) -> BudgetLine:
        """The budget's line. ``sensitivity`` is ∂measurand/∂input at ``nominal``, in SI."""
        try:
            uncertainty = self.standard_uncertainty(float(nominal), unit)
        except InputError as error:
            raise InputError(f"Type B term '{source}': {error}") from None
        dof = self.dof or math.inf
        return BudgetLine(
            source, "B", uncertainty, unit, float(sensitivity), self.distribution, dof
        )

    def source(self, key: str, label: str, nominal: float, unit: str) -> Source:
        """The error source of an input whose value is ``nominal``, in the SI unit ``unit``.

        Its effect on a quantity has one realisation: ``input_std`` times ∂quantity/∂input.
        """
        line = self.line(label, nominal, unit, 1.0)
        return Source(
            key,
            label,
            dof=line.dof,
            distribution=line.distribution,
            input_std=line.standard_uncertainty,
            input_unit=unit,
        )


def unset(source: str, key: str) -> str:
    """The entry of ``not_covered`` for a term that the config does not give."""
    return f"{source.lower()} (give type_b.{key} in the config)"


def measured_in(unit: str) -> AfterValidator:
    """Refuses a wrong unit before any work: ``Annotated[TypeB | None, measured_in("m s-1")]``."""
    return AfterValidator(partial(_check_unit, unit=unit))


def _check_unit(term: TypeB | None, unit: str) -> TypeB | None:
    if term is not None:
        term.standard_uncertainty(1.0, unit)
    return term
