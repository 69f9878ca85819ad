import h5py
import numpy as np
import pytest

from tests.conftest import ROOT
from tests.derive.flows import derived
from tests.derive.vessels import BLOOD, NAMES, WOMERSLEY, shear_and_energy, truths
from tests.fields.tubes import DENSITY, VISCOSITY, VOXEL, Tube, scanned
from uqflow.core.errors import InputError
from uqflow.formats.export.vtk_files import write_wall
from uqflow.mri import MriSettings, analyse
from uqflow.piv import Measurement


def agrees(measurand, truth, within):
    low, high = measurand.interval
    return low <= truth <= high and high - low < 2 * within * abs(truth)


@pytest.fixture(scope="module")
def pulsing():
    tube = Tube(shape=(12, 24, 24), **WOMERSLEY | {"frames": 4})
    return tube, shear_and_energy(scanned(tube.images(), tube.venc, fluid=tube.lumen()))


def test_womersley_flow_in_an_oblique_tube(pulsing):
    tube, result = pulsing
    for (name, truth), within in zip(truths(tube).items(), (0.25, 0.1, 0.3), strict=True):
        assert agrees(result.measurands[name], truth, within), name
    stress = result["wall/shear_stress"].mean(axis=1)
    expected = np.outer(tube.shear(), tube.direction[::-1])
    assert np.abs(stress - expected).max() < 0.1 * np.abs(expected).max()
    osi = (1 - abs(tube.shear().mean()) / np.abs(tube.shear()).mean()) / 2
    assert result["wall/osi"].mean() == pytest.approx(osi, abs=0.02)
    indices = result["wall/position"][:, ::-1] / VOXEL + np.array(tube.shape) // 2
    assert np.median(tube.distance(indices)) == pytest.approx(5, abs=0.04)
    assert (tube.distance(indices + result["wall/normal"][:, ::-1]) > 5.8).all()


def test_the_surface_for_paraview(pulsing, tmp_path):
    result = pulsing[1]
    write_wall(result, 2, tmp_path / "wall.vtk")
    written, count = (tmp_path / "wall.vtk").read_bytes(), len(result["wall/area"])
    assert (
        f"POLYGONS {len(result['wall/faces'])} {4 * len(result['wall/faces'])}".encode() in written
    )
    stress = written.split(f"\nshear_stress 3 {count} double\n".encode())[1]
    assert (np.frombuffer(stress, ">f8", 3 * count) == result["wall/shear_stress"][2].ravel()).all()


def test_a_slice_across_a_tube_with_a_stated_viscosity():
    tube = Tube(shape=(1, 24, 24), axis=(1, 0, 0))
    images = tube.images()[:, [0, 3], 0]
    scan = scanned(images, tube.venc, directions=("z",), ndim=2, mask=tube.lumen()[0])
    result = shear_and_energy(scan, type_b={"kinematic_viscosity": {"std": "2 %"}})
    for (name, truth), depth in zip(truths(tube).items(), (1, VOXEL, VOXEL), strict=True):
        assert agrees(result.measurands[name], truth / depth, 0.35), name
    loss = result.measurands[NAMES[2]]
    (line,) = (line for line in loss.budget if line.key == "kinematic_viscosity")
    assert line.contribution == pytest.approx(0.02 * loss.value) and loss.unit == "W m-1"


def channel(noise, frames=6):
    """PIV of plane Poiseuille flow between walls 18.6 spacings apart, with y falling."""
    x, y = np.arange(24) * 1e-3, (12.2 - np.arange(25)) * 1e-3
    u = np.broadcast_to(np.maximum(1 - (y[:, None] / 9.3e-3) ** 2, 0), (frames, 25, 24))
    du, dv = np.random.default_rng(0).normal(0, noise, (2, *u.shape))
    return Measurement(x=x, y=y, u=u + du, v=dv, u_std=noise, v_std=noise, mask=u[0] == 0)


def test_vectors_in_a_channel():
    result, half, mu = shear_and_energy(channel(0.01)), 9.3e-3, DENSITY * VISCOSITY
    expected = 2 * mu / half, DENSITY * 8 / 15 * half * 0.024, mu * 8 / 3 / half * 0.024
    for name, truth in zip(NAMES, expected, strict=True):
        assert agrees(result.measurands[name], truth, 0.25), name
    assert np.abs(result["wall/position"][:, 1]).mean() == pytest.approx(half, abs=1e-4)
    assert (result["wall/shear_stress"][..., 0] > 0).all()


def cells(noise, gaps=0.0):
    """Taylor–Green cells of eight spacings, over whole periods."""
    axis, rng = np.arange(32) * 1e-3, np.random.default_rng(1)
    x, y = np.meshgrid(*[np.pi * axis / 8e-3] * 2)
    du, dv = rng.normal(0, noise, (2, 10, 32, 32))
    du[rng.random(du.shape) < gaps] = np.nan
    u, v = np.sin(x) * np.cos(y) + du, dv - np.cos(x) * np.sin(y)
    return Measurement(x=axis, y=axis, u=u, v=v, u_std=noise, v_std=noise)


@pytest.mark.parametrize(("noise", "gaps"), [(0.1, 0.0), (0.01, 0.03)])
def test_noise_and_gaps_do_not_bias_the_energy(noise, gaps):
    found = derived(cells(noise, gaps), "energy", outlier_test=False, **BLOOD).measurands
    assert agrees(found["kinetic_energy"], DENSITY / 4 * 0.032**2, 0.05)
    loss = DENSITY * VISCOSITY * (np.pi / 8e-3 * 0.032) ** 2
    assert agrees(found["viscous_loss"], loss, 0.3)


def test_a_wide_gap_in_the_fluid_keeps_its_energy():
    axis, u = np.arange(30) * 1e-3, np.ones((30, 30))
    u[10:20, 10:20] = np.nan
    vectors = Measurement(x=axis, y=axis, u=u, v=0 * u, u_std=0.001, v_std=0.001)
    found = derived(vectors, "energy", **BLOOD).measurands["kinetic_energy"]
    assert found.value == pytest.approx(DENSITY / 2 * 0.03**2, rel=1e-3)


def test_refusals_name_their_cause():
    with pytest.raises(InputError, match="needs a wall"):
        derived(cells(0.01), "wall-shear", **BLOOD)
    with pytest.raises(InputError, match="--kinematic-viscosity"):
        derived(channel(0.01), "wall-shear", density=1000)


def test_a_vessel_that_runs_close_to_the_images_side_keeps_a_narrow_energy():
    scan = analyse(ROOT / "sample_data/womersley.h5", MriSettings(frames="2:3"))
    with h5py.File(ROOT / "sample_data/womersley.h5") as file:
        true = 1060 / 2 * 2e-3**3 * np.nansum(file["truth/velocity"][2] ** 2)
    found = derived(scan, "energy", density=1060, kinematic_viscosity=3.3e-6).measurands
    assert found["kinetic_energy"].value == pytest.approx(true, rel=0.05)
    assert found["kinetic_energy"].std < 0.05 * true
