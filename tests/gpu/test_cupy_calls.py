"""Every call that would reach CuPy, checked against CuPy itself. It imports without a driver.

Calls are found twice: in the source, and by running the methods on a stand-in for a device.
"""

import ast
import inspect
import re
from functools import reduce, wraps
from pathlib import Path
from typing import NamedTuple

import array_api_strict as strict
import numpy as np
import pytest

import uqflow as package
from tests.gpu.cases import CASES, differences
from tests.strict_device import StrictDevice
from uqflow.compute import device

cupy = pytest.importorskip("cupy")
compat = pytest.importorskip("array_api_compat.cupy")

UFUNC_KEYWORDS = {"out", "dtype", "casting"}


class Call(NamedTuple):
    name: str
    positional: int
    keywords: frozenset


def fault(call, namespace):
    """Why CuPy would refuse the call, or None."""
    try:
        function = reduce(getattr, call.name.split("."), namespace)
    except AttributeError:
        return "CuPy has no such name"
    if isinstance(function, cupy.ufunc):
        fits = call.positional == function.nin and call.keywords <= UFUNC_KEYWORDS
        return None if fits else f"it takes {function.nin} arrays and {UFUNC_KEYWORDS}"
    try:
        signature(function).bind(*[None] * call.positional, **dict.fromkeys(call.keywords))
    except TypeError as error:
        return str(error)
    return None


def signature(function):
    """A compiled function gives its signature in the first line of its docstring."""
    try:
        return inspect.signature(function, follow_wrapped=False)
    except ValueError:
        listed = re.match(r"[\w.]+\((.*?)\)", function.__doc__.strip())[1].split(",")
        parts = [part.partition("=") for part in listed if part.strip()]
        kind, empty = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.empty
        return inspect.Signature(
            [
                inspect.Parameter(typed.split()[-1], kind, default=default or empty)
                for typed, _, default in parts
            ]
        )


def rooted(node):
    """For ``xp.fft.fftn`` or ``cupy.cuda.Device``, the namespace and the rest of the name."""
    names = []
    while isinstance(node, ast.Attribute) and node.attr not in ("xp", "_xp"):
        names.insert(0, node.attr)
        node = node.value
    node = node.func if isinstance(node, ast.Call) else node
    root = getattr(node, "attr", None) or getattr(node, "id", None)
    namespace = {"xp": compat, "_xp": compat, "namespace": compat, "cupy": cupy}.get(root)
    return (namespace, ".".join(names)) if names and namespace else (None, "")


def test_every_call_in_the_source_fits_cupy():
    faults, checked = {}, set()
    for path in Path(package.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            namespace, name = rooted(node.func if isinstance(node, ast.Call) else node)
            if namespace is None:
                continue
            if isinstance(node, ast.Call):
                call = Call(name, len(node.args), frozenset(word.arg for word in node.keywords))
                faults[f"{path.name}:{node.lineno} {name}"] = fault(call, namespace)
                checked.add(name)
            else:
                reduce(getattr, name.split("."), namespace)
    assert {"sum", "take", "cuda.runtime.memGetInfo", "cuda.runtime.getDeviceCount"} <= checked
    assert not {place: why for place, why in faults.items() if why}


def stand_in_off_the_cpu(name):
    plain, stand_in = getattr(device.Device, name), getattr(StrictDevice, name)
    return lambda self, *arguments: (plain if self.is_cpu else stand_in)(self, *arguments)


@pytest.fixture
def calls(monkeypatch):
    """Makes ``--device gpu`` the stand-in, and collects what uqflow asks of it and its arrays."""
    seen, attributes = set(), set()

    def from_uqflow():
        return inspect.currentframe().f_back.f_back.f_globals["__name__"].startswith("uqflow.")

    def recording(name, function):
        @wraps(function)
        def record(*arguments, **keywords):
            if from_uqflow():
                seen.add(Call(name, len(arguments), frozenset(keywords)))
            return function(*arguments, **keywords)

        return record

    def attribute(array, name):
        if name[0] != "_" and from_uqflow():
            attributes.add(name)
        return object.__getattribute__(array, name)

    for prefix, module in (("", strict), ("fft.", strict.fft), ("linalg.", strict.linalg)):
        for name, function in list(vars(module).items()):
            if inspect.isfunction(function) and name[0] != "_":
                monkeypatch.setattr(module, name, recording(prefix + name, function))
    monkeypatch.setattr(type(strict.zeros(1)), "__getattribute__", attribute, raising=False)
    monkeypatch.setattr(device, "_require_gpu", lambda: None)
    monkeypatch.setattr(device.Device, "xp", property(lambda self: np if self.is_cpu else strict))
    for name in ("put", "get", "rng", "sparse", "batch_size"):
        monkeypatch.setattr(device.Device, name, stand_in_off_the_cpu(name))
    return seen, attributes


@pytest.mark.parametrize("name", CASES)
def test_every_call_of_a_run_fits_cupy(uqflow, calls, name):
    assert max(differences(uqflow, CASES[name]).values()) <= CASES[name].tolerance
    seen, attributes = calls
    assert seen
    assert not {call: why for call in seen if (why := fault(call, compat))}
    assert not attributes - set(dir(cupy.ndarray))


def test_the_calls_on_cupys_own_objects_fit():
    assert fault(Call("ndarray.get", 1, frozenset()), cupy) is None
    assert fault(Call("cuda.MemoryPool.free_bytes", 1, frozenset()), cupy) is None
    assert isinstance(cupy.get_default_memory_pool(), cupy.cuda.MemoryPool)


@pytest.mark.parametrize(
    "call",
    [
        Call("sum", 1, frozenset({"where"})),
        Call("sqrt", 2, frozenset()),
        Call("fft.dct", 1, frozenset()),
        Call("cuda.runtime.memGetInfo", 1, frozenset()),
    ],
)
def test_a_call_that_cupy_lacks_is_caught(call):
    assert fault(call, cupy)


def test_no_device_is_status_3_and_never_a_cpu_run(uqflow, monkeypatch):
    def no_device():
        raise cupy.cuda.runtime.CUDARuntimeError(100)

    uqflow("simulate", "mri-pipe", "--shape", "16,16", "-o", "in.h5")
    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", no_device)
    assert "cudaErrorNoDevice" in uqflow("mri-ut", "in.h5", "--device", "gpu", status=3).stderr
    assert [path.name for path in Path().iterdir()] == ["in.h5"]


def test_a_device_without_its_libraries_is_found_before_the_work(uqflow, monkeypatch):
    def no_library(values):
        raise ImportError("libcufft.so.12: cannot open shared object file")

    uqflow("simulate", "mri-pipe", "--shape", "16,16", "-o", "in.h5")
    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", lambda: 1)
    monkeypatch.setattr(cupy, "ones", np.ones)
    monkeypatch.setattr(cupy.fft, "fft", no_library)
    assert "libcufft" in uqflow("mri-ut", "in.h5", "--device", "gpu", status=3).stderr
    assert [path.name for path in Path().iterdir()] == ["in.h5"]


def test_cupyx_has_the_sparse_product():
    cupyx = pytest.importorskip("cupyx.scipy.sparse")
    assert fault(Call("csr_matrix", 1, frozenset()), cupyx) is None
    assert fault(Call("csr_matrix.__matmul__", 2, frozenset()), cupyx) is None
    # cupyx.cusparse needs CUDA's libraries to import, so its source is read.
    source = ast.parse((Path(cupyx.__file__).parents[2] / "cusparse.py").read_text())
    (spmm,) = (node for node in source.body if getattr(node, "name", "") == "spmm")
    assert {"a", "b", "transb"} <= {argument.arg for argument in spmm.args.args}
