"""What every simulated case has in common."""

from abc import abstractmethod
from typing import Any

from pydantic import Field

from uqflow.core.arrays import Array
from uqflow.core.settings import Settings

Truth = dict[str, tuple[Array, str]]
"""Values and units, by the name that the result gives the same quantity."""


class Case(Settings):
    """A flow and an instrument. The fields are its flags, and the docstring is its help."""

    seed: int = Field(0, ge=0, description="Seed of the noise.")

    @abstractmethod
    def simulate(self) -> tuple[Any, Truth]:
        """The engine's measurement, and its answer."""
