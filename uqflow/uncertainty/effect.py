"""What one error source does to a quantity."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from uqflow.uncertainty.source import Array, Source


@dataclass(frozen=True)
class Effect:
    """The error that one `Source` gives a quantity of any shape.

    Attributes
    ----------
    variance : the mean squared error, shaped like the quantity, in its unit squared.
    realisations : ``(realisation, *shape)``, errors whose mean square is ``variance``. Each belongs
        together over the whole quantity, so they carry its correlations. A known offset has one,
        with its sign. None if only the variance was kept; nothing can then be derived from it.
    samples : how many random realisations the variance rests on; infinite if it is exact.
    """

    source: Source
    variance: Array
    realisations: Array | None = None
    samples: float = math.inf

    @classmethod
    def of(cls, source: Source, realisations: ArrayLike, sampled: bool = False) -> "Effect":
        """From ``realisations``, which are either ``sampled`` at random or exact as a set."""
        errors = np.asarray(realisations)
        variance = np.einsum("r...,r...->...", errors, errors, dtype=float) / len(errors)
        return cls(source, variance, errors, len(errors) if sampled else math.inf)

    @classmethod
    def of_modes(cls, source: Source, modes: ArrayLike) -> "Effect":
        """From independent ``modes``, ``(mode, *shape)``, whose squares add up to the variance.

        An orthogonal transform mixes them. That keeps the covariance exact, and gives each
        realisation the size of a real error, which matters to a nonlinear function.
        """
        modes = np.asarray(modes, float)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(modes))
        signs *= signs[0] * math.sqrt(len(modes))
        return cls.of(source, fft.dct((modes.T * signs).T, type=4, norm="ortho", axis=0))

    @classmethod
    def of_covariance(cls, source: Source, covariance: ArrayLike) -> "Effect":
        """From the ``(n, n)`` covariance of n numbers, as a closed form or adjoint solves give."""
        return cls.of_modes(source, covariance_root(np.asarray(covariance, float)).T)

    @classmethod
    def over_frames(cls, source: Source, sizes: ArrayLike) -> "Effect":
        """For a quantity ``(frame, ...)``, from its modes in each frame, ``(mode, frame, ...)``.

        The frames are correlated as ``source.over_frames`` says. Unless they share the error, this
        makes modes × frames realisations; for a long recording use `Source.variance_of_sum`.
        """
        sizes = np.asarray(sizes, float)
        if source.over_frames == "shared":
            return cls.of_modes(source, sizes)
        frames = np.arange(sizes.shape[1])
        root = covariance_root(source.autocorrelation(frames[:, None] - frames))
        modes = np.einsum("fg,mf...->mgf...", root, sizes)
        return cls.of_modes(source, modes.reshape(-1, *sizes.shape[1:]))

    @property
    def std(self) -> Array:
        return np.sqrt(self.variance)

    @property
    def errors(self) -> Array:
        """The realisations, where a caller cannot do without them."""
        if self.realisations is None:
            raise ValueError(f"the realisations of '{self.source.key}' were not kept")
        return self.realisations

    def __getitem__(self, index: Any) -> "Effect":
        """The effect on a part of the quantity."""
        index = index if isinstance(index, tuple) else (index,)
        kept = None if self.realisations is None else self.realisations[(slice(None), *index)]
        return replace(self, variance=self.variance[index], realisations=kept)

    def scaled(self, factor: ArrayLike) -> "Effect":
        """With every error multiplied by ``factor``."""
        kept = None if self.realisations is None else self.realisations * factor
        return replace(self, variance=self.variance * np.square(factor), realisations=kept)

    def mapped(self, change: Callable[[Array], Array]) -> "Effect":
        """The effect on another quantity. ``change`` turns all realisations into that one's."""
        return replace(Effect.of(self.source, change(self.errors)), samples=self.samples)

    def joined(self, other: "Effect") -> "Effect":
        """Two batches of random realisations of one source, as one."""
        samples = self.samples + other.samples
        variance = (self.samples * self.variance + other.samples * other.variance) / samples
        both = None
        if self.realisations is not None and other.realisations is not None:
            both = np.concatenate([self.realisations, other.realisations])
        return Effect(self.source, variance, both, samples)

    def without_realisations(self) -> "Effect":
        return replace(self, realisations=None)


def covariance_root(covariance: Array) -> Array:
    """A matrix L with L·Lᴴ = ``covariance``, over the last two axes.

    It is the symmetric root of the correlation matrix times the stds, so rows in very different
    units keep their precision. Negative eigenvalues, which an estimate can have, count as zero.
    """
    std = np.sqrt(np.maximum(np.einsum("...ii->...i", covariance).real, 0))
    unit = np.where(std > 0, std, 1.0)
    values, vectors = np.linalg.eigh(covariance / unit[..., :, None] / unit[..., None, :])
    weighted = vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    return np.asarray(std[..., :, None] * (weighted @ vectors.conj().mT))
