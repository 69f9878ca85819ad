"""A block's result as bytes and back, bit for bit.

Checkpoints lie in shared folders, so reading one must run no code: this is JSON and raw arrays,
never a pickle. Records are rebuilt only from uqflow's own, already imported classes.
"""

import dataclasses
import json
import struct
import sys
from typing import Any

import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr
from numpy.typing import NDArray

from uqflow.compute.layout import packed, unpacked

_LENGTH = struct.Struct("<Q")
_SEQUENCES = {"list": list, "tuple": tuple}


def encode(value: Any) -> list[Any]:
    """Buffers whose concatenation `decode` reads. `TypeError` if the value cannot be stored."""
    arrays: list[NDArray[np.uint8]] = []
    tree = json.dumps(_describe(value, arrays), separators=(",", ":")).encode()
    return [_LENGTH.pack(len(tree)), tree, *arrays]


def decode(data: bytes) -> Any:
    """`ValueError` if ``data`` is not what `encode` wrote."""
    try:
        end = _LENGTH.size + _LENGTH.unpack_from(data)[0]
        return _Builder(data, end).build(json.loads(data[_LENGTH.size : end]))
    except (TypeError, LookupError, AttributeError, RecursionError, struct.error) as error:
        raise ValueError(f"not an encoded result: {error}") from None


def _describe(value: Any, arrays: list[NDArray[np.uint8]]) -> Any:
    kind = type(value)
    if value is None or kind in (bool, int, str):
        return value
    if kind is float:  # as bits, which keeps the sign of NaN
        return ["float", struct.pack("<d", value).hex()]
    if kind is complex:
        return ["complex", _describe(value.real, arrays), _describe(value.imag, arrays)]
    if kind is np.ndarray or isinstance(value, np.generic):
        return _describe_array(value, arrays)
    if kind in (list, tuple):
        return [kind.__name__, [_describe(item, arrays) for item in value]]
    if kind is dict:
        return ["dict", [[_describe(part, arrays) for part in item] for item in value.items()]]
    if _record_class(kind.__module__, kind.__qualname__) is kind:
        state = {name: _describe(getattr(value, name), arrays) for name in _attributes(value)}
        return ["record", kind.__module__, kind.__qualname__, state]
    raise TypeError(f"a {kind.__name__} cannot be stored")


def _describe_array(value: Any, arrays: list[NDArray[np.uint8]]) -> Any:
    array = np.asarray(value)
    if array.dtype.hasobject:
        raise TypeError("an array of objects cannot be stored")
    values = packed(array)
    arrays.append(values.reshape(-1).view(np.uint8))
    tag = "array" if isinstance(value, np.ndarray) else "scalar"
    return [tag, dtype_to_descr(array.dtype), values.shape, array.shape, array.strides]


def _attributes(record: Any) -> list[str]:
    if isinstance(record, tuple):
        return list(record._fields)  # type: ignore[attr-defined]
    names = [field.name for field in dataclasses.fields(record)]
    # What __post_init__ added is kept; a cached property, known to the class, is made again.
    added = [name for name in getattr(record, "__dict__", ()) if not hasattr(type(record), name)]
    return list(dict.fromkeys(names + added))


def _record_class(module: str, name: str) -> type | None:
    if module.partition(".")[0] != "uqflow" or module not in sys.modules:
        return None
    kind = vars(sys.modules[module]).get(name)
    if not isinstance(kind, type) or kind.__module__ != module:
        return None
    named_tuple = issubclass(kind, tuple) and hasattr(kind, "_fields")
    return kind if named_tuple or dataclasses.is_dataclass(kind) else None


@dataclasses.dataclass
class _Builder:
    data: bytes
    position: int

    def build(self, node: Any) -> Any:
        match node:
            case None | bool() | int() | str():
                return node
            case ["float", bits]:
                return struct.unpack("<d", bytes.fromhex(bits))[0]
            case ["complex", real, imag]:
                return complex(self.build(real), self.build(imag))
            case ["array", *layout]:
                return self._array(*layout)
            case ["scalar", *layout]:
                return self._array(*layout)[()]
            case ["dict", items]:
                return {self.build(key): self.build(item) for key, item in items}
            case ["record", module, name, state]:
                return self._record(module, name, state)
            case [tag, items]:
                return _SEQUENCES[tag](self.build(item) for item in items)
        raise ValueError("not an encoded result")

    def _array(self, descr: Any, stored: list[int], shape: list[int], strides: list[int]) -> Any:
        dtype = descr_to_dtype(descr)
        if dtype.hasobject:
            raise ValueError("arrays of objects are never stored")
        values: NDArray[Any] = np.ndarray(stored, dtype, self.data, self.position)
        self.position += values.nbytes
        return unpacked(values, shape, strides)

    def _record(self, module: str, name: str, state: dict[str, Any]) -> Any:
        kind = _record_class(module, name)
        if kind is None:
            raise ValueError(f"{module}.{name} is not a uqflow record")
        values = {key: self.build(item) for key, item in state.items()}
        if issubclass(kind, tuple):
            return tuple.__new__(kind, values.values())
        record: Any = object.__new__(kind)
        for key, value in values.items():
            object.__setattr__(record, key, value)
        return record
