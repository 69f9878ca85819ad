"""The reconstruction's own error, which no propagation of noise can see.

The default reconstruction stands in for the object. It is scanned again, without noise, through
patterns of the same density, and the RMS error of those scans' scalars is the estimate. A regular,
one-sided or cut-off pattern is also tried in related forms, and the worst counts. Any other
reconstruction also carries its distance from the default one.

A reconstruction is simpler than its object, and so easier to recover. By how much shows when the
rescans are scanned in their turn: the estimate grows by the factor by which their error falls.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from uqflow.compute.blocks import Runner, block_rng
from uqflow.compute.device import Device
from uqflow.core.arrays import Array
from uqflow.mri.acquisition.patterns import is_structured, relatives, reshuffled
from uqflow.mri.acquisition.scan import Scan
from uqflow.mri.acquisition.sensitivities import estimate_maps
from uqflow.mri.flow.solved import Solved
from uqflow.mri.flow.velocity import Readout
from uqflow.mri.operators.arrays import SPACE, centring_phase, fft, moved
from uqflow.mri.operators.encoding import Encoding
from uqflow.mri.propagation.points import working_memory
from uqflow.mri.reconstruction.choice import reconstruct
from uqflow.mri.reconstruction.l1 import DEFAULT_WEIGHTS
from uqflow.mri.settings import MriSettings
from uqflow.uncertainty.measurand import BudgetLine

_RESCANS = 8
_SECOND_RESCANS = 4
_PURPOSE = 3


@dataclass(frozen=True)
class OwnError:
    """A standard uncertainty for each scalar. It is ``rough`` for a structured pattern."""

    covariance: Array
    phase: Array
    source: str
    dof: float = math.inf
    rough: bool = False

    @property
    def std(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    def without_maps(self) -> "OwnError":
        return replace(self, phase=np.zeros((0, 0)))

    def line(self, source: str, scalar: int, gain: float, unit: str) -> BudgetLine:
        return BudgetLine(source, "B", gain * float(self.std[scalar]), unit, dof=self.dof)


def own_error(nominal: Solved, settings: MriSettings, runner: Runner) -> OwnError | None:
    """None where there is no such error, no region, or no wish for it."""
    scan, made, readout = nominal.scan, nominal.reconstruction, nominal.readout
    full = scan.encoding.is_full
    if (full and made.name == "direct") or not settings.undersampling_error:
        return None
    stand_in = made.image
    usual = replace(made.weights, support=DEFAULT_WEIGHTS.support) == DEFAULT_WEIGHTS
    if full or not (made.name == "l1" and made.converged and usual):
        stand_in = runner.once("Reference image", partial(_default_image, scan))
    cause = ("Regularisation" if full else "Undersampling") + " (the reconstruction's own error)"
    distance, apart = _shift(readout, stand_in - made.image)
    if full:
        return OwnError(np.outer(distance, distance), apart**2, cause)
    sampled, rng = scan.encoding.sampled > 0, block_rng(*nominal.seed(settings, _PURPOSE))
    rough = is_structured(sampled)
    patterns = [reshuffled(sampled, rng) for _ in range(_RESCANS)] + rough * relatives(sampled)
    rescan = partial(_rescan, scan, stand_in, made.image, readout, patterns)
    memory = working_memory(stand_in.size, scan.encoding.coils, 16)
    rescans = list(runner.map("Undersampling error", rescan, len(patterns), memory))
    shifts, phases, first_errors, second_errors = map(np.array, zip(*rescans, strict=True))
    first, second = first_errors[1 : _SECOND_RESCANS + 1].sum(), second_errors.sum()
    growth = first / second if first > second > 0 else 1
    squares = (shifts - distance) ** 2 * growth
    variance = np.max([squares[:_RESCANS].mean(axis=0), *squares[_RESCANS:]], axis=0)
    return OwnError(
        np.diag(distance**2 + variance),
        apart**2 + growth * np.mean((phases - apart) ** 2, axis=0),
        cause,
        _RESCANS,
        rough,
    )


def share_between_frames(errors: list[OwnError]) -> list[OwnError]:
    """Each frame has its own rescans, so there is nothing to share."""
    return errors


def _default_image(scan: Scan) -> Array:
    return reconstruct(scan, MriSettings()).image


def _shift(readout: Readout, change: Array) -> tuple[Array, Array]:
    readout = moved(readout, Device(), np.complex128)
    flat = change.reshape(1, len(change), -1).astype(complex)
    phase = readout.fields(flat)[0]
    return readout.scalars(flat, phase)[0], phase[0]


def _seen_through(pattern: Array, coil_images: Array, scan: Scan) -> Array:
    """Scan and reconstruct images ``(coil, encoding, z, y, x)``, with sensitivities found anew."""
    kspace, maps = fft(coil_images) * pattern, None
    if len(kspace) > 1:
        centred = np.fft.fftshift(kspace * centring_phase(pattern.shape[1:]).conj(), SPACE)
        maps = estimate_maps(centred, np.fft.fftshift(pattern, SPACE))[0]
    encoding = Encoding.of(pattern, maps)
    samples = encoding.from_grid(kspace[None])[0]
    return _coil_images(_default_image(replace(scan, encoding=encoding, samples=samples)), maps)


def _coil_images(image: Array, maps: Array | None) -> Array:
    return image[None].astype(complex) if maps is None else image * maps


def _rescan(
    scan: Scan, stand_in: Array, image: Array, readout: Readout, patterns: list[Array], block: int
) -> tuple[Array, Array, float, float]:
    """The scalars of the stand-in seen through one pattern, less those of ``image``.

    Then the squared error of that picture, and of its own picture through the next pattern.
    """
    maps = scan.encoding.maps
    original = _coil_images(stand_in, maps)
    once = _seen_through(patterns[block], original, scan)
    twice = _seen_through(patterns[block + 1], once, scan) if block < _SECOND_RESCANS else once
    first, second = (float(np.sum(np.abs(error) ** 2)) for error in (once - original, twice - once))
    combined = once[0] if maps is None else np.sum(once * maps.conj(), axis=0)
    return *_shift(readout, combined - image), first, second
