"""The blocks of work: a frame's pressure and its uncertainty, or a share of its samples."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from uqflow.core.result import Level
from uqflow.fields.grid import Flags, Floats
from uqflow.piv.averaging.eddies import fit_eddies, sampling_effect
from uqflow.piv.posterior.velocity import KrigedVelocity, MeasuredVelocity
from uqflow.piv.pressure.scalars import Scalars
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.effect import Effect
from uqflow.piv.propagation.monte_carlo import Samples, sample
from uqflow.piv.propagation.random_part import RandomPart, exact_part, linear_part
from uqflow.piv.propagation.response import Errors
from uqflow.piv.propagation.smoothing_error import smoothing_error
from uqflow.piv.propagation.systematic import systematic_errors
from uqflow.piv.propagation.trial import Trial, pilot_inputs
from uqflow.piv.propagation.vector_check import VectorCheck
from uqflow.piv.propagation.whole_error import SAMPLING, OtherErrors, assess
from uqflow.piv.results.diagnostics import frame_figures, frame_notes
from uqflow.piv.vectors.recording import UnusableFrame


@dataclass(frozen=True)
class Nominal:
    """A frame's pressure and all that goes with it but the noise; ``--method`` changes none of it.

    ``pressure`` is ``(node,)`` in Pa on the nodes ``fluid``, and ``velocity`` is ``(component,
    node)`` in m/s. ``systematic_variance`` is that of the Type B terms, and ``others`` holds the
    estimated errors. ``scalar_…`` have one entry per scalar. ``figures`` are findings, to be
    averaged over the frames, and ``notes`` are warnings.
    """

    fluid: Flags
    pressure: Floats
    velocity: Floats
    others: OtherErrors
    systematic_variance: Floats
    scalar_values: Floats
    scalar_sensitivities: dict[str, Floats]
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
    Calling with a block's number returns its `Outcome`.
    """

    series: Series
    scalars: Scalars
    check: VectorCheck
    frames: range
    parts: list[range] = field(default_factory=lambda: [range(0)])

    @property
    def blocks(self) -> int:
        return len(self.frames) * len(self.parts)

    def __call__(self, block: int) -> Outcome:
        number, part = divmod(block, len(self.parts))
        series, index, scale = self.series, self.frames[number], self.check.noise_scale
        try:
            poisson = series.momentum(index).geometry.poisson
        except UnusableFrame as cause:
            return Outcome(failure=str(cause))
        weights, determined = self.scalars.weights(
            poisson, series.recording.grid, series.recording.body(index)
        )
        nominal = None if part else self._nominal(index, weights, determined)
        if series.settings.method != "mc":
            propagate = exact_part if series.settings.method == "exact" else linear_part
            return Outcome(nominal, propagate(series, index, weights).scaled(scale))
        posterior = series.observation(index).posterior
        std = posterior.std() if isinstance(posterior, MeasuredVelocity) and not part else None
        samples = sample(series, index, weights, self.parts[part], scale)
        return Outcome(nominal, samples=samples, velocity_std=std)

    def _nominal(self, index: int, weights: sparse.csr_array, determined: Flags) -> Nominal:
        """The pressure of frame ``index``, and all of its errors but the noise.

        ``weights``, ``(scalar, node)``, gives the probes and forces, and ``determined`` flags those
        that have a value in this frame.
        """
        series, settings = self.series, self.series.settings
        momentum, observation = series.momentum(index), series.observation(index)
        poisson, posterior = momentum.geometry.poisson, observation.posterior
        reference, timed = series.reference(index)
        scale = self.check.noise_scale
        means, errors = pilot_inputs(series, index, momentum, reference, scale=scale)
        further: dict[str, Effect] = {}
        figures = frame_figures(series, index)
        if momentum.stress is not None:
            eddies = fit_eddies(momentum, means, errors, settings.snapshots, settings.eddy_size)
            further[SAMPLING] = sampling_effect(eddies, momentum, means, weights)
            made = eddies.errors([*means], series.sampling.pilot_size, 0)
            errors = Errors(
                {at: errors.velocity[at] + made.velocity[at] for at in means}, made.stress
            )
            figures |= {"eddy_size_m": eddies.size, "independent_snapshots": eddies.snapshots}
        if isinstance(posterior, KrigedVelocity):
            further |= smoothing_error(series, index, weights, self.check.ratio)

        trial = Trial.of(momentum, reference, means, errors)
        measured = trial.pressure(trial.measured)[:, 0]
        pressure = measured + poisson.stated_pressure(settings.tap_pressure(index))
        ratio = self.check.ratio if settings.curl_check else None
        variance, fields = systematic_errors(settings, momentum, posterior.mean, measured)
        sensitivities = {key: weights @ sensitivity for key, sensitivity in fields.items()}
        if "magnification" in sensitivities:  # it scales a body's surface as well
            sensitivities["magnification"] += self.scalars.area_powers * (weights @ pressure)
        return Nominal(
            fluid=poisson.fluid,
            pressure=pressure,
            velocity=np.where(posterior.known, posterior.mean, np.nan),
            others=assess(trial, pressure, self.scalars, weights, ratio, further),
            systematic_variance=variance,
            scalar_values=np.where(determined, weights @ pressure, np.nan),
            scalar_sensitivities=sensitivities,
            outliers=observation.outliers,
            figures=figures,
            notes=frame_notes(series, index, timed),
        )
