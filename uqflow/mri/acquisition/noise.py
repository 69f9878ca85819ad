"""The receiver's noise: its covariance between coils, and how to whiten it.

Estimating it from repetitions or from a noise scan is the paper's step U1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.mri.measurement import Measurement
from uqflow.mri.operators.arrays import namespace, power

_DISAGREEMENT = 1.25
"""Two noise levels that differ by more than this factor, beyond chance, are warned of."""
_CENTRE_SHARE = 0.02
"""Drift between repetitions is looked for in this share of the samples, the strongest."""
_AMPLE_PER_COIL = 100
"""A noise source with fewer samples per coil than this gives way to a longer one."""


@dataclass(frozen=True)
class Noise:
    """The noise of one sample of one repetition.

    ``covariance`` is ``(2 coil, 2 coil)``, of all real parts followed by all imaginary parts.
    ``count`` is the number of complex samples per coil behind it; infinite if it was stated.
    """

    source: str
    covariance: Array
    count: float = math.inf
    warnings: tuple[str, ...] = ()

    @classmethod
    def stated(cls, std: float, coils: int) -> Self:
        doubt = (
            "One stated noise level takes the coils to be independent and equally noisy. Real "
            "coils are correlated, and the stds can then be 25% too small; give a noise scan or "
            "repetitions."
        )
        return cls("stated", std**2 * np.eye(2 * coils), warnings=(doubt,) * (coils > 1))

    @classmethod
    def from_residuals(cls, source: str, residuals: Array, count: int) -> Self:
        """Estimate the covariance from zero-mean complex noise ``(coil, n)``.

        ``count`` is the number of independent samples per coil: n, less the means that were
        subtracted. Too few samples, or a coil without noise, raise an `InputError`.
        """
        coils = len(residuals)
        if count < 2 * coils + 2:
            raise InputError(
                f"The noise ({source}) has {count} samples, too few for {coils} coils; give a "
                "longer noise scan, or --noise-std."
            )
        parts = np.concatenate([residuals.real, residuals.imag], dtype=float)
        noise = cls(source, parts @ parts.T / count, count)
        spectrum = np.linalg.eigvalsh(noise.coil_covariance)
        if spectrum[0] <= 1e-10 * spectrum[-1]:
            raise InputError(
                f"The noise ({source}) is zero in a coil or a combination of coils; remove dead or "
                "copied coils and repetitions, or give --noise-std."
            )
        return noise

    @property
    def coils(self) -> int:
        return len(self.covariance) // 2

    @property
    def std(self) -> float:
        """Of one real part, as the RMS over parts and coils."""
        return math.sqrt(np.diag(self.covariance).mean())

    @property
    def part_stds(self) -> Array:
        """σ_Re and σ_Im, as ``(2, coil)``."""
        return np.sqrt(np.diag(self.covariance)).reshape(2, -1)

    @property
    def dof(self) -> float:
        """The degrees of freedom of a variance that is scaled by this estimate."""
        return 2 * (self.count - self.coils + 1)

    @property
    def coil_covariance(self) -> Array:
        """E[n nᴴ] / 2, ``(coil, coil)``."""
        return _complex_form(self.covariance)[0]

    def whitener(self) -> Array:
        """W, such that W n is uncorrelated between coils, with unit variance per part."""
        return _matrix_power(self.coil_covariance, -0.5)

    def colouring(self, whitener: Array) -> "Colouring":
        """The map from unit white noise to this noise after ``whitener`` ``(virtual coil, coil)``.

        It is nearly the identity. What remains is any difference between real and imaginary noise,
        and an allowance for the error of the estimated covariance.
        """
        real_form = np.block([[whitener.real, -whitener.imag], [whitener.imag, whitener.real]])
        root = _matrix_power(real_form @ self.covariance @ real_form.T, 0.5)
        if math.isinf(self.count):
            white = np.allclose(root, np.eye(len(root)))
            return Colouring(None, None) if white else Colouring(*_complex_form(root))
        # Whitening by an estimate fits that estimate's own errors. The combined image's variance
        # is then understated by this factor squared (the bias of Capon's estimate, and the loss of
        # a mismatched filter).
        inflation = self.count / (self.count - self.coils + 1)
        return Colouring(*_complex_form(inflation * root))


@dataclass(frozen=True)
class Colouring:
    """A map from white noise u to the coils' noise: n = proper · u + improper · conj(u).

    Both are ``(coil, coil)``. ``improper`` is zero where real and imaginary noise are equal and
    uncorrelated. If both are None, n = u.
    """

    proper: Any
    improper: Any

    def forward(self, white: Any) -> Any:
        """On ``(batch, coil, m)``."""
        if self.proper is None:
            return white
        mirrored = namespace(white).conj(white)
        if self.proper.shape[0] == 1:
            return self.proper * white + self.improper * mirrored
        return self.proper @ white + self.improper @ mirrored

    def adjoint(self, values: Any) -> Any:
        """With respect to the real inner product."""
        if self.proper is None:
            return values
        xp = namespace(values)
        return xp.conj(self.proper).T @ values + self.improper.T @ xp.conj(values)


def _complex_form(matrix: Array) -> tuple[Array, Array]:
    """A and B such that the real matrix acts on (Re u, Im u) as A u + B conj(u)."""
    (rr, ri), (ir, ii) = (np.hsplit(rows, 2) for rows in np.vsplit(matrix, 2))
    return (rr + ii + 1j * (ir - ri)) / 2, (rr - ii + 1j * (ir + ri)) / 2


def _matrix_power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0) ** exponent) @ vectors.conj().T


def from_noise_scan(samples: Array) -> Noise:
    """The noise of samples ``(coil, n)`` that were recorded without excitation."""
    centred = samples - samples.mean(axis=1, keepdims=True, dtype=complex)
    return Noise.from_residuals("noise scan", centred, samples.shape[1] - 1)


def from_repetitions(kspace: Array, sampled: Array, mean: Array) -> Noise | None:
    """The noise from the scatter of repeated samples about their mean; None if none is repeated.

    ``kspace`` is ``(repetition, encoding, coil, kz, ky, kx)``, ``sampled`` the same without coils,
    and ``mean`` is ``(coil, encoding, kz, ky, kx)``.
    """
    counts = sampled.sum(axis=0)
    repeated = counts > 1
    if not repeated.any():
        return None
    residuals = [
        (np.moveaxis(one, 1, 0) - mean)[:, seen & repeated]
        for one, seen in zip(kspace, sampled, strict=True)
    ]
    scatter = np.concatenate(residuals, axis=1)
    noise = Noise.from_residuals("repetitions", scatter, int((counts[repeated] - 1).sum()))
    strength = np.concatenate([power(mean).sum(axis=0)[seen & repeated] for seen in sampled])
    return Noise(noise.source, noise.covariance, noise.count, _drift(scatter, strength))


def _drift(scatter: Array, strength: Array) -> tuple[str, ...]:
    """A warning if the strongest samples scatter more than the rest.

    Receiver noise is equal all over k-space, whereas a change of the object between repetitions is
    largest where the signal is.
    """
    spread = power(scatter).sum(axis=0)
    strongest = spread[strength >= np.quantile(strength, 1 - _CENTRE_SHARE)]
    ratio = math.sqrt(strongest.mean() / spread.mean())
    if ratio < _DISAGREEMENT + 3 / math.sqrt(strongest.size):
        return ()
    return (
        f"The repetitions scatter {ratio:.1f} times as much where the signal is as overall, so "
        "more than noise changed between them (drift or unsteady flow), and the flow rate's "
        "uncertainty may be too small. Store them as frames and use --steady.",
    )


def disagreement(used: Noise, other: Noise) -> tuple[str, ...]:
    """A warning if two sources give noise levels that chance does not explain."""
    ratio = used.std / other.std
    chance = 3 * math.sqrt(1 / (4 * used.count) + 1 / (4 * other.count))
    if max(ratio, 1 / ratio) < _DISAGREEMENT + chance:
        return ()
    return (
        f"Two sources of the noise level disagree: {used.source} (used) and {other.source} differ "
        f"by a factor of {max(ratio, 1 / ratio):.1f}. Check their scaling; --noise-std sets it.",
    )


def best_noise(
    measurement: Measurement, repeated: Callable[[], Noise | None], level: float | None
) -> Noise | None:
    """The noise from repetitions, else the noise scan, else the stated value; None without any.

    ``repeated`` gives the repetitions' estimate. A source that is unusable or short gives way to
    the next, and the others are checked against the chosen one. ``level``, the user's noise std,
    overrides them all, and keeps only the correlation between coils that they measured.
    """
    coils, scan, stated = measurement.size("coil"), measurement.noise, measurement.noise_std
    sources: list[Noise] = []
    failures = []
    for estimate in (repeated, lambda: None if scan is None else from_noise_scan(scan)):
        try:
            sources += filter(None, [estimate()])
        except InputError as failure:
            failures.append(failure)
    sources.sort(key=lambda noise: -min(noise.count, _AMPLE_PER_COIL * coils))
    if level is not None:
        given = Noise.stated(level, coils)
        warnings = [warning for other in sources for warning in disagreement(given, other)]
        if coils > 1 and sources:
            scaled = sources[0].covariance * (level / sources[0].std) ** 2
            given = Noise(
                f"stated, correlated as in the {sources[0].source}", scaled, sources[0].count
            )
        return replace(given, warnings=(*given.warnings, *warnings))
    if stated is not None:
        thin = sources and sources[0].count < _AMPLE_PER_COIL and coils == 1
        sources.insert(0 if thin else len(sources), Noise.stated(stated, coils))
    if not sources:
        if failures:
            raise failures[0]
        return None
    best, *others = sources
    warnings = [warning for other in others for warning in disagreement(best, other)]
    return replace(best, warnings=(*best.warnings, *warnings))
