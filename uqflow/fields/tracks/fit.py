"""The most probable field in one tile, given its particles' values: a Gaussian-process fit.

It is robust against ghosts and wrong links, and it measures the tile's own levels of signal and
noise, for a flow is seldom alike everywhere. Once those are settled the fit is linear in the
values, so realisations of an error can be sent through it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, spatial

from uqflow.fields.grid import Flags, Floats, Indices
from uqflow.fields.tracks.basis import TERMS, Basis
from uqflow.fields.tracks.spectrum import Spectrum
from uqflow.fields.tracks.tiles import Tile

_NEIGHBOURS = 12
# A squared misfit of three components beyond this (p = 0.1%) is trusted less and less.
_OUTLYING = 16.0
_MEDIAN_MISFIT = 2.37  # of χ² with three degrees of freedom
# In the test against its neighbours, a value may lie this many of their own deviations off.
_GROSS = 6.0
# The recording's levels of signal and noise count as this many degrees of freedom in each tile's.
_BORROWED = 12.0
_MOST_ROUNDS = 6
# The fits take nearly all the time, and single precision halves it. The normal equations' diagonal
# is raised by this share, which outweighs their rounding errors.
_SINGLE, _ROUNDING = np.float32, 2e-5
_FEW = 8  # realisations that suffice for a mean over a whole tile
_LEAST_NOISE = 0.1  # share of the misfit that is always put down to noise


@dataclass(frozen=True)
class Samples:
    """Values at scattered points.

    ``position`` is ``(n, 3)``, ``value`` ``(n, component)`` and ``covariance`` ``(n, component,
    component)``. ``trust`` ``(n,)`` is 1 for a sound value and 0 for one to be left out.
    """

    position: Floats
    value: Floats
    covariance: Floats
    trust: Floats

    @classmethod
    def screened(cls, position: Floats, value: Floats, covariance: Floats) -> "Samples":
        """Without trust in `gross_outliers`. The fit finds the subtler ones."""
        sound = ~gross_outliers(position, value, covariance)
        return cls(position, value, covariance, sound.astype(float))

    @cached_property
    def centre(self) -> Floats:
        """The median value ``(component,)``, from which the fit departs."""
        return np.asarray(np.median(self.value, axis=0))


def gross_outliers(position: Floats, value: Floats, covariance: Floats) -> Flags:
    """Flags ``(n,)`` of the values that fail Westerweel and Scarano's normalised median test.

    A value fails if it is further from the median of its eleven nearest neighbours than six times
    their own median distance from it, plus its noise. The shapes are those of `Samples`.
    """
    near = value[_neighbours(position)[:, 1:]]
    median = np.median(near, axis=1)
    scatter = np.median(np.linalg.norm(near - median[:, None], axis=2), axis=1)
    noise = np.sqrt(np.einsum("naa->n", covariance))
    allowed = _GROSS * (np.maximum(scatter, np.median(scatter)) + noise)
    return np.asarray(np.linalg.norm(value - median, axis=1) > allowed)


def _neighbours(position: Floats) -> Indices:
    """``(n, k)``: each point itself, and then those nearest to it."""
    ranks = list(range(1, min(_NEIGHBOURS, len(position)) + 1))
    return np.asarray(spatial.KDTree(position).query(position, ranks)[1])


@dataclass(frozen=True)
class Prior:
    """What all tiles share.

    Attributes
    ----------
    modes : ``(component, term, mode)``; the field is these times independent, standard normal
        numbers.
    scatter : a variance added to every value's own, for what the basis cannot follow and for
        noise that was understated.
    noise_level : the variance that is seen, over that sum.
    """

    basis: Basis
    spectrum: Spectrum
    modes: Floats
    scatter: float
    noise_level: float

    def noise_roots(self, samples: Samples) -> Floats:
        """``(n, component, component)``: the Cholesky factors of the values' covariances."""
        extra = self.scatter * np.eye(self.basis.components)
        return np.linalg.cholesky(self.noise_level * (samples.covariance + extra))


def _inverse_root(matrix: Floats) -> Floats:
    """L⁻¹, where the symmetric ``matrix`` is LLᵀ. The matrix is overwritten."""
    root, failed = linalg.lapack.spotrf(matrix.T, lower=1, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError("a tile's normal equations are not positive definite")
    return np.asarray(linalg.lapack.strtri(root, lower=1, overwrite_c=1)[0])


class TileFit:
    """The fit in one tile. ``roots`` are the `Prior.noise_roots` of all samples.

    Attributes
    ----------
    trust : ``(row,)``, the weight that each of the tile's particles ended with.
    noise, signal : the tile's variances over the recording's.
    hidden : ``(row,)``, the share of a value's variance that the fit follows, and so hides from its
        residual (its leverage).
    """

    def __init__(
        self, prior: Prior, tile: Tile, samples: Samples, roots: Floats, robust: bool = True
    ) -> None:
        self.tile, self._centre, self._modes = tile, samples.centre, prior.modes.astype(_SINGLE)
        self.terms = prior.basis.at(tile.unit).astype(_SINGLE)
        self._whitener = np.linalg.inv(roots[tile.rows]).astype(_SINGLE)
        components, _, modes = self._modes.shape
        at_particles = self.terms @ self._modes.swapaxes(0, 1).reshape(TERMS, -1)
        self._design = self._whitener @ at_particles.reshape(-1, components, modes)
        self._value = samples.value[tile.rows] - samples.centre
        self._given = self.trust = samples.trust[tile.rows]
        self.noise = self.signal = 1.0
        self._settle(robust and len(tile.rows) > _NEIGHBOURS)

    def _settle(self, robust: bool) -> None:
        """Alternate between the fit, and the weights and levels that its residuals call for."""
        design, (count, components, modes) = self._design, self._design.shape
        flat, values = design.reshape(-1, modes), self._whitened(self._value[..., None])
        gram, near = flat.T @ flat, _neighbours(self.tile.unit) if robust else None
        for done in range(1, _MOST_ROUNDS + 1):
            doubted = self.trust < 1
            lost = design[doubted] * np.sqrt(1 - self.trust[doubted, None, None]).astype(_SINGLE)
            precision = gram - lost.reshape(-1, modes).T @ lost.reshape(-1, modes)
            ridge = self.noise / self.signal
            precision[np.diag_indices(modes)] += ridge + _ROUNDING * gram.diagonal()
            self._root = _inverse_root(precision)
            weights = self._solve(values)[:, 0]
            freedom = max(modes - ridge * float(np.vdot(self._root.T, self._root.T)), 0)
            if done == 1:  # the fit bends towards each value, which hides part of its error
                pull = linalg.blas.strmm(1, self._root, flat.T, lower=1).T
                pull = pull.reshape(count, components * modes)
                self.hidden = np.minimum(
                    self.trust * np.einsum("ni,ni->n", pull, pull) / components, 0.9
                )
            left = values[..., 0] - (flat @ weights).reshape(count, components)
            misfit = np.sum(left**2, axis=1) / (1 - self.hidden)
            trust = self._given
            if near is not None:
                # A whole neighbourhood that misfits is a feature of the flow, not a set of ghosts.
                usual = np.maximum(np.median(misfit[near], axis=1), np.median(misfit))
                limit = _OUTLYING * usual / _MEDIAN_MISFIT + 1e-300
                trust = trust * np.minimum(limit / (misfit + 1e-300), 1) ** 2
            noise = (trust @ misfit + _BORROWED) / (components * trust.sum() + _BORROWED)
            signal = (weights @ weights + _BORROWED) / (freedom + _BORROWED)
            change = abs(np.log(noise / signal * self.signal / self.noise))
            settled = change < 0.7 and np.abs(trust - self.trust).max(initial=0) < 0.3
            self.noise, self.signal = float(noise), float(signal)
            if settled or done == _MOST_ROUNDS:
                break
            self.trust = trust
        self._unevenness = np.ones(count)
        if near is not None:
            local = np.mean((trust * misfit)[near], axis=1) / (np.mean(trust[near], axis=1) + 1e-9)
            self._unevenness = local / (components * noise)

    def _whitened(self, values: Floats) -> Floats:
        return np.asarray(self._whitener @ values.astype(_SINGLE, copy=False))

    def _solve(self, whitened: Floats) -> Floats:
        """The modes' weights ``(mode, batch)`` for whitened values ``(row, component, batch)``."""
        weighted = (whitened * self.trust.astype(_SINGLE)[:, None, None]).reshape(
            -1, whitened.shape[-1]
        )
        pulled = self._design.reshape(-1, self._design.shape[-1]).T @ weighted
        return np.asarray(self._root.T @ (self._root @ pulled))

    def smooth(self, values: Floats) -> Floats:
        """Coefficients ``(component, term, batch)`` for values ``(row, component, batch)``."""
        return self._modes @ self._solve(self._whitened(values))

    def at_particles(self, coefficients: Floats) -> Floats:
        """The inverse in kind of `smooth`: a field's values at the tile's particles."""
        return (self.terms @ coefficients).swapaxes(0, 1)

    @cached_property
    def field(self) -> Floats:
        """The fit to the samples, as coefficients ``(component, term, 1)``."""
        constant = np.outer(self._centre, np.arange(TERMS) == 0)
        return self.smooth(self._value[..., None]) + constant[..., None]

    @property
    def residual(self) -> Floats:
        """``(row, component)``: the values less the fit, enlarged to make up for `hidden`."""
        left = self._value + self._centre - self.at_particles(self.field)[..., 0]
        return np.asarray(left / np.sqrt(1 - self.hidden)[:, None])

    def unresolved(self, waves: Floats) -> tuple[Floats, float, float]:
        """Fit random fields with the prior's spectrum, to see what the fit misses.

        ``waves`` is ``(n, component, realisation)`` at all samples. Returns the fits' coefficients,
        a scale, and a share. The error of what the fit cannot resolve is that scale times (the fits
        less the waves themselves). What the fit leaves of the waves looks like noise, and explains
        that share of the tile's misfit; the scale is held down so that it explains no more than
        all.
        """
        waves = waves[self.tile.rows]
        fitted = self.smooth(waves)
        left = self._whitener @ (waves[..., :_FEW] - self.at_particles(fitted[..., :_FEW]))
        left = np.mean(left**2, axis=(1, 2)) / (1 - self.hidden)
        per_signal = float(self.trust @ left / (self.trust.sum() + 1e-9)) / self.noise
        signal = min(self.signal, 1 / (per_signal + 1e-300))
        return fitted, float(np.sqrt(signal)), signal * per_signal

    def of_noise(self, white: Floats, explained: float) -> Floats:
        """The coefficients of fits to noise as large as the misfit that is not ``explained``.

        ``white`` is standard normal, ``(n, component, realisation)`` at all samples. It is made
        larger where a neighbourhood misfits more than the rest of the tile.
        """
        variance = max(1 - explained, _LEAST_NOISE) * self.noise * self._unevenness
        scaled = white[self.tile.rows] * np.sqrt(variance)[:, None, None]
        return self._modes @ self._solve(scaled.astype(_SINGLE))
