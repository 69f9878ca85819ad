"""The scan's error sources, sent through the computation of the pressure."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from uqflow.compute.blocks import Runner
from uqflow.fields.grid import Floats
from uqflow.fields.node_errors import MOST_STORED
from uqflow.piv.chain.vessel.lumen_pressure import LumenPressure
from uqflow.piv.chain.vessel.voxels import Voxels
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.field_error import FieldError
from uqflow.uncertainty.uncertain import Uncertain

NOISY_COPIES = 6
BYTES_PER_VALUE = 250  # for each voxel, frame and realisation of a block
# The noise's realisations fall from the most to the fewest as voxels × frames × those pass this.
_AFFORDABLE, _MOST_SAMPLES, _FEWEST_SAMPLES = 2_000_000, 200, 48
_SAMPLES_OF_OTHERS = 16
_VALUES_PER_BLOCK = 200_000
_FRAMES_POOLED = 8
# A voxel's partial volume is a bias with the shape of the wall, and no random field. Its effect on
# the pressure is estimated from the pressure itself, in `resolution`.
_VELOCITY_ONLY = "partial_volume"


def affordable_samples(values: int) -> int:
    """The default number of realisations of the noise, for so many voxels times frames."""
    return int(np.clip(_AFFORDABLE // values, _FEWEST_SAMPLES, _MOST_SAMPLES))


def noisy_copies(voxels: Voxels, velocity: Floats, seed: int) -> Floats:
    """The velocity, and then `NOISY_COPIES` of it with the scan's random errors added again."""
    copies = np.repeat(velocity, 1 + NOISY_COPIES, axis=-1)
    for error in voxels.scan.errors:
        if error.source.key != _VELOCITY_ONLY and error.source.input_std is None:
            copies[..., 1:] += voxels.realisations(error, range(NOISY_COPIES), seed)
    return copies


@dataclass(frozen=True)
class Propagation:
    """Sends errors of the velocity through the whole, nonlinear computation of the pressure.

    An error e gives p(u + e) − p(u), so the bias that squaring gives noise is part of it.
    ``velocity`` is u and ``cleaned`` its divergence-free part, both ``(component, node, frame, 1)``
    in m/s. ``pressure`` is p(u), ``(node, frame, 1)`` in Pa. The noise gets ``samples``
    realisations.
    """

    method: LumenPressure
    voxels: Voxels
    velocity: Floats
    cleaned: Floats
    pressure: Floats
    samples: int
    seed: int

    def __call__(self, runner: Runner) -> tuple[Uncertain, Uncertain]:
        """The pressure ``(frame, node)`` and the cleaned velocity ``(frame, component, node)``."""
        pressure, velocity = Uncertain(self.pressure[..., 0].T), Uncertain(_turned(self.cleaned)[0])
        # Random parts of one source, such as the noise of voxels and of a fit, are sent as a sum.
        parts: dict[object, list[FieldError]] = {}
        for number, error in enumerate(self.voxels.scan.errors):
            source, is_random = (
                error.source,
                error.form.count(self.voxels.scan, error.source) is None,
            )
            parts.setdefault((source.key, source.over_frames) if is_random else number, []).append(
                error
            )
        for errors in parts.values():
            if errors[0].source.key == _VELOCITY_ONLY:
                velocity = velocity.including(*map(self._as_measured, errors))
                continue
            of_pressure, of_velocity = self._effects(errors, runner)
            pressure, velocity = pressure.including(of_pressure), velocity.including(of_velocity)
        return pressure, velocity

    @property
    def _step(self) -> int:
        return max(1, _VALUES_PER_BLOCK // self.pressure.size)

    def _as_measured(self, error: FieldError) -> Effect:
        made = self.voxels.realisations(error, range(_SAMPLES_OF_OTHERS // 2), self.seed)
        return Effect(error.source, self.voxels.variance(error), _turned(made), made.shape[-1])

    def _effects(self, errors: list[FieldError], runner: Runner) -> tuple[Effect, Effect]:
        """On the pressure and on the velocity. The latter keeps `MOST_STORED` realisations."""
        source = errors[0].source
        stored = errors[0].form.count(self.voxels.scan, source)
        others = min(self.samples, _SAMPLES_OF_OTHERS)
        count = stored or (self.samples if source.key == "noise" else others)
        work, blocks = partial(self._block, errors, count), math.ceil(count / self._step)
        memory = BYTES_PER_VALUE * self._step * self.pressure.size
        pressures, velocities, squares = [], [], np.zeros(())
        for of_pressure, of_velocity, summed in runner.map(source.label, work, blocks, memory):
            pressures.append(of_pressure)
            velocities.append(of_velocity)
            squares = squares + summed
        # One realisation is a known offset. Several were drawn at random, here or by the scan.
        exact = stored == 1 or source.input_std is not None
        pressure = Effect.of(source, np.concatenate(pressures), sampled=not exact)
        velocity = Effect(source, squares / count, np.concatenate(velocities), pressure.samples)
        if source.key == "reconstruction" and 2 * count < _FRAMES_POOLED:
            return _pooled_over_frames(pressure), _pooled_over_frames(velocity)
        return pressure, velocity

    def _block(
        self, errors: list[FieldError], count: int, block: int
    ) -> tuple[Floats, Floats, Floats]:
        """The pressure's errors, those of the velocity that are kept, and the sum of the squares of
        all the velocity's. Realisations come first, and then the frames."""
        numbers = range(count)[block * self._step : (block + 1) * self._step]
        made = (self.voxels.realisations(error, numbers, self.seed) for error in errors)
        cleaned = self.method.cleaned(sum(made, self.velocity))
        pressure = (self.method.of_cleaned(cleaned) - self.pressure).T.astype(np.float32)
        velocity = _turned(cleaned - self.cleaned).astype(np.float32)
        squares = np.einsum("r...,r...->...", velocity, velocity)
        return pressure, velocity[: max(MOST_STORED - numbers.start, 0)].copy(), squares


def _turned(vectors: Floats) -> Floats:
    """From ``(component, node, frame, realisation)`` to ``(realisation, frame, component,
    node)``."""
    return vectors.transpose(3, 2, 0, 1)


def _pooled_over_frames(effect: Effect) -> Effect:
    """Each frame is sampled alike, so where it has only one or two realisations of the
    reconstruction's error, those of other frames count as much as its own."""
    own, frames = effect.errors, effect.errors.shape[1]
    shifts = np.unique(np.linspace(0, frames, _FRAMES_POOLED, endpoint=False).astype(int))[1:]
    if not len(shifts):
        return replace(effect, samples=max(len(own), 2))
    others = [np.roll(own, shift, axis=1) / math.sqrt(len(shifts)) for shift in shifts]
    modes = np.concatenate([own, *others]) / math.sqrt(2 * len(own))
    return replace(Effect.of_modes(effect.source, modes), samples=len(modes))
