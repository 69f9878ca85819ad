"""The mean pressure of a series of snapshots."""

from dataclasses import dataclass, replace

import numpy as np

from uqflow.fields.grid import Flags, Floats
from uqflow.fields.stencils import Stencil, differentiable
from uqflow.fields.vectors.gaps import without_islands
from uqflow.piv.averaging.sums import SnapshotSums
from uqflow.piv.pressure.gas import gas_of
from uqflow.piv.pressure.momentum import Momentum
from uqflow.piv.pressure.scalars import Scalars
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.frame_effect import FrameEffect
from uqflow.piv.propagation.response import Errors, Response
from uqflow.piv.propagation.solution import Solution
from uqflow.piv.propagation.sources import NOISE_IN_STRESSES, SAMPLING
from uqflow.piv.propagation.trial import Trial
from uqflow.piv.propagation.whole_error import assess
from uqflow.piv.vectors.recording import UnusableFrame
from uqflow.uncertainty.time_average import sampling_error

_FEWEST_GROUPS = 9  # of a time-resolved recording: three stretches of three frames
_ESTIMATE_DOUBT = 0.5  # relative uncertainty of a noise variance that was estimated
_VALUES_AT_ONCE = 2_000_000
_EDDY_WIDTH = 2.0  # in nodes; under a Gaussian this wide the noise fades, and the eddies remain


@dataclass(frozen=True)
class MeanPressure:
    """``pressure`` is ``(node,)`` on the mesh in Pa, with the ``effects`` of its error sources.

    ``independent`` says how many independent snapshots the series is worth.
    """

    fluid: Flags
    pressure: Floats
    effects: list[FrameEffect]
    independent: float


def mean_pressure(
    sums: SnapshotSums, series: Series, scalars: Scalars, widening: float
) -> MeanPressure:
    """Solve the Reynolds-averaged equation for the snapshots in ``sums``, with its errors.

    The sampling error is the scatter of the solutions that leave out one group of snapshots each.
    ``widening`` is the curl check's factor on the snapshots' noise variance. Raises `UnusableFrame`
    if the snapshots are too few.
    """
    settings, mesh = series.settings, series.mesh
    if not (fluid := differentiable(mesh, sums.known)).any():
        raise UnusableFrame("too few nodes have vectors in half of the frames")
    fluid = without_islands(mesh, fluid)
    of_velocity, of_stress, of_tap = sums.left_out()
    if not settings.steady:
        eddies = np.concatenate([mesh.blurred(each, fluid, _EDDY_WIDTH) for each in of_velocity])
        if sums.groups < _FEWEST_GROUPS or sampling_error(eddies.T).too_short:
            raise UnusableFrame("the recording spans fewer than three correlation times")
    velocity, stress, tap = sums.means()
    # Noise adds its variance to the normal stresses. A prior has filtered it out already.
    noise = np.eye(len(velocity))[:, :, None] * sums.noise
    stress -= noise * (settings.prior == "none")
    geometry = series.geometry(fluid, sums.body)
    assert settings.density is not None
    viscosity, steady = settings.kinematic_viscosity or 0.0, Stencil({}, fluid)
    momentum = Momentum(geometry, settings.density, viscosity, 1.0, steady, stress=stress)
    response = Response(momentum, {0: velocity[:, :, None]})
    solution = Solution.of(response, gas_of(settings), tap, scalars, series.recording.body(0))

    left_out, step = Errors({0: of_velocity}, of_stress), max(1, _VALUES_AT_ONCE // velocity.size)
    parts = [left_out.taken(slice(start, start + step)) for start in range(0, sums.groups, step)]
    changes = np.hstack([response.pressure_change(part) for part in parts])
    changes += np.outer(solution.from_given(np.zeros(mesh.size), 1.0), of_tap)
    sampling = sampling_error(changes.T, snapshots=settings.steady)
    errors, duration = sampling.widened(settings.coverage).errors, float(sampling.duration.mean())

    doubt = max(widening - 1, 0.0 if series.survey.noise is None else _ESTIMATE_DOUBT)
    doubt = min(doubt, 1.0) if settings.prior == "none" else 1.0
    of_noise = Errors({0: 0 * response.means[0]}, doubt * noise[..., None])
    found = [
        FrameEffect.of(SAMPLING, errors.T, solution.weights),
        FrameEffect.of(NOISE_IN_STRESSES, response.pressure_change(of_noise), solution.weights),
    ]
    # Leaving one of G groups out changes a mean by 1/√(G − 1) of its standard error.
    gain, some = ((sums.groups - 1) * duration) ** 0.5, slice(None, None, len(parts))
    tried = Errors({0: gain * of_velocity}, gain * of_stress).taken(some)
    trial = Trial.of(
        response, replace(momentum, geometry=geometry.reference), response.means, tried
    )
    _, effects = assess(series, solution, trial, 1.0, found)
    return MeanPressure(fluid, solution.pressure, effects, sums.snapshots / duration)
