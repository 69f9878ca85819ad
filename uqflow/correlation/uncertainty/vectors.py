"""One pair's vectors at the nodes, with their errors. This is one block of work."""

from dataclasses import dataclass

import numpy as np

from uqflow.core.arrays import Array
from uqflow.correlation.grids.lattice import Lattice
from uqflow.correlation.refinement.passes import Refinement
from uqflow.correlation.search.passes import search
from uqflow.correlation.uncertainty import outliers
from uqflow.correlation.uncertainty.peak_locking import PeakLocking
from uqflow.correlation.uncertainty.smoothing import remoteness, smoothing_variance, split_by_sign

_MOST_PROBABILITY = 0.5


@dataclass(frozen=True)
class Vectors:
    """In px, ``(2, row, col)`` along columns and rows; the shares are ``(row, col)``.

    Attributes
    ----------
    displacement : NaN for an outlier, and on a body.
    noise, weak_signal, smoothing : the stds of the random error, of its part that is alike over
        widened windows, and of the unresolved flow.
    attenuation, peak_locking : signed errors: the weakening of what the windows barely resolve,
        and what is left of peak locking after its correction.
    structure : the displacement less the wide window's. It shows how long a smoothing error lasts.
    widening : how far weak signal has doubled the window, from 0 to 1.
    """

    displacement: Array
    noise: Array
    weak_signal: Array
    smoothing: Array
    attenuation: Array
    peak_locking: Array
    structure: Array
    outlier_probability: Array
    correlation: Array
    widening: Array
    second_peaks: int


@dataclass(frozen=True)
class PairAnalysis:
    """Maps a block's number to the `Vectors` of that one of ``pairs``, at the ``nodes``."""

    refinement: Refinement
    windows: tuple[int, ...]
    locking: PeakLocking
    nodes: Lattice
    pairs: range

    @property
    def body(self) -> Array:
        """True at the nodes that lie on the mask."""
        mask = self.refinement.preparation.measurement.mask
        if mask is None:
            return np.zeros(self.nodes.shape, bool)
        pixels = Lattice(0, 1, mask.shape)
        rows, columns = (pixels.between(self.nodes, axis)[0] for axis in (0, 1))
        corners = [mask[np.ix_(rows + j, columns + i)] != 0 for j, i in np.ndindex(2, 2)]
        return np.asarray(np.mean(corners, axis=0) >= 0.5)

    def __call__(self, block: int) -> Vectors:
        refinement, preparation = self.refinement, self.refinement.preparation
        cells, std = refinement.cells, refinement.std
        pair = preparation(self.pairs[block])
        predictor = search(pair, self.windows, preparation.device)
        found, sums = refinement(pair, predictor)

        def at_nodes(values: Array) -> Array:
            return cells.interpolated(values, self.nodes)

        matched = outliers.correlation_coefficient(sums, std)[0]
        remote = remoteness(found.precision, std)
        smoothing = at_nodes(smoothing_variance(found, matched, remote, std))
        structure = at_nodes(found.structure)
        attenuation, rest = split_by_sign(smoothing, structure, std * cells.step / self.nodes.step)
        chance, risk = outliers.chance_matches(refinement, sums, matched, remote, self.nodes)
        noise, wide_noise = at_nodes(found.noise), at_nodes(found.wide_noise)
        probability = outliers.outlier_probability(chance, noise + wide_noise + smoothing)

        displacement = cells.interpolated(found.displacement, self.nodes, cubic=True)
        bias, locking = self.locking.at(displacement)
        body = self.body
        present = np.where((probability <= _MOST_PROBABILITY) & ~body, np.float32(1), np.nan)
        return Vectors(
            displacement=present * (displacement - bias),
            noise=present * np.sqrt(noise),
            weak_signal=present * np.sqrt(wide_noise + risk),
            smoothing=present * np.sqrt(rest),
            attenuation=present * attenuation,
            peak_locking=present * locking,
            structure=present * structure,
            outlier_probability=np.where(body, np.nan, probability),
            correlation=np.where(body, np.nan, at_nodes(matched)),
            widening=present * at_nodes(found.widening.mean(axis=0)),
            second_peaks=int(predictor.second.sum()),
        )
