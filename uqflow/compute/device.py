"""The array namespace that batches run in: NumPy, or CuPy on a GPU."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from uqflow.compute.errors import ResourceError, size_text
from uqflow.compute.limits import memory_limit
from uqflow.compute.threads import blocks_side_by_side


@dataclass(frozen=True)
class Device:
    """Where batched arrays live and are computed: ``"cpu"`` (NumPy) or ``"gpu"`` (CuPy).

    Code takes its array functions from `xp`, and moves data with `put` and `get`. A device holds
    only its name, so it can be sent to cluster workers.
    """

    name: str = "cpu"

    @property
    def is_cpu(self) -> bool:
        """Whether Numba kernels can work on this device's arrays."""
        return self.name == "cpu"

    @property
    def xp(self) -> Any:
        """The array API namespace."""
        if self.is_cpu:
            return np
        import array_api_compat.cupy

        return array_api_compat.cupy

    def put(self, array: NDArray[Any]) -> Any:
        """Move a NumPy array here."""
        return self.xp.asarray(array)

    def get(self, array: Any) -> NDArray[Any]:
        """Bring an array back as NumPy."""
        return np.asarray(array if self.is_cpu else array.get())

    def rng(self, seed: int, *block: int) -> Any:
        """The random generator of one block, which draws its numbers on this device.

        Use its ``random(shape, dtype)`` and ``standard_normal(shape, dtype)``. On the CPU it is
        `block_rng`. A GPU draws other numbers, which also repeat with the seed.
        """
        sequence = np.random.SeedSequence(seed, spawn_key=block)
        if self.is_cpu:
            return np.random.default_rng(sequence)
        import cupy

        return cupy.random.default_rng(int(sequence.generate_state(1, np.uint64)[0]))

    def sparse(self, matrix: Any) -> Any:
        """A SciPy sparse matrix, moved here to multiply ``(node, batch)`` arrays with ``@``."""
        if self.is_cpu:
            return matrix
        import cupyx.scipy.sparse

        moved = cupyx.scipy.sparse.csr_matrix(matrix.tocsr())
        moved.sum_duplicates()
        return _SparseOnGpu(moved)

    def batch_size(self, bytes_per_item: int, most: int) -> int:
        """How many items, up to ``most``, a block may hold in memory at once.

        The blocks that run side by side share half of the job's memory, or of the GPU's free
        memory. The answer differs between machines, so no result may depend on it.
        """
        room = memory_limit().size if self.is_cpu else _free_on_gpu()
        if bytes_per_item > room and not self.is_cpu:
            raise ResourceError(
                f"One item needs {size_text(bytes_per_item)} on the GPU, which has "
                f"{size_text(room)} free; use a larger device, fewer --workers or --device cpu."
            )
        share = room // (2 * blocks_side_by_side())
        return int(max(1, min(most, share // max(bytes_per_item, 1))))


@dataclass(frozen=True)
class _SparseOnGpu:
    """CuPy's own product first copies a C-ordered operand to Fortran's order. The operand's
    transpose is in that order already, so cuSPARSE is given that and told to transpose it."""

    matrix: Any

    def __matmul__(self, dense: Any) -> Any:
        from cupyx import cusparse

        is_transposed = dense.ndim == 2 and dense.T.flags.f_contiguous
        if is_transposed and dense.dtype == self.matrix.dtype and self.matrix.nnz:
            return cusparse.spmm(self.matrix, dense.T, transb=True)
        return self.matrix @ dense


def _free_on_gpu() -> int:
    import cupy

    free, _ = cupy.cuda.runtime.memGetInfo()
    return int(free + cupy.get_default_memory_pool().free_bytes())


def open_device(name: str) -> Device:
    """The device of ``--device``, checked: a missing GPU is an error, never a CPU run."""
    if name == "gpu":
        _require_gpu()
    return Device(name)


def _require_gpu() -> None:
    try:
        import cupy
    except ImportError:
        raise ResourceError(
            "--device gpu needs CuPy. In the uqflow folder run pip install '.[gpu]' (CUDA 13) or "
            "pip install '.[gpu-cuda12]', or use --device cpu."
        ) from None
    try:
        cause = "" if cupy.cuda.runtime.getDeviceCount() else "none is visible"
    except cupy.cuda.runtime.CUDARuntimeError as error:
        cause = str(error)
    if cause:
        raise ResourceError(
            f"--device gpu found no usable CUDA device ({cause}). Check nvidia-smi, ask SLURM "
            "for one with --gres=gpu:1, or use --device cpu."
        )
    try:
        # CuPy loads its kernel compiler, cuFFT and cuSPARSE at their first use, which may be late.
        cupy.fft.fft(cupy.ones(4, cupy.complex64)).get()
        import_module("cupyx.cusparse")
    except Exception as error:  # noqa: BLE001  (each missing library fails in its own way)
        raise ResourceError(
            f"--device gpu found a device, but cannot compute on it ({error}). Install CUDA's "
            "libraries with pip install '.[gpu]' or '.[gpu-cuda12]', or use --device cpu."
        ) from None
