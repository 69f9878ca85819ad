"""The blocks of work: a frame's pressure and its uncertainty, or a share of its samples."""

from dataclasses import dataclass, field

import numpy as np

from uqflow.core.result import Level
from uqflow.fields.grid import Flags, Floats
from uqflow.piv.averaging.eddies import fit_eddies, sampling_effect
from uqflow.piv.posterior.velocity import KrigedVelocity, MeasuredVelocity
from uqflow.piv.pressure.gas import gas_of
from uqflow.piv.pressure.scalars import Scalars
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.discretisation import Discretisation
from uqflow.piv.propagation.frame_effect import FrameEffect
from uqflow.piv.propagation.monte_carlo import Samples, sample
from uqflow.piv.propagation.random_part import RandomPart, exact_part, linear_part
from uqflow.piv.propagation.response import Response, named
from uqflow.piv.propagation.smoothing import smoothing_error
from uqflow.piv.propagation.solution import Solution
from uqflow.piv.propagation.trial import Trial, pilot_inputs
from uqflow.piv.propagation.vector_errors import vector_effects
from uqflow.piv.propagation.whole_error import assess
from uqflow.piv.results.diagnostics import frame_figures, frame_notes
from uqflow.piv.vectors.recording import UnusableFrame


@dataclass(frozen=True)
class Nominal:
    """A frame's pressure and all that goes with it but the noise; ``--method`` changes none of it.

    Attributes
    ----------
    pressure : ``(node,)`` in Pa, on the nodes ``fluid``. ``scalars`` are its probes and forces.
    velocity : ``(component, node)`` in m/s, NaN where unknown.
    inputs : the same by name, with the Reynolds stresses if there are any.
    effects : of every error source but the noise.
    figures, notes : findings, to be averaged over the frames, and warnings.
    """

    fluid: Flags
    pressure: Floats
    scalars: Floats
    velocity: Floats
    inputs: dict[str, Floats]
    effects: list[FrameEffect]
    discretisation: Discretisation
    outliers: int
    figures: dict[str, float]
    notes: list[tuple[str, Level]]


@dataclass(frozen=True)
class Outcome:
    """A frame's first block holds ``nominal``, and ``velocity_std`` if samples need not give it."""

    nominal: Nominal | None = None
    random: RandomPart | None = None
    samples: Samples | None = None
    velocity_std: Floats | None = None
    failure: str = ""


@dataclass(frozen=True)
class FrameWork:
    """The work of a run as numbered blocks, which any worker can compute in any order.

    Each of ``frames`` has one block per entry of ``parts``, the batches of samples that it
    evaluates. A frame's first block also computes its pressure and the errors beside the noise.
    ``widening`` is the curl check's factor on the noise's variance. Calling with a block's number
    returns its `Outcome`.
    """

    series: Series
    scalars: Scalars
    widening: float
    frames: range
    parts: list[range] = field(default_factory=lambda: [range(0)])

    @property
    def blocks(self) -> int:
        return len(self.frames) * len(self.parts)

    def __call__(self, block: int) -> Outcome:
        number, part = divmod(block, len(self.parts))
        series, settings, index = self.series, self.series.settings, self.frames[number]
        try:
            momentum = series.momentum(index)
        except UnusableFrame as cause:
            return Outcome(failure=str(cause))
        response = Response(momentum, series.means(index, momentum.offsets))
        tap, body = settings.tap_pressure(index), series.recording.body(index)
        solution = Solution.of(response, gas_of(settings), tap, self.scalars, body)
        nominal = None if part else self._nominal(index, response, solution)
        if settings.method != "mc":
            propagate = exact_part if settings.method == "exact" else linear_part
            return Outcome(nominal, propagate(series, index, solution))
        posterior = series.observation(index).posterior
        std = posterior.std() if isinstance(posterior, MeasuredVelocity) and not part else None
        samples = sample(series, index, solution, self.parts[part])
        return Outcome(nominal, samples=samples, velocity_std=std)

    def _nominal(self, index: int, response: Response, solution: Solution) -> Nominal:
        """The pressure of frame ``index``, and all of its errors but the noise."""
        series, settings, momentum = self.series, self.series.settings, solution.momentum
        observation, figures = series.observation(index), frame_figures(series, index)
        posterior, pilot = observation.posterior, series.sampling.pilot_size
        reference, timed = series.reference(index)
        means, errors = pilot_inputs(series, index, momentum, reference)
        found, others = vector_effects(series, index, solution, [*means], pilot)
        if momentum.stress is not None:
            eddies = fit_eddies(momentum, means, errors, settings.snapshots, settings.eddy_size)
            found.append(sampling_effect(eddies, solution, index))
            others.append(eddies.errors({at: index + at for at in means}, 0).taken(slice(pilot)))
            figures |= {"eddy_size_m": eddies.size, "independent_snapshots": eddies.snapshots}
        if isinstance(posterior, KrigedVelocity):
            found.append(smoothing_error(series, index, solution, self.widening))
        trial = Trial.of(response, reference, means, sum(others, errors))
        discretisation, effects = assess(series, solution, trial, self.widening, found)
        velocity, stress = np.where(posterior.known, posterior.mean, np.nan), momentum.stress
        stress = None if stress is None else np.where(posterior.known, stress, np.nan)
        given = series.recording.measurement.components | series.recording.measurement.stresses
        return Nominal(
            fluid=momentum.geometry.poisson.fluid,
            pressure=solution.pressure,
            scalars=solution.values,
            velocity=velocity,
            inputs={k: each for k, each in named(velocity, stress).items() if k in given},
            effects=effects,
            discretisation=discretisation,
            outliers=observation.outliers,
            figures=figures,
            notes=frame_notes(series, index, timed),
        )
