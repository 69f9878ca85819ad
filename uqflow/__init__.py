"""Error bars for flow measurements.

``uqflow.open(path)``
    A result file, as a mapping of its fields.
``uqflow.propagate(function, result)``
    Any function of those fields, with its uncertainty and budget.
``uqflow.mri``, ``uqflow.ptv``, ``uqflow.correlation``, ``uqflow.piv``, ``uqflow.derive``
    The methods. Each has ``analyse``, which takes a path, and its settings.

Nothing is imported until it is used.
"""

from importlib import import_module
from typing import Any

__version__ = "0.3.0"

_ENGINES = ("mri", "ptv", "correlation", "piv", "derive")
_HOMES = {
    "open": "uqflow.api",
    "propagate": "uqflow.api",
    "Result": "uqflow.core.result",
    "Runner": "uqflow.compute.blocks",
    "InputError": "uqflow.core.errors",
}


def __getattr__(name: str) -> Any:
    if name in _ENGINES:
        return import_module(f"uqflow.{name}")
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'uqflow' has no attribute {name!r}")


def __dir__() -> list[str]:
    return ["__version__", *_HOMES, *_ENGINES]
