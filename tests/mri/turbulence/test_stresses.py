import numpy as np
import pytest

import uqflow
from tests.mri.turbulence.flows import ICOSA6, SIMPLE, STRESSES, Jet, entry
from uqflow.core.errors import InputError
from uqflow.mri import MriSettings, analyse
from uqflow.mri.flow.components import Components
from uqflow.mri.measurement import Measurement
from uqflow.mri.turbulence.attenuation import log_modulus
from uqflow.mri.turbulence.shear import shear_attenuation

SETTINGS = MriSettings(turbulence=True, method="linear")
R = np.array([[0.05, 0.01, -0.02], [0.01, 0.03, 0.005], [-0.02, 0.005, 0.04]])
BALANCED = np.array([[-1, -1, -1], [1, 1, -1], [1, -1, 1], [-1, 1, 1]]) / 2
SMALL = {"shape": (14, 14, 24), "nozzle_at": -0.012}


def uniform(table, velocity=(0.3, -0.2, 0.1), **encoding):
    """A uniform flow with the stresses R, for the moments ``table``."""
    signal = np.exp(1j * table @ velocity - np.einsum("ei,ij,ej->e", table, R, table) / 2)
    kspace = np.zeros((len(table), 8, 8), complex)
    kspace[:, 4, 4] = 8 * signal * np.exp(0.4j)
    return Measurement(kspace, ("encoding", "ky", "kx"), noise_std=1e-3, **encoding)


@pytest.mark.parametrize(
    ("table", "encoding", "names"),
    [
        (2 * ICOSA6, None, (*STRESSES, "tke")),
        (np.r_[SIMPLE, 3 * np.eye(3)], None, ("uu", "vv", "ww", "tke")),
        (np.pi * SIMPLE[[0, 3, 1]] * [-1, 1, 1], {"directions": "z,-x"}, ("uu", "ww")),
        (np.pi * BALANCED, {"directions": "x,y,z", "scheme": "balanced"}, ("uv", "uw", "vw")),
    ],
)
def test_each_set_of_encodings_gives_what_it_determines(table, encoding, names):
    encoding = {"moments": table} if encoding is None else {"venc": 1.0, **encoding}
    result = analyse(uniform(table, **encoding), SETTINGS)
    assert {name for name in (*STRESSES, "tke") if name in result} == set(names)
    for name in names:
        true = np.trace(R) / 2 if name == "tke" else entry(R, name)
        assert result[name] == pytest.approx(np.full((8, 8), true), abs=1e-6)
    if "moments" in encoding:
        assert result["velocity"][:, 0, 0] == pytest.approx([0.3, -0.2, 0.1])


@pytest.mark.parametrize("table", [2 * ICOSA6, np.array([[0, 0, 0], [0, 0, 1], [0, 0, 5.0]])])
def test_encodings_that_wrapped_are_outvoted(table):
    velocity = np.array([1.5, 0.7, 1.0])
    components = Components.of(uniform(table, moments=table))
    assert (table @ velocity).max() > np.pi
    found = components.phases(np.exp(1j * table @ velocity)[:, None])[:, 0] * components.per_radian
    assert found == pytest.approx(velocity[-len(found) :])


def test_moments_that_cannot_be_used():
    with pytest.raises(InputError, match="do not tell apart"):
        uniform(oblique := np.array([[0, 0, 0], [1.0, 1, 0]]), moments=oblique)
    with pytest.raises(InputError, match="replace venc"):
        uniform(ICOSA6, moments=ICOSA6, venc=1.0)


@pytest.mark.parametrize("snr", [1.0, 2.0, 8.0])
def test_the_noise_floor_is_taken_off(snr):
    noise = np.random.default_rng(0).normal(size=(1, 20, 30, 30, 2)) @ [1, 1j]
    logs, variance, _ = log_modulus(snr + noise, np.ones(noise.shape))
    raw = abs(np.log(abs(snr + noise) / snr).mean())
    assert abs(logs.mean() - np.log(snr)) < max(0.25 * raw, 0.004)
    assert 0.8 < np.sqrt(variance.mean()) / logs.std() < 1.25


def test_the_shear_in_a_filtered_voxel_is_that_of_its_width():
    """A ramp of k rad per voxel keeps exp(−k² σ² / 2) under a Gaussian, and all under a sinc."""
    k, sigma = 2 * np.pi * 3 / 32, 0.7
    image = np.exp(1j * k * np.outer([0, 1], np.arange(32))).reshape(2, 1, 1, 32)
    gaussian = np.exp(-((2 * np.pi * np.fft.fftfreq(32) * sigma) ** 2) / 2)
    for gain, expected in ((gaussian, -((k * sigma) ** 2) / 2), (np.ones(32), 0)):
        filters = [np.ones(1), np.ones(1), gain]
        change, _ = shear_attenuation(image, 0 * image.real, np.ones((1, 1, 32), bool), filters)
        assert change[1] == pytest.approx(np.full((1, 1, 32), expected), abs=1e-5)


@pytest.mark.parametrize("is_turbulent", [True, False])
def test_a_jets_stresses_are_covered(is_turbulent):
    jet, moments = Jet(is_turbulent=is_turbulent, **SMALL), ICOSA6 * np.pi / 2
    result = analyse(jet.scan(jet.kspace(moments), moments, 0.01, 0), SETTINGS)
    fluid, _, true, _ = jet.truth
    for name in STRESSES:
        held = abs(result[name] - entry(true, name)) < 1.96 * result[f"{name}_std"]
        assert 0.92 < held[fluid].mean() < 0.99
    mean = result.measurands["mean_tke"]
    assert mean.interval[0] < np.trace(true)[fluid].mean() / 2 < mean.interval[1]
    if is_turbulent:
        again = uqflow.propagate(lambda fields: fields["tke"][fluid].mean(), result, samples=20)
        assert again.std == pytest.approx(mean.std, rel=0.1)


def test_icosa6_by_name_from_a_magnitude_for_each_encoding(uqflow, tmp_path):
    a, b = 0.850651, 0.525731
    table = np.array(
        [[0, 0, 0], [a, b, 0], [a, -b, 0], [0, a, b], [0, a, -b], [b, 0, a], [-b, 0, a]]
    )
    kspace = uniform(table * np.pi / 1.25).kspace
    images = kspace[:, 4, 4, None, None] / kspace[0, 4, 4] * np.ones((16, 16))
    images += np.random.default_rng(0).normal(0, 1e-3, (*images.shape, 2)) @ [1, 1j]
    np.savez(tmp_path / "i.npz", mag=abs(images), phase=np.angle(images[1:] / images[0]))
    flags = "i.npz --variable phase,mag --axes encoding,y,x --phase-range pi --venc 1.25"
    uqflow("import", "mri", *flags.split(), "--scheme", "icosa6", "-o", "m.h5")
    result = analyse(tmp_path / "m.h5", SETTINGS)
    assert result["velocity"].mean(axis=(1, 2)) == pytest.approx([0.3, -0.2, 0.1], abs=1e-3)
    found = [result[name].mean() for name in STRESSES]
    assert found == pytest.approx([entry(R, name) for name in STRESSES], abs=2e-4)


def test_images_with_one_magnitude_are_refused():
    scan = Measurement(image=np.ones((2, 8, 8), complex), axes=("encoding", "y", "x"), venc=1.0)
    with pytest.raises(InputError, match="each encoding's own magnitude"):
        analyse(scan, SETTINGS)
