"""What the run established besides its fields."""

from typing import Any

import numpy as np

from uqflow.core.result import Result
from uqflow.correlation.measurement import Measurement
from uqflow.correlation.results.output import Output
from uqflow.correlation.survey.trial import Survey
from uqflow.uncertainty.uncertain import field_budget


def findings(
    result: Result, measurement: Measurement, survey: Survey, output: Output
) -> dict[str, Any]:
    counts, background = output.counts, survey.background
    nodes, valid = max(counts["nodes"], 1), max(counts["valid"], 1)
    found: dict[str, Any] = {
        "pairs_analysed": len(output.valid_shares),
        "pixel_size_m": measurement.pixel_size,
        "pulse_separation_s": measurement.pulse_separation,
        "y_axis": "up" if measurement.y_up else "down",
        "particle_diameter_px": 4 * survey.particle_variance**0.5,
        "particles_per_window": survey.seeding * survey.windows[-1] ** 2,
        "share_with_static_background": background.share if background else 0.0,
        "peak_locking_corrected_px": float(np.abs(survey.locking.bias).max()),
        "share_valid": counts["valid"] / nodes,
        "share_widened": counts["widened"] / valid,
        "share_from_second_peak": counts["second_peak"] / nodes,
    }
    for name in ("density", "kinematic_viscosity"):
        if (value := getattr(measurement, name)) is not None:
            found[name] = value
    if not counts["valid"]:
        return found
    variances = [(error.source, output.variances[error.source.key]) for error in result.errors]
    return found | {
        "median_displacement_px": float(np.median(output.median_shifts)),
        "largest_displacement_px": max(output.largest_shifts),
        "median_std_px": float(np.median(output.median_stds)),
        "rms_velocity_std_m_per_s": (sum(output.variances.values()) / (2 * valid)) ** 0.5,
        "rms_budget_m_per_s": {s.label: (part / (2 * valid)) ** 0.5 for s, part in variances},
        **field_budget(variances),
    }
