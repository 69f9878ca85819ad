"""Choosing the fit's smoothness from the data: the spectrum under which they are most probable."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from uqflow.fields.grid import Floats
from uqflow.fields.tracks.basis import Basis, Kind
from uqflow.fields.tracks.fit import Prior, Samples, TileFit
from uqflow.fields.tracks.spectrum import Spectrum, shell_covariances, shell_wavenumbers
from uqflow.fields.tracks.tiles import Tile, Tiling

_TILES_TUNED = 3
# No value is taken to be better than this share of the field's RMS.
_FINEST = 1e-3
_SMOOTHNESS = (0.5, 30.0)
_LENGTH = (0.03, 5.0)  # in tiles' edges
# A mode whose signal is below this share of its noise is left out, which saves time.
_FAINTEST = 1e-4


def tune_prior(samples: Samples, tiling: Tiling, kind: Kind, robust: bool = True) -> Prior:
    """Find the spectrum and the noise that maximise the marginal likelihood of a few tiles.

    Outliers would pass for a rough field. So a first fit finds them, the prior is tuned without
    them, and both steps are done once more with the weights that the first pass has shown.
    """
    basis = Basis(tiling.edges, kind)
    shells, tiles = shell_covariances(basis), _representative(tiling, samples)
    sound = samples.trust > 0
    spread = float(np.mean((samples.value[sound] - samples.centre) ** 2))
    own = float(np.median(np.einsum("naa->n", samples.covariance))) / basis.components
    spread = max(spread, 1e-3 * own)
    spectrum = Spectrum(spread, float(np.prod(basis.edges)) ** (1 / 3) / 3, 2.0)
    prior = _prior(basis, shells, spectrum, own, own + 0.01 * spread, tiles)
    for _ in range(2):
        roots = prior.noise_roots(samples)
        fits = [TileFit(prior, tile, samples, roots, robust) for tile in tiles]
        evidence = [_Evidence.of(basis, fit, samples, roots) for fit in fits]
        spectrum, level = _most_probable(evidence, basis, shells, prior.spectrum, spread)
        seen = level * prior.noise_level * (own + prior.scatter)
        prior = _prior(basis, shells, spectrum, own, max(seen, _FINEST**2 * spread), tiles)
    return prior


def _representative(tiling: Tiling, samples: Samples) -> list[Tile]:
    """Well-filled tiles from calm to lively, by the variance of their values."""
    tiles = list(tiling.tiles(samples.position))
    full = [tile for tile in tiles if len(tile.rows) >= np.mean([len(t.rows) for t in tiles]) * 0.8]
    full.sort(key=lambda tile: np.var(samples.value[tile.rows], axis=0).sum())
    places = (np.arange(_TILES_TUNED) + 0.75) / _TILES_TUNED * len(full)
    return [full[place] for place in np.unique(places.astype(int))]


def _prior(
    basis: Basis, shells: Floats, spectrum: Spectrum, own: float, seen: float, tiles: list[Tile]
) -> Prior:
    """``own`` is the typical variance that the values state, and ``seen`` the one they show."""
    values, vectors = np.linalg.eigh(_covariance(basis, shells, spectrum))
    count = max(len(tile.rows) for tile in tiles)
    kept = values >= min(_FAINTEST * seen / count, values[-basis.components])
    modes = basis.span @ (vectors[:, kept] * np.sqrt(values[kept]))
    return Prior(basis, spectrum, modes, max(seen - own, 0), min(seen / own, 1))


def _covariance(basis: Basis, shells: Floats, spectrum: Spectrum) -> Floats:
    return np.tensordot(spectrum.in_shells(shell_wavenumbers(basis)), shells, 1)


@dataclass(frozen=True)
class _Evidence:
    """A tile's whitened values, reduced to ``values = design @ modes + noise``.

    ``rest`` is the sum of squares that no mode can explain, of ``freedom`` degrees of freedom.
    """

    design: Floats
    values: Floats
    rest: float
    freedom: float

    @classmethod
    def of(cls, basis: Basis, fit: TileFit, samples: Samples, roots: Floats) -> "_Evidence":
        rows, modes = fit.tile.rows, basis.span.shape[-1]
        whitener = np.linalg.inv(roots[rows]) * np.sqrt(fit.trust)[:, None, None]
        values = (samples.value[rows] - samples.centre)[..., None]
        both = whitener @ np.concatenate([(fit.terms @ basis.span).swapaxes(0, 1), values], axis=2)
        reduced = np.asarray(np.linalg.qr(both[fit.trust > 0.01].reshape(-1, modes + 1), mode="r"))
        freedom = max(basis.components * fit.trust.sum() - modes, 0)
        rest = np.sum(reduced[modes:, -1] ** 2) * (freedom > 0)
        return cls(reduced[:modes, :-1], reduced[:modes, -1], float(rest), freedom)

    def cost(self, covariance: Floats, level: float) -> tuple[float, Floats, float]:
        """−2 log(likelihood), and its derivatives by the modes' covariance and by log(level)."""
        total = self.design @ covariance @ self.design.T
        total[np.diag_indices(len(total))] += level + 1e-13 * total.trace()
        root = linalg.lapack.dtrtri(np.linalg.cholesky(total), lower=1)[0]
        white, seen = root @ self.values, root @ self.design
        pull = seen.T @ white
        cost = white @ white - 2 * np.log(root.diagonal()).sum()
        cost += self.rest / level + self.freedom * np.log(level)
        by_level = level * (np.sum(root**2) - np.sum((root.T @ white) ** 2))
        by_level += self.freedom - self.rest / level
        return float(cost), seen.T @ seen - np.outer(pull, pull), float(by_level)


def _most_probable(
    evidence: list[_Evidence], basis: Basis, shells: Floats, start: Spectrum, spread: float
) -> tuple[Spectrum, float]:
    """The spectrum, and the factor on the noise's variance. The search is in their logarithms."""
    wavenumbers, edge = shell_wavenumbers(basis), float(np.prod(basis.edges)) ** (1 / 3)
    count = sum(len(each.values) for each in evidence)

    def in_shells(x: Floats) -> Floats:
        return Spectrum(*np.exp(x[:3])).in_shells(wavenumbers)

    def cost(x: Floats) -> tuple[float, Floats]:
        covariance = np.tensordot(in_shells(x), shells, 1)
        parts = [each.cost(covariance, np.exp(x[3])) for each in evidence]
        total, by_covariance, by_level = (sum(part) for part in zip(*parts, strict=True))
        steps = 1e-5 * np.eye(4)[:3]
        slopes = np.array([in_shells(x + step) - in_shells(x - step) for step in steps]) / 2e-5
        by_spectrum = slopes @ np.tensordot(shells, by_covariance, 2)
        return total / count, np.append(by_spectrum, by_level) / count

    # The lower bound keeps a field that is lost in the noise from being declared exactly zero.
    limits = [(1e-3 * spread, 1e2 * spread), edge * np.array(_LENGTH), _SMOOTHNESS, (1e-6, 1e3)]
    guess = np.log([start.variance, start.length, start.smoothness, 1.0])
    options = {"maxfun": 30, "ftol": 1e-3, "gtol": 3e-3}
    best = optimize.minimize(cost, guess, jac=True, bounds=np.log(limits), options=options).x
    variance, length, smoothness, level = np.exp(best).tolist()
    return Spectrum(variance, length, smoothness), level
