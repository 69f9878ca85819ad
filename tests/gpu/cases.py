"""Small runs that between them take every path that a device has, and their comparison."""

from dataclasses import dataclass
from unittest.mock import patch

import h5py
import numpy as np

from uqflow.mri.corrections.partial_volume import Cut, Verdict


@dataclass(frozen=True)
class Case:
    """``tolerance`` is the RMS difference of a field from the CPU's, over the field's RMS."""

    simulate: str
    analyse: str
    tolerance: float
    with_body: bool = False


_SCAN = "mri-pipe --shape 16,16"
_MRI = "mri-ut --no-undersampling-error --samples 16"
_PIV = "piv-pressure --method mc --samples 400 --no-curl-check"
_AXES = f"{_MRI} --sigma-points axis"
# MRI's batches are in single precision. A GPU draws other random numbers than the CPU, so where
# the points are random the stds agree only as two estimates from 400 draws do.
CASES = {
    "mri-direct": Case(f"{_SCAN} --coils 2", _AXES, 1e-3),
    "mri-l1": Case(f"{_SCAN} --sampling 0.6 --support", _AXES, 5e-3),
    "mri-fixed-point": Case(f"{_SCAN} --sampling 0.6", f"{_AXES} --recon fixed-point", 1e-3),
    "mri-linear": Case(f"{_SCAN} --sampling 0.6", f"{_MRI} --method linear --recon direct", 1e-3),
    "mri-spread": Case(_SCAN, f"{_MRI} --samples 400", 0.15),
    "mri-mc": Case(_SCAN, f"{_MRI} --method mc --samples 400", 0.15),
    "piv-uq": Case("piv-images --size 64 --pairs 2 --glare 1", "piv-uq --windows 32,16", 1e-2),
    "piv-steady": Case("lamb-oseen --size 12", f"{_PIV} --boundary bernoulli", 0.15),
    "piv-body": Case("lamb-oseen --size 12", _PIV, 0.15, with_body=True),
    "piv-prior": Case(
        "lamb-oseen --size 12",
        f"{_PIV} --prior solenoidal --prior-length 0.01 --prior-std 1",
        0.15,
        with_body=True,
    ),
    "piv-lagrangian": Case(
        "convected-eddies --size 6 --frames 3",
        f"{_PIV} --samples 100 --acceleration lagrangian --frames 1:2",
        0.15,
    ),
}


def differences(uqflow, case):
    """Of each value and each std between ``--device gpu`` and ``--device cpu``."""
    uqflow("simulate", *case.simulate.split(), "-o", "in.h5")
    if case.with_body:
        with h5py.File("in.h5", "r+") as file:
            file["mask"] = np.pad(np.ones((2, 2), bool), 5)
    method, *flags = case.analyse.split()
    fields = {}
    for device in ("cpu", "gpu"):
        options = ("--device", device, "-o", f"{device}.h5", "--no-report", "--workers", 1)
        # A vessel's wall is fitted on the host, and in so few voxels its fit amplifies rounding.
        with patch.object(Cut, "verdict", lambda *_: Verdict()):
            uqflow(method, "in.h5", *flags, *options)
        fields[device] = _quantities(f"{device}.h5")
    assert fields["cpu"] and fields["cpu"].keys() == fields["gpu"].keys()
    return {name: _difference(fields["gpu"][name], cpu) for name, cpu in fields["cpu"].items()}


def _quantities(path):
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        chosen = [name for name in names if f"{name}_std" in names]
        return {name: file[name][()] for base in chosen for name in (base, f"{base}_std")}


def _difference(values, reference):
    assert np.array_equal(np.isnan(values), np.isnan(reference))
    scale = np.sqrt(np.nansum(reference**2))
    return float(np.sqrt(np.nansum((values - reference) ** 2)) / (scale or 1))
