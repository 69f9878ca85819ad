from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

from tests.conftest import ROOT
from uqflow.correlation.uncertainty.vectors import PairAnalysis
from uqflow.formats.chain.source import read_source
from uqflow.formats.correlation import read_measurement

SCALE = ("--pixel-size", "50 um", "--pulse-separation", "20 us")
IMAGES = np.random.default_rng(0).poisson(2, (6, 32, 40)).astype(np.uint16) ** 3


def save(names, images=IMAGES):
    Path("run").mkdir(exist_ok=True)
    for name, image in zip(names, images, strict=False):
        tifffile.imwrite(f"run/{name}.tif", image)


def imported(uqflow, *flags):
    shown = uqflow("import", "piv", "run", *SCALE, *flags, "-o", "m.h5").stdout
    measurement = read_measurement("m.h5")
    np.testing.assert_array_equal(measurement.images[...], IMAGES)
    return measurement, " ".join(shown.split())


def test_from_images_to_a_report_and_to_the_pressures_input(uqflow):
    uqflow("simulate", "piv-images", "--size", 96, "--pairs", 1, "-o", "m.h5")
    shown = uqflow("piv-uq", "m.h5", "--config", ROOT / "configs/piv-uq.toml", "-o", "v.h5").stdout
    assert "Valid vectors" in shown
    assert "What would improve the recording" in Path("v.html").read_text()
    vectors = read_source("v.h5")
    assert vectors.density == 998 and 0.4 < vectors.noise_correlation[0] < 0.6
    assert {"smoothing", "pixel_size"} < {error.source.key for error in vectors.errors}


def test_a_resumed_run_does_only_the_pairs_that_were_left(uqflow, monkeypatch):
    uqflow("simulate", "piv-images", "--size", 64, "--pairs", 3, "--glare", 1, "-o", "m.h5")
    flags = ("piv-uq", "m.h5", "--no-report", "--workers", 1, "-o")
    uqflow(*flags, "plain.h5")
    analyse, done = PairAnalysis.__call__, []

    def stopping_once(self, block):
        done.append(block)
        if done == [0, 1, 2]:
            raise KeyboardInterrupt
        return analyse(self, block)

    monkeypatch.setattr(PairAnalysis, "__call__", stopping_once)
    uqflow(*flags, "v.h5", status=130)
    uqflow(*flags, "v.h5")
    assert done == [0, 1, 2, 2]
    with h5py.File("plain.h5") as plain, h5py.File("v.h5") as resumed:
        np.testing.assert_array_equal(plain["u_std"], resumed["u_std"])


@pytest.mark.parametrize("marks", [("_a", "_b"), ("A", "B"), ("_1", "_2"), (".LA", ".LB")])
def test_pairs_are_known_by_their_names(uqflow, marks):
    save([f"im{number}{mark}" for number in (9, 10, 11) for mark in marks])
    measurement, shown = imported(uqflow)
    assert (measurement.pairing, measurement.dt) == ("pairs", None)
    assert measurement.speed_per_pixel == pytest.approx(2.5)
    assert "y and v run down" in shown


def test_double_frames_may_be_pages_or_halves(uqflow):
    save(["im1", "im2", "im3"], IMAGES.reshape(3, 2, 32, 40))
    assert imported(uqflow)[0].pairing == "pairs"
    save(["im1", "im2", "im3"], IMAGES.reshape(3, 64, 40))
    assert imported(uqflow, "--pairing", "stacked", "--overwrite")[0].pairing == "pairs"


def test_a_sequence_with_a_mask_and_y_upward(uqflow):
    save([f"im{number}" for number in range(6)])
    np.save("body.npy", IMAGES[0] > 30)
    measurement, shown = imported(uqflow, "--mask", "body.npy", "--y-up")
    assert (measurement.pairs, measurement.y_up) == (5, True)
    assert measurement.dt == pytest.approx(2e-5)
    np.testing.assert_array_equal(measurement.mask, IMAGES[0] > 30)
    assert "y and v run up" in shown


@pytest.mark.parametrize(
    ("names", "flags", "message"),
    [
        ("1a 1b 2a 3a 3b 4b", SCALE, "lacks one of its files"),
        ("1 2 4 5", (*SCALE, "--pairing", "pairs"), "Frame 3 is missing"),
        ("1 2 3", (*SCALE, "--pairing", "pairs"), "whole pairs"),
        ("1 2 3", (*SCALE, "--dt", "1 s"), "--pairing pairs"),
        ("1a 1b 2a 2b", ("--pixel-size", "1 mm", "--dt", "1 s"), "--pulse-separation"),
        ("1 2", SCALE[2:], "--pixel-size"),
        ("1 2", (*SCALE, "--flip-v"), "--flip-v is for vector files"),
        ("1 2", (*SCALE, "--y-axis", "down"), "--y-up"),
    ],
)
def test_what_would_be_misread_is_refused(uqflow, names, flags, message):
    save([f"im{name}" for name in names.split()])
    error = uqflow("import", "piv", "run", *flags, "-o", "m.h5", status=2).stderr
    assert message in " ".join(error.split())


def test_a_file_written_by_hand(uqflow):
    with h5py.File("m.h5", "w") as file:
        file["images"] = IMAGES
        file.attrs["dt"] = "2 ms"
    assert "pixel_size" in uqflow("piv-uq", "m.h5", status=2).stderr
    with h5py.File("m.h5", "r+") as file:
        file.attrs["pixel_size"] = "0.1 mm"
    assert read_measurement("m.h5").speed_per_pixel == pytest.approx(0.05)
    assert "a measurement for piv-uq" in uqflow("inspect", "m.h5").stdout
    assert "Only 0%" in uqflow("piv-uq", "m.h5", "--no-report").stderr
