"""The error of a quadratic form of noisy values, such as an energy, and the bias of noise."""

from dataclasses import dataclass

import numpy as np

from uqflow.uncertainty.source import Array


@dataclass
class QuadraticError:
    """Sums over one source's realisations e, for a quantity q = B(x, x) with B bilinear.

    An error changes q by a linear term 2·B(x, e) and a square term B(e, e).
    """

    count: int = 0
    _linear: Array | float = 0.0
    _square: Array | float = 0.0
    _square_squared: Array | float = 0.0
    _whole: Array | float = 0.0

    def add(self, linear: Array, square: Array) -> None:
        """Take a batch of the two terms, each ``(..., realisation)``."""
        self.count += linear.shape[-1]
        self._linear += _sum_of_squares(linear)
        self._square += square.sum(axis=-1, dtype=float)
        self._square_squared += _sum_of_squares(square)
        self._whole += _sum_of_squares(linear + square)

    @property
    def mean_square(self) -> Array:
        """The mean squared error of q, if it is left as it is."""
        return np.asarray(self._whole / self.count)

    @property
    def bias(self) -> Array:
        """What the source adds to q on average, if it is noise on top of the true x."""
        return np.asarray(self._square / self.count)

    @property
    def variance_less_bias(self) -> Array:
        """The variance of q − `bias`, for Gaussian noise.

        It is L + V, where V is the square term's variance and L the linear term's at the true x.
        The measured x holds noise itself, which raises L by 2V, so that is taken off. The bias is a
        mean over the realisations, and its own variance V/count is added.
        """
        square = (self._square_squared / self.count - self.bias**2) * self.count / (self.count - 1)
        linear = np.maximum(self._linear / self.count - 2 * square, 0)
        return np.asarray(linear + square * (1 + 1 / self.count))


def _sum_of_squares(values: Array) -> Array:
    return np.einsum("...r,...r->...", values, values).astype(float)
