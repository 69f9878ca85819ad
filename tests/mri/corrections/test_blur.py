"""Partial volume and ringing in the maps, against scans of several spins per voxel."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import binary_dilation, binary_erosion
from scipy.special import sici

from uqflow.mri import MriSettings, analyse
from uqflow.mri.corrections.blur import AT_THE_WALL, FILTER, FURTHER_IN
from uqflow.simulate.mri import PipeScan
from uqflow.simulate.vessels import StenosisScan, WomersleyScan


def in_the_lumen(case):
    scan, truth = case.simulate()
    result, lumen = analyse(scan, MriSettings(method="linear")), truth["fluid"][0]
    error = result["velocity"] - truth["velocity"][0]
    fields = error, result["velocity_std"], result["velocity_blur_std"]
    return (field[..., lumen] for field in fields)


@pytest.mark.parametrize(("depth", "factor"), [(0, AT_THE_WALL), (1, FURTHER_IN)])
def test_the_factors_are_those_of_a_sharp_edge(depth, factor):
    places = depth + np.linspace(0, 1, 100)[:, None] + np.arange(-2, 3)
    image = 0.5 + sici(np.pi * places)[0] / np.pi
    error, change = image[:, 2] - 1, image @ FILTER - image[:, 2]
    assert np.linalg.norm(error) / np.linalg.norm(change) == pytest.approx(factor, abs=0.02)


@pytest.mark.parametrize(
    "case",
    [
        WomersleyScan(frames=4, snr=100),
        StenosisScan(snr=100),
        PipeScan(shape=(48, 48), snr=200, profile="turbulent", subpixels=4),
    ],
    ids=["pulsing", "stenosis", "turbulent pipe"],
)
def test_the_maps_cover_the_error_at_a_blurred_wall(case):
    error, std, blur = in_the_lumen(case)
    assert np.mean(error**2 < 1.96**2 * (std**2 - blur**2)) < 0.9
    assert np.mean(abs(error) < 1.96 * std) > 0.93
    assert 0.8 < np.linalg.norm(std) / np.linalg.norm(error) < 1.3


@pytest.mark.parametrize(
    "case", [StenosisScan(subpixels=1, snr=100), PipeScan(shape=(48, 48), profile="turbulent")]
)
def test_whole_voxels_add_nothing(case):
    *_, blur = in_the_lumen(case)
    assert not blur.any()


@pytest.mark.parametrize("beyond", [1, 3])
def test_a_generous_mask_still_gives_the_wall_its_error(beyond):
    scan, truth = PipeScan(shape=(48, 48), snr=200, profile="turbulent", subpixels=4).simulate()
    lumen = scan.mask > 0
    wall, drawn = lumen & ~binary_erosion(lumen), binary_dilation(lumen, iterations=beyond)
    result = analyse(replace(scan, mask=drawn), MriSettings(method="linear"))
    error = (result["velocity"] - truth["velocity"][0])[wall]
    assert 0.7 < np.linalg.norm(result["velocity_std"][wall]) / np.linalg.norm(error) < 1.3
    assert result["velocity_blur_std"].max() <= 1.001 * scan.venc[0] / 3**0.5
