"""Array types shared by measurements and results."""

from typing import Any, Protocol

from numpy.typing import NDArray

Array = NDArray[Any]


class Sliceable(Protocol):
    """A NumPy array, or a stand-in that reads from disk only the part that is indexed."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> Any: ...

    def __getitem__(self, index: Any) -> Any: ...


class Fillable(Sliceable, Protocol):
    """A `Sliceable` that can be written part by part."""

    def __setitem__(self, index: Any, values: Any) -> None: ...
