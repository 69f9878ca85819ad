"""Reynolds stresses, and the pressure in turbulent flow, over repeated scans."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

from tests.mri.turbulence.flows import ICOSA6, SIMPLE, STRESSES, Jet, entry
from tests.piv.chain.flows import BLOOD, rms, run
from tests.piv.chain.flows import scan_of as laminar_scan
from uqflow.formats.chain.scan import scan_of
from uqflow.mri import MriSettings, analyse
from uqflow.mri.measurement import Measurement
from uqflow.simulate.vessels import StenosisScan, WomersleyScan

SCANS = 50
NET = (-0.05, 0.044)


@pytest.fixture
def cases(real_data):
    if not (folder := real_data.parent / "cases/mri").is_dir():
        pytest.skip(f"{folder} is absent")
    return folder


def stresses_of(scan, turbulence=True):
    return analyse(scan, MriSettings(turbulence=turbulence, method="linear"))


def drop_of(result, ends, density):
    fluid = {"density": density, "kinematic_viscosity": 1e-6, "steady": True, "samples": 32}
    return run(scan_of(result), **fluid, probe=[(x, 0, 0) for x in ends]).measurands[
        "pressure_drop"
    ]


def check(name, measurands, true, widest):
    errors = np.array([each.value - true for each in measurands])
    covered = np.mean([each.interval[0] < true < each.interval[1] for each in measurands])
    half = max(np.ptp(each.interval) / 2 for each in measurands) / abs(true)
    ratio = rms([each.std for each in measurands]) / rms(errors)
    print(
        f"\n{name} of {true:.4g}: bias {errors.mean() / true:+.1%}, {covered:.0%} covered, ", end=""
    )
    print(f"stated over error {ratio:.2f}, within ±{half:.1%}")
    assert covered >= 0.9
    assert half < widest


def check_jet(scans, true, fluid, ends, drop):
    results = [stresses_of(scan) for scan in scans]
    held = [
        np.mean([(abs(r[n] - true[n]) < 1.96 * r[f"{n}_std"])[fluid] for r in results])
        for n in STRESSES
    ]
    print(f"\nstresses: {min(held):.1%} to {max(held):.1%} covered")
    assert min(held) > 0.92
    tke = sum(true[name][fluid].mean() for name in ("uu", "vv", "ww")) / 2
    means = [result.measurands["mean_tke"] for result in results]
    check("mean tke", means, tke, 0.1)
    assert [mean.value for mean in means] == pytest.approx([tke] * len(means), rel=0.05)
    check("drop", [drop_of(result, ends, 1000) for result in results], drop, 0.25)


@pytest.mark.parametrize(("ratio", "venc", "noise"), [(2.5, 1.8, 0.02), (4, 2.6, 0.01)])
def test_icosa6_behind_a_nozzle(ratio, venc, noise):
    jet, moments = Jet(ratio), ICOSA6 * np.pi / venc
    kspace, (fluid, _, stress, _) = jet.kspace(moments), jet.truth
    scans = (jet.scan(kspace, moments, noise, seed) for seed in range(SCANS))
    true = {name: entry(stress, name) for name in STRESSES}
    check_jet(scans, true, fluid, NET, 1000 * jet.drop(*NET))


@pytest.mark.real_data
def test_a_confined_jet_and_repeats_of_it(cases):
    with h5py.File(path := cases / "icosa6_jet.h5") as file:
        true = {name: file[f"true_{name}"][...] for name in (*STRESSES, *"uvw")}
        fluid, moments, drop = file["fluid"][...], file["moments"][...], file.attrs["true_drop"]
    check_jet([path], true, fluid, (-0.018, 0.018), drop)
    stress = np.array([[true["".join(sorted(a + b))] for a in "uvw"] for b in "uvw"])
    phase = np.tensordot(moments, [true[name] for name in "uvw"], 1)
    image = np.exp(1j * phase - np.einsum("ei,ij...,ej->e...", moments, stress, moments) / 2)
    space = (1, 2, 3)
    kspace = np.fft.fftshift(
        np.fft.fftn(np.fft.ifftshift(image, space), None, space, "ortho"), space
    )
    noises = (np.random.default_rng(n).normal(0, 0.006, (*image.shape, 2)) for n in range(SCANS))
    given = {"pixel_size": 0.0015, "noise_std": 0.006, "fluid": fluid, "moments": moments}
    axes = ("encoding", "kz", "ky", "kx")
    scans = (Measurement(kspace + noise @ [1, 1j], axes, **given) for noise in noises)
    check_jet(scans, true, fluid, (-0.018, 0.018), drop)


@pytest.mark.parametrize("ratio", [2.5, 4])
def test_the_net_loss_from_four_encodings(ratio):
    jet, moments = Jet(ratio), SIMPLE * np.pi / 4.8
    kspace = jet.kspace(moments)
    results = (stresses_of(jet.scan(kspace, moments, 0.025, n), n % 2 == 0) for n in range(SCANS))
    check(
        "net loss", [drop_of(result, NET, 1060) for result in results], 1060 * jet.drop(*NET), 0.4
    )


@pytest.mark.real_data
@pytest.mark.parametrize("turbulence", [True, False])
def test_the_net_loss_of_another_simulators_stenosis(cases, turbulence):
    result = stresses_of(cases / "stenosis.h5", turbulence)
    check("net loss", [drop_of(result, NET, 1060)], 947.9, 0.4)


@pytest.mark.parametrize("kind", ["images", "undersampled", "laminar"])
def test_the_mean_holds_the_errors_that_all_voxels_share(kind):
    jet, moments = Jet(is_turbulent=kind != "laminar"), ICOSA6 * np.pi / 2
    scan, space = jet.scan(jet.kspace(moments), moments, 0.015, 0), (1, 2, 3)
    if kind == "images":
        image = np.fft.ifftn(np.fft.ifftshift(scan.kspace, space), None, space, "ortho")
        scan = replace(scan, kspace=None, image=np.fft.fftshift(image, space), noise_std=None)
    if kind == "undersampled":
        lines = np.random.default_rng(0).random((16, 16, 1)) < 0.45
        lines[5:12, 5:12] = True
        scan = replace(scan, sampling=np.broadcast_to(lines, jet.shape))
    mean = analyse(scan, MriSettings(turbulence=True, samples=16)).measurands["mean_tke"]
    fluid, _, stress, _ = jet.truth
    assert mean.interval[0] < np.trace(stress)[fluid].mean() / 2 < mean.interval[1]


@pytest.mark.parametrize(
    "case",
    [WomersleyScan(), WomersleyScan(diameter=6, snr=60), StenosisScan(diameter=7, speed_up=4)],
    ids=["pipe", "narrow pipe", "stenosis"],
)
def test_laminar_flow_is_not_taken_for_turbulent(case):
    signal = case.signal()
    scans = (laminar_scan(case.model_copy(update={"seed": n}), signal) for n in range(8))
    assert not any(run(scan, **BLOOD, samples=2).findings["turbulence_seen"] for scan in scans)
