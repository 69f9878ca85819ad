"""Choosing between exact moments and Monte Carlo, by their cost."""

import math

from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.piv.propagation.selected_inversion import operations
from uqflow.piv.settings import PivSettings
from uqflow.piv.vectors.recording import Recording

# Rough costs on one core. They only rank the methods, and never depend on the machine.
_SECONDS_PER_OPERATION = 2.5e-11
_SECONDS_PER_ENTRY = 4e-8
# auto takes the exact moments within these seconds per frame, and per recording unless they are
# about as cheap as Monte Carlo.
_AFFORDABLE_SECONDS, _AFFORDABLE_IN_ALL, _CHEAP_SECONDS = 8.0, 30.0, 0.4
_MOST_SECONDS = 3600.0
_BYTES_PER_VALUE = 2000  # of the velocity on the mesh; measured


def exact_cost(recording: Recording, settings: PivSettings, reach: int) -> tuple[float, float]:
    """Roughly the seconds and the bytes that the exact moments of one frame take.

    With a prior the covariance is dense, so for n velocity values they grow as n³ and n². Without
    one it is banded, and the cost is that of selected inversion. The figures come from the sizes
    alone, so every machine chooses alike. The noise is correlated over ``reach`` nodes.
    """
    mesh, components = recording.grid.refined(settings.refine), len(recording.stated_stds)
    pairs = mesh.ndim**3 + 2 * components * (1 if settings.steady else 2)
    if settings.prior != "none":
        values = float(components * mesh.size)
        seconds = (
            2.3 * values**3 * _SECONDS_PER_OPERATION + pairs * values**2 * _SECONDS_PER_ENTRY / 2
        )
        return (seconds, 8 * values**2 * (6 if settings.steady else 18))
    # Differencing twice widens the noise's correlation by twice the order.
    reach += 2 * settings.order
    band = math.prod(min(2 * reach + 1, count) for count in mesh.shape) / (mesh.ndim - 1 or 1) / 2
    seconds = operations(mesh.shape, reach) * _SECONDS_PER_OPERATION
    seconds += pairs * band * mesh.size * _SECONDS_PER_ENTRY
    return (seconds, mesh.size * (24 * mesh.size / max(mesh.shape) + 100 * band))


def choose_method(recording: Recording, settings: PivSettings, reach: int, result: Result) -> str:
    """The definite ``--method``: ``exact``, ``mc`` or ``linear``.

    ``auto`` takes the exact moments if the acceleration is Eulerian, the device is the CPU, and
    they cost under about 8 s a frame and 30 s in all. Its reason goes into the findings of
    ``result``. Raises `InputError` if ``exact`` was asked for and would take hours.
    """
    seconds, _ = exact_cost(recording, settings, reach)
    if settings.method == "exact" and seconds > _MOST_SECONDS:
        raise InputError(
            "--method exact would take hours per frame on a grid of this size; use --method mc."
        )
    if settings.method == "linear":
        result.warn(
            "--method linear is for comparison only. It is an underestimate, by about 30% for "
            "white noise and by more otherwise; do not publish it.",
            "serious",
        )
    if settings.method != "auto":
        if settings.device == "gpu" and settings.method != "mc":
            result.warn(
                f"--method {settings.method} has no GPU path, so the CPU did the work; "
                "--method mc uses the GPU.",
                "note",
            )
        return settings.method
    method, reason = "exact", "it applies and is affordable"
    if settings.acceleration == "lagrangian":
        method, reason = "mc", "the Lagrangian acceleration has no exact moments"
    elif seconds > _AFFORDABLE_SECONDS:
        method, reason = "mc", "exact is too costly on this grid"
    elif seconds > max(_CHEAP_SECONDS, _AFFORDABLE_IN_ALL / recording.measurement.frames):
        method, reason = "mc", "exact is too costly for this many frames"
    elif settings.device == "gpu":
        method, reason = "mc", "only Monte Carlo runs on the GPU"
    result.findings["method_choice"] = f"auto took {method}: {reason}"
    return method


def block_memory(recording: Recording, settings: PivSettings, reach: int) -> int:
    """The bytes that one block of work needs at its peak."""
    values = len(recording.stated_stds) * recording.grid.refined(settings.refine).size
    exact = exact_cost(recording, settings, reach)[1] if settings.method == "exact" else 0
    return int(_BYTES_PER_VALUE * values + exact)
