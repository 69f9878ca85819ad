"""The gridded velocity of tracks, against an ABC flow, whose vorticity is its velocity times k."""

from dataclasses import replace

import numpy as np
import pytest

from tests.piv.chain.flows import ABC, BOX, abc_tracks, double_frames, nodes_of, rms
from uqflow import propagate
from uqflow.compute.blocks import Runner
from uqflow.core.result import Result
from uqflow.derive import DeriveSettings, analyse
from uqflow.derive.from_tracks import fit_tracks
from uqflow.fields.origin import Origin
from uqflow.uncertainty.source import Source


def fitted(tracks, **settings):
    fit_tracks(tracks, DeriveSettings(**settings), Runner(), result := Result("derive"))
    return result


def assert_honest(value, std, true, limit):
    assert rms(value - true) < limit * rms(true)
    assert 0.75 < rms(std) / rms(value - true) < 1.35


def test_a_frame_that_borrows_its_correlation_has_honest_velocity_and_vorticity():
    result = fitted(abc_tracks(), frames="2:4")
    true = np.moveaxis(ABC.velocity(nodes_of(result)), -1, 0)
    assert result["t"] == pytest.approx([2e-3, 3e-3])
    assert_honest(result["v"][0], result["v_std"][0], true[1], 0.01)
    curl = analyse(result, DeriveSettings(quantities="vorticity"))
    wavenumber = 2 * np.pi / ABC.wavelength
    assert_honest(curl["vorticity"][0], curl["vorticity_std"][0], wavenumber * true, 0.05)


def test_each_pair_gives_a_field_and_a_wrong_scale_leaves_its_gradient_alone():
    tracks = double_frames(lambda x, n: (1 + n) * ABC.velocity(x), BOX, 400, 2, 5e-6)
    origin = Origin("ptv-uq", scales=(("length", Source("target_scale", "", input_std=1e-3)),))
    result = fitted(replace(tracks, origin=origin))
    assert result["frame"].tolist() == [0, 2]
    true = np.multiply.outer([1, 2], ABC.velocity(nodes_of(result))[..., 0])
    assert_honest(result["u"], result["u_std"], true, 0.06)
    shear = propagate(lambda f: np.ptp(f["u"][0, 5, 2:8, 5]) / np.ptp(f["y"]), result, samples=4)
    assert shear.budget[-1].key == "target_scale"
    assert shear.budget[-1].contribution < 1e-5 * shear.value
