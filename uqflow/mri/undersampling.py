"""The reconstruction's own error, which no propagation of noise can see.

The default reconstruction stands in for the object. It is scanned again, without noise, through
patterns of the same density, and the RMS error of those scans' scalars is the estimate. Any other
reconstruction also carries its distance from the default one.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from uqflow.compute.blocks import Runner, block_rng
from uqflow.compute.device import Device
from uqflow.core.arrays import Array
from uqflow.mri.arrays import moved
from uqflow.mri.encoding import Encoding
from uqflow.mri.l1 import DEFAULT_WEIGHTS
from uqflow.mri.nominal import Nominal
from uqflow.mri.propagation import working_memory
from uqflow.mri.reconstruction import reconstruct
from uqflow.mri.scan import Scan
from uqflow.mri.settings import MriSettings
from uqflow.mri.velocity import Readout

_RESCANS = 4
_PURPOSE = 3
_LEAST_SHELL = 8


def own_error(nominal: Nominal, settings: MriSettings, runner: Runner) -> Array | None:
    """A standard uncertainty for each scalar; None where there is no such error, or no region."""
    scan, made = nominal.scan, nominal.reconstruction
    exact = made.name == "direct" and scan.encoding.is_full
    if exact or not (settings.undersampling_error and nominal.regions):
        return None
    stand_in = made.image
    is_default = made.name == "l1" and made.converged and not scan.encoding.is_full
    if not (
        is_default and replace(made.weights, support=DEFAULT_WEIGHTS.support) == DEFAULT_WEIGHTS
    ):
        (stand_in,) = runner.map("Reference image", partial(_default_image, scan), 1)
    variance = _shift(nominal.readout, stand_in - made.image) ** 2
    if not scan.encoding.is_full:
        rescan = _Rescan(
            scan, stand_in, made.image, nominal.readout, nominal.seed(settings, _PURPOSE)
        )
        memory = working_memory(stand_in.size, scan.encoding.coils, 16)
        errors = list(runner.map("Undersampling error", rescan, _RESCANS, memory))
        variance += np.mean(np.square(errors), axis=0)
    return np.sqrt(variance)


def _default_image(scan: Scan, block: int = 0) -> Array:
    return reconstruct(scan, MriSettings()).image


def _shift(readout: Readout, change: Array) -> Array:
    readout = moved(readout, Device(), np.complex128)
    flat = change.reshape(1, len(change), -1).astype(complex)
    return readout.scalars(flat, readout.fields(flat)[0])[0]


@dataclass(frozen=True)
class _Rescan:
    scan: Scan
    stand_in: Array
    image: Array
    readout: Readout
    seed: tuple[int, ...]

    def __call__(self, block: int) -> Array:
        pattern = reshuffled(self.scan.encoding.sampled > 0, block_rng(*self.seed, block))
        encoding = Encoding.of(pattern, self.scan.encoding.maps)
        samples = encoding.forward(self.stand_in[None].astype(complex))[0]
        again = _default_image(replace(self.scan, encoding=encoding, samples=samples))
        return _shift(self.readout, again - self.image) - _shift(
            self.readout, self.stand_in - self.image
        )


def reshuffled(sampled: Array, rng: np.random.Generator) -> Array:
    """A pattern ``(encoding, kz, ky, kx)`` shuffled within thin shells of k-space.

    An axis that the pattern only repeats along, such as the readout, stays as it is.
    """
    profile = np.ones((1, 1, 1, 1), bool)
    for axis in (3, 1, 2):
        across = np.asarray(sampled.any(axis, keepdims=True))
        along = sampled.any(tuple({0, 1, 2, 3} - {axis}), keepdims=True)
        if (sampled == across & along).all() and not across.all():
            sampled, profile = across, profile & along
    radius = np.ravel(sum(np.ix_(*(np.fft.fftfreq(n) ** 2 for n in sampled.shape[1:]))))
    outwards = np.argsort(radius, kind="stable")
    shell = np.arange(radius.size) // max(_LEAST_SHELL, int(radius.size**0.5 / 2))
    # The complete centre is what every pattern has in common.
    flat = sampled.reshape(len(sampled), -1)
    centre = np.logical_and.accumulate(flat[:, outwards].all(axis=0))
    source = np.empty_like(outwards)
    source[outwards] = outwards[np.lexsort((rng.random(radius.size) - centre, shell))]
    return flat[:, source].reshape(sampled.shape) & profile
