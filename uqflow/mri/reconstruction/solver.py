"""What every reconstruction offers to the propagation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from uqflow.core.arrays import Array
from uqflow.mri.operators.encoding import Encoding


class Solver(Protocol):
    """A reconstruction, warm-started from its solution for the measured data."""

    @property
    def encoding(self) -> Encoding: ...

    def iterates(self, change: Any, force: Any = None) -> Iterator[Any]:
        """Ever better images for the data plus ``change``, ``(batch, coil, m)``, up to an offset
        that does not depend on it. An image may be overwritten by the next.

        ``force``, an image, is added to Aᴴy. Every solver's response to it is symmetric, which
        makes it the adjoint solve too.
        """
        ...


@dataclass(frozen=True)
class Weights:
    """λ₁, λ₂ and λ₃ of eq. 1."""

    tv: float = 0.0
    wavelet: float = 0.0
    support: float = 0.0


@dataclass(frozen=True)
class Reconstruction:
    """The measured data's image ``(encoding, z, y, x)``, and the solver standing at it."""

    name: str
    solver: Solver
    image: Array
    weights: Weights = Weights()
    iterations: int = 0
    converged: bool = True
    contraction: float | None = None


@dataclass(frozen=True)
class Direct:
    """x = Aᴴy: the inverse DFT, with the coils combined for the best signal-to-noise ratio."""

    encoding: Encoding

    def iterates(self, change: Any, force: Any = None) -> Iterator[Any]:
        while True:
            image = self.encoding.adjoint(change)
            yield image if force is None else image + force


def reconstruct_direct(encoding: Encoding, samples: Array) -> Reconstruction:
    return Reconstruction("direct", Direct(encoding), encoding.adjoint(samples[None])[0])
