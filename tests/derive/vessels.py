"""Vessels with known wall shear and energy, as results of mri-ut."""

import numpy as np
import scipy

from tests.derive.flows import derived
from tests.fields.tubes import DENSITY, VISCOSITY
from uqflow.mri import MriSettings, analyse
from uqflow.mri.measurement import Measurement

BLOOD = {"density": DENSITY, "kinematic_viscosity": VISCOSITY}
NAMES = ("mean_wall_shear_stress", "kinetic_energy", "viscous_loss")
WOMERSLEY = {"steady": 0.1, "pulses": (0.25,), "frames": 6}
HEARTBEAT = {"steady": 0.12, "pulses": (0.2, 0.14j, -0.07), "frames": 8}


def shear_and_energy(source, **settings):
    return derived(source, "wall-shear", "energy", **BLOOD | settings)


def truths(tube):
    values = np.abs(tube.shear()), *tube.energies()
    return {name: each.mean() for name, each in zip(NAMES, values, strict=True)}


def real_tube(real_data, slowest=3, fastest=16, **settings):
    """The results for the scans of steady flow in a tube of 6.35 mm, at vencs in cm/s."""
    file = scipy.io.loadmat(real_data / "mri/tube_multivenc/phantom03.mat")
    data, vencs, runs = file["data"].conj(), file["dataVenc"].ravel(), file["dataRun"].ravel()
    level = np.abs(data[..., np.isinf(vencs)]).mean(axis=-1)
    for index in np.flatnonzero((vencs >= slowest) & (vencs <= fastest)):
        reference = np.flatnonzero(np.isinf(vencs) & (runs == runs[index]))[0]
        scan = Measurement(
            image=np.array([data[..., reference], data[..., index]]),
            axes=("encoding", "y", "x"),
            venc=vencs[index] / 100,
            pixel_size=(0.5e-3, 0.8929e-3),
            mask=level > 0.15 * level.max(),
        )
        yield analyse(scan, MriSettings(unwrap=True, **settings))
