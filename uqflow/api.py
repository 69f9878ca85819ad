"""``uqflow.open`` and ``uqflow.propagate``."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from os import PathLike, fspath
from typing import Any

import numpy as np
from scipy.special import stdtrit

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.formats.assumed_errors import errors_of
from uqflow.formats.result import open_result
from uqflow.uncertainty.propagation import Propagation
from uqflow.uncertainty.uncertain import Uncertain, by_key, degrees_of_freedom


def open(path: str | PathLike[str]) -> Result:
    """Open a result file of any release.

    Fields are read when they are asked for, so the file stays open until the end of the ``with``
    statement, or until ``result.close()``.
    """
    held = ExitStack()
    result = held.enter_context(open_result(fspath(path)))
    result.close = held.close
    return result


@dataclass(frozen=True)
class Contribution:
    """One line of a budget: a source of error, and the standard uncertainty that it gives.

    ``key`` is the source's fixed name and ``source`` its label. ``type`` is the GUM's, A or B.
    ``contribution`` has the quantity's shape and unit.
    """

    key: str
    source: str
    type: str
    contribution: Any


@dataclass(frozen=True)
class Quantity:
    """What `propagate` returns. Numbers and arrays have the shape and unit of the function's value.

    Attributes
    ----------
    value, std : the function of the measured fields, and its combined standard uncertainty.
    noise_std : the part of that from random noise.
    interval : (lower, upper), which holds the truth with the probability ``coverage``.
    dof : the effective degrees of freedom of ``std``.
    budget : the independent sources, whose contributions add in quadrature to ``std``.
    assumptions : what had to be assumed about correlations that the result does not hold.
    """

    value: Any
    std: Any
    noise_std: Any
    interval: tuple[Any, Any]
    coverage: float
    dof: Any
    budget: tuple[Contribution, ...]
    assumptions: tuple[str, ...]

    def __repr__(self) -> str:
        if np.ndim(self.value):
            lines = [
                f"<Quantity of shape {np.shape(self.value)}, {len(self.budget)} error sources>"
            ]
        else:
            lines = [f"<Quantity {self.value:.6g}, standard uncertainty {self.std:.2g}>"]
            lines += [f"{line.source}: {line.contribution:.2g}" for line in self.budget]
        return "\n  ".join([*lines, *self.assumptions])


def propagate(
    function: Callable[[Mapping[str, Array]], Any],
    result: Result | str | PathLike[str],
    *,
    samples: int = 200,
    coverage: float | None = None,
    seed: int = 0,
    per_frame: bool = False,
) -> Quantity:
    """The value of any function of a result's fields, with its uncertainty and budget.

    The function f is evaluated on the measured fields x, and on x + e for realisations e of each
    error source. A source contributes the RMS of f(x + e) − f(x). So correlations between nodes,
    frames and fields are included, and f need not be linear.

    Parameters
    ----------
    function : takes the fields by their names in the file, in SI, and returns a number or an array.
        Only the fields that it asks for are read. Those without a ``_std`` count as exact.
    result : from `open` or a method's ``analyse``; or the path of a result file.
    samples : realisations of each random source. A std is then known to 1/√(2·samples).
    coverage : the interval's probability; by default that of the result.
    seed : of the realisations.
    per_frame : give the function one frame at a time, and stack its values along a first axis. The
        memory then does not grow with the recording.

    Examples
    --------
    The mean of 100 values with independent noise of 0.5:

    >>> from uqflow.core.result import Label
    >>> from uqflow.uncertainty.field_error import FieldError
    >>> from uqflow.uncertainty.forms import Noise
    >>> from uqflow.uncertainty.source import Source
    >>> result = Result("example", errors=[FieldError(Source.noise("a", "A"), Noise({"u": 0.5}))])
    >>> result.put("u", Label(("x",), "m s-1", "velocity"), np.ones(100))
    >>> mean = propagate(lambda fields: fields["u"].mean(), result)
    >>> mean.value, round(mean.std, 2)
    (1.0, 0.05)
    """
    if not isinstance(result, Result):
        with open(result) as opened:
            return propagate(
                function, opened, samples=samples, coverage=coverage, seed=seed, per_frame=per_frame
            )
    coverage = result.settings.get("coverage", 0.95) if coverage is None else coverage
    if samples < 2 or not 0 < coverage < 1:
        raise InputError("give 2 samples or more, and a coverage between 0 and 1, such as 0.95.")
    errors = errors_of(result)
    propagation = Propagation(function, result, list(result), errors, samples, seed)
    found = propagation.by_frame() if per_frame else propagation()
    used = {effect.source for effect in found.effects}
    assumptions = tuple(e.assumption for e in errors if e.assumption and e.source in used)
    for assumption in assumptions:
        warnings.warn(assumption, stacklevel=2)
    return _stated(found, coverage, assumptions)


def _stated(found: Uncertain, coverage: float, assumptions: tuple[str, ...]) -> Quantity:
    def plain(values: Array) -> Any:
        """A gap in the value has no uncertainty, and a single number is a float."""
        known = np.where(np.isnan(found.value), np.nan, values)
        return known if known.ndim else float(known)

    dof = degrees_of_freedom(found.effects)
    half_width = stdtrit(dof, (1 + coverage) / 2) * found.std
    budget = tuple(
        Contribution(key, parts[0].source.label, parts[0].source.type, plain(found.std_of(key)))
        for key, parts in by_key(found.effects).items()
    )
    return Quantity(
        value=plain(found.value),
        std=plain(found.std),
        noise_std=plain(found.noise_std),
        interval=(plain(found.value - half_width), plain(found.value + half_width)),
        coverage=coverage,
        dof=plain(dof),
        budget=budget,
        assumptions=assumptions,
    )
