"""The report's part on means and Reynolds stresses, and on how they converge."""

from typing import Any

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.result import Result
from uqflow.report.field_maps import map_pair
from uqflow.report.figures import BLUE, GREY, Picture, Section, new_axes, picture
from uqflow.report.quoting import customary_unit, quantity
from uqflow.report.verdict import Remedies
from uqflow.report.wording import Wording
from uqflow.uncertainty.measurand import coverage_factor

METHOD = (
    "Means and Reynolds stresses were taken over the recording, and the measurement noise was "
    "subtracted from the stresses. Their sampling error is the jackknife's over stretches of the "
    "recording, raised for the correlation between those stretches."
)
REFERENCES = [
    "Sciacchitano A, Wieneke B (2016). PIV uncertainty propagation. Meas. Sci. Technol. 27, 084006."
]
FINDINGS: Wording = {
    "independent_frames": ("Independent samples of the flow", ""),
    "tke_sampling_precision": ("Sampling error of the TKE at a point", "%"),
    "more_frames_needed": ("More frames needed for --precision", ""),
    "noise_share_of_tke": ("Share of the measured TKE that was noise", "%"),
    "most_turbulent_at": ("Most turbulent point", "m"),
}
REMEDIES: Remedies = {
    "sampling": "Record more independent frames: the error falls with the root of their number.",
    "noise_level": "State the vectors' noise, or get them from piv-uq, which measures it.",
}
_TITLES = {"tke": "Turbulent kinetic energy"}


def sections(result: Result) -> list[Section]:
    group = _group(result)
    means = [name for name in ("mean_u", "mean_v", "mean_w") if group + name in result]
    stresses = [name for name in ("uu", "uv", "vv", "ww", "tke") if group + name in result]
    pictures = [
        each
        for name in (*means, *stresses)
        for each in map_pair(result, group + name, _title(name), signed=name in ("mean_v", "uv"))
    ]
    text = f"The kinetic energy is half the sum of the {len(means)} measured normal stresses."
    parts = [Section("Means and Reynolds stresses", text, pictures), _convergence(result, means[0])]
    if f"{group}phase" in result:
        plots = [_by_phase(result, name) for name in (means[0], "tke")]
        parts.append(Section("By phase", "At the most turbulent point.", plots))
    return parts


def _group(result: Result) -> str:
    return "bins/" * ("bins/tke" in result)


def _title(name: str) -> str:
    return _TITLES.get(name) or (f"Mean {name[-1]}" if "_" in name else f"Reynolds stress {name}")


def _convergence(result: Result, mean: str) -> Section:
    findings, aim = result.findings, quantity(result.settings["precision"], "%")
    text = "The noise leaves no turbulence to be seen."
    if (precision := findings["tke_sampling_precision"]) is not None and np.isfinite(precision):
        more = int(findings["more_frames_needed"])
        text = (
            f"The {findings['frames_analysed']} frames are worth about "
            f"{findings['independent_frames']:.0f} independent ones. They give the TKE "
            f"at a point to {quantity(precision, '%')} (one standard uncertainty). "
        ) + (f"For {aim}, record {more} more frames." if more else f"That meets the aim of {aim}.")
    frames = result["convergence/frames"]
    plots = []
    for name in (mean, "tke"):
        stored = f"convergence/{name}"
        axes = _band(result, frames, result[stored], result[f"{stored}_std"], name)
        axes.axhline(axes.lines[0].get_ydata()[-1], color=GREY, ls="--", lw=1)
        axes.set(xlabel="Frames so far")
        plots.append(
            picture(axes, f"{_title(name)} at the most turbulent point, as frames are added.")
        )
    return Section("Convergence", text, plots)


def _by_phase(result: Result, name: str) -> Picture:
    group = _group(result)
    place = zip("xyz", result.findings["most_turbulent_at"], strict=False)
    node = [int(np.argmin(np.abs(result[group + dim] - at))) for dim, at in place][::-1]
    value, std = (result.lazy(f"{group}phase_{name}{part}")[:, *node] for part in ("", "_std"))
    axes = _band(result, result[f"{group}phase"], value, std, name)
    axes.set(xlabel="Phase (periods)")
    return picture(axes, f"{_title(name)} in each phase, with its interval.")


def _band(result: Result, along: Array, value: Array, std: Array, name: str) -> Any:
    reach = coverage_factor(result.settings["coverage"]) * std
    size = float(np.max(np.abs(np.nan_to_num(value))))
    unit, scale = customary_unit(result.labels[_group(result) + name].units, size)
    axes = new_axes()
    axes.plot(along, value / scale, ".-", color=BLUE)
    axes.fill_between(
        along, (value - reach) / scale, (value + reach) / scale, color=BLUE, alpha=0.2, lw=0
    )
    axes.set(ylabel=f"{_title(name)} ({unit})")
    return axes
