"""The scan's own errors, sent through the computation of the pressure."""

import math
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from uqflow.compute.blocks import Runner, block_rng
from uqflow.fields.grid import Floats
from uqflow.piv.chain.gauges import Gauges
from uqflow.piv.chain.solution import Error, Line
from uqflow.piv.chain.vessel.momentum import Momentum
from uqflow.piv.chain.vessel.noise import RandomField, error_of_unknown_shape, receiver_noise
from uqflow.piv.chain.vessel.voxels import Voxels

NOISE = "Receiver noise"
REST = "Other errors in the scan's velocity_std"

NOISY_COPIES = 6
BYTES_PER_VALUE = 250  # for each voxel, frame and draw
# The number of draws falls from the most to the fewest as voxels × frames × draws passes this.
_AFFORDABLE, _MOST_DRAWS, _FEWEST_DRAWS = 2_000_000, 400, 48
_VALUES_PER_BLOCK = 200_000
_DRAWS_OF_REST = 24
# An error that is known from examples is given these degrees of freedom at least, as in mri-ut.
_FEW_EXAMPLES = 8
# Velocity variance that no named error explains gets its own line above this share of the whole.
_NOTABLE_REST = 0.2
# A few examples show their error's variance only roughly, so they may explain this many times it.
_LEEWAY = 2.0


@dataclass(frozen=True)
class Propagation:
    """Sends errors of the velocity through the whole, nonlinear computation of the pressure.

    An error e gives p(u + e) − p(u), so the bias that squaring gives noise is part of it.
    ``velocity`` is u, ``(component, node, frame)`` in m/s, and ``pressure`` is p(u), ``(node,
    frame, 1)`` in Pa.
    """

    momentum: Momentum
    gauges: Gauges
    velocity: Floats
    pressure: Floats

    @property
    def affordable_draws(self) -> int:
        return int(np.clip(_AFFORDABLE // self.pressure.size, _FEWEST_DRAWS, _MOST_DRAWS))

    @property
    def draws_per_block(self) -> int:
        return max(1, _VALUES_PER_BLOCK // self.pressure.size)

    def of_examples(self, examples: Floats) -> Error:
        """The effect of errors ``(component, node, frame or 1, draw)``, in m/s."""
        step = self.draws_per_block
        parts = (examples[..., at : at + step] for at in range(0, examples.shape[-1], step))
        changes = (self.momentum(self.velocity[..., None] + part) - self.pressure for part in parts)
        return reduce(Error.joined, (Error.of(change, self.gauges) for change in changes))

    def of_random(
        self, field: RandomField, draws: int, runner: Runner, stage: str, key: tuple[int, int]
    ) -> Error:
        """The effect of ``draws`` draws of ``field``, in blocks that are seeded by ``key``."""
        step = self.draws_per_block
        work = partial(_random_block, self, field, draws, key)
        memory = BYTES_PER_VALUE * step * self.pressure.size
        return runner.reduce(stage, work, math.ceil(draws / step), Error.joined, memory)


def scan_errors(
    voxels: Voxels, propagation: Propagation, draws: int, seed: int, runner: Runner
) -> tuple[dict[str, Error], list[Line], Floats]:
    """What each error of the scan does to the pressure.

    The noise is drawn ``draws`` times. Each other error that the scan has examples of gets its own
    line. What is then left of ``velocity_std``, if it is notable, is an error of unknown shape.

    Returns the errors by name, their lines of the budget, and a few examples of their sum,
    ``(component, node, frame, NOISY_COPIES)`` in m/s, for the estimates of resolution.
    """
    scan, momentum = voxels.scan, propagation.momentum
    noise = receiver_noise(voxels, momentum.domain)
    errors = {NOISE: propagation.of_random(noise, draws, runner, NOISE, (seed, 0))}
    lines, summed = [Line.named(NOISE, draws, True)], noise.draw(NOISY_COPIES, block_rng(seed, 2))
    whole = voxels.vectors(scan.velocity_std) ** 2
    if scan.blur_std is not None:
        whole -= voxels.vectors(scan.blur_std) ** 2
    rest = whole - noise.std**2
    for name, stored in scan.error_examples.items():
        examples = voxels.examples(stored)
        if is_noise := "noise" in name.lower():
            examples = _shuffled(examples, scan.frames, block_rng(seed, 3))
        else:
            rest -= _LEEWAY * np.mean(examples**2, axis=-1)
        summed += examples[..., np.arange(NOISY_COPIES) % examples.shape[-1]]
        errors[name] = _steadied(propagation.of_examples(examples))
        lines.append(Line.named(name, max(examples.shape[-1], _FEW_EXAMPLES), is_noise))
    of_venc = [line.standard_uncertainty for kind, line in scan.origin.scales if kind == "velocity"]
    rest -= np.sum(np.square(of_venc)) * propagation.velocity**2
    if rest[:, momentum.core].sum() > _NOTABLE_REST * whole[:, momentum.core].sum():
        field = error_of_unknown_shape(momentum.domain, np.sqrt(np.maximum(rest, 0)))
        errors[REST] = propagation.of_random(field, _DRAWS_OF_REST, runner, REST, (seed, 1))
        lines.append(Line.named(REST, _DRAWS_OF_REST))
    return errors, lines, summed


def _random_block(
    propagation: Propagation, field: RandomField, draws: int, key: tuple[int, int], block: int
) -> Error:
    step = propagation.draws_per_block
    count = min(step, draws - block * step)
    return propagation.of_examples(field.draw(count, block_rng(*key, block)))


def _shuffled(examples: Floats, frames: int, rng: np.random.Generator) -> Floats:
    """Examples ``(component, node, 1, draw)`` mixed anew for each frame, to be independent."""
    count = examples.shape[-1]
    mixing = rng.standard_normal((count, frames, count)) / np.sqrt(count)
    return np.tensordot(examples[:, :, 0], mixing, 1)


def _steadied(error: Error) -> Error:
    """One or two examples say little about their own frame, so other frames' count as much."""
    frames, _, count = error.draws.shape
    if 2 * count >= _FEW_EXAMPLES or frames == 1:
        return error
    others = [np.roll(error.draws, shift, axis=0) for shift in range(frames)]
    draws = np.concatenate([error.draws] * frames + others, axis=-1)
    return Error((error.variance + error.variance.mean(axis=0)) / 2, draws)
