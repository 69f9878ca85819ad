"""The report's part on vorticity, strain rate and Q."""

import numpy as np

from uqflow.core.result import Result
from uqflow.report.field_maps import map_pair
from uqflow.report.figures import Section
from uqflow.report.verdict import Remedies
from uqflow.report.wording import Wording

METHOD = (
    "Velocity gradients were taken by finite differences. Realisations of each of the velocity's "
    "errors, with their correlation, were sent through the same stencils, and the truncation error "
    "was estimated from the next order, less its noise."
)
REFERENCES: list[str] = []
FINDINGS: Wording = {
    "realisations": ("Realisations of each random error", ""),
    "rms_vorticity": ("RMS vorticity", "s-1"),
    "rms_vorticity_std": ("Its RMS standard uncertainty", "s-1"),
}
REMEDIES: Remedies = {"discretisation": "Measure on a finer grid."}


def sections(result: Result) -> list[Section]:
    title, at = "Vorticity", {}
    if "component" in result.dims("vorticity"):
        stored = result.lazy("vorticity")
        middle = stored[stored.shape[0] // 2] if len(stored.shape) > 4 else stored[...]
        at["component"] = int(np.argmax(np.nansum(middle**2, axis=(1, 2, 3))))
        title += f" along {'xyz'[at['component']]}"
    pictures = map_pair(result, "vorticity", title, signed=True, at=at)
    pictures += map_pair(result, "strain_rate", "Strain rate")
    pictures += map_pair(result, "q_criterion", "Q", signed=True)
    text = (
        "The strain rate is √(2 S:S), and Q is positive where rotation outweighs strain. What "
        "noise adds to both has been taken off."
    )
    text += "" if "z" in result else " All three hold only the gradients within the plane."
    return [Section("Vorticity, strain rate and Q", text, pictures)]
