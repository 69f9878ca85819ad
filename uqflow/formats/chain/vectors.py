"""A result of ``piv-uq`` as the vectors that ``piv-pressure`` takes."""

from pathlib import Path

import numpy as np

from uqflow.core.result import Result
from uqflow.formats.result import read_result
from uqflow.piv.measurement import Measurement
from uqflow.uncertainty.forms import Noise


def vectors_of(result: Result, path: Path | None) -> Measurement:
    """The vectors with their error sources and warnings. With a ``path``, they stay in that file.

    The source ``noise`` becomes the measurement's std and correlation; the others come as they are.
    """
    fields = result if path is None else read_result(path)
    noise = next(error.form for error in result.errors if error.source.key == "noise")
    assert isinstance(noise, Noise)
    lags = np.array(noise.in_space)
    return Measurement(
        x=result["x"],
        y=result["y"],
        t=result.get("t"),
        u=fields.lazy("u"),
        v=fields.lazy("v"),
        u_std=fields.lazy(str(noise.std["u"])),
        v_std=fields.lazy(str(noise.std["v"])),
        mask=result.get("mask"),
        density=result.findings.get("density"),
        kinematic_viscosity=result.findings.get("kinematic_viscosity", 0.0),
        window_overlap=result.settings["overlap"],
        noise_correlation=tuple(lags[len(lags) // 2, len(lags) // 2 + 1 :].tolist()),
        errors=tuple(error for error in result.errors if error.source.key != "noise"),
        error_fields=fields,
        notes=tuple(f"From piv-uq: {w}" for w in result.warnings if result.level_of(w) != "note"),
    )
