"""piv-uq on recordings with a known answer, on real images, and on a cluster.

The cases lie in ``cases/piv_images``, beside the folder of real data. ``-s`` shows the figures.
"""

import json
from contextlib import ExitStack
from pathlib import Path

import h5py
import imageio.v3 as imageio
import numpy as np
import pytest
from scipy import ndimage

from tests.benchmarks.bench_correlation import theirs
from tests.benchmarks.harness import Unavailable
from tests.compute.processes import dask_scheduler, dask_worker, wait_for_workers
from tests.correlation.scoring import Score, at_nodes, rms, scored
from tests.validation.misses import TooFewFoundError, TooNarrowError, TooWideError, missed, require
from uqflow import piv, propagate
from uqflow.correlation import CorrelationSettings, Measurement, analyse
from uqflow.formats.chain.source import read_source
from uqflow.simulate.images.recordings import ShearLayerImages, TurbulenceImages

WINDOWS = (64, 32, 16)


def check_zones(score, zone):
    for name, part in (("flaw", score.within(zone)), ("rest", score.within(~zone))):
        print(f"\n  {name}: {part}", end="")
        require(part.covered >= 0.88, TooNarrowError, str(part))
        require(part.ratio < 1.7, TooWideError, str(part))
    require(score.within(zone).kept >= 0.7, TooFewFoundError)


def check_pressure(vectors, true, density):
    found = piv.analyse(read_source(vectors), piv.PivSettings(density=density, steady=True))
    errors = found["pressure"] - at_nodes(vectors, true)
    score = Score(errors - np.nanmean(errors, axis=(1, 2), keepdims=True), found["pressure_std"])
    print(f"\n  pressure: {score.covered:.0%} covered, ratio {score.ratio:.2f}", end="")
    assert score.ratio < 2
    require(score.covered >= 0.88, TooNarrowError)


@pytest.mark.real_data
@pytest.mark.parametrize("name", ["clean", "shear", "oop", "sparse", "glare", "lock"])
def test_the_cases_and_their_pressure(real_data, name):
    path = real_data.parent / f"cases/piv_images/{name}.h5"
    if not path.exists():
        pytest.skip(f"no {path.name} beside the real data")
    result = analyse(path)
    with h5py.File(path) as file:
        zone = at_nodes(result, file["flaw_zone"][...], order=0) > 0
        check_zones(Score.of(result, file["true_u"][...], file["true_v"][...]), zone)
        check_pressure(result, file["true_pressure"][...], 1)


@pytest.mark.parametrize(
    "flaw",
    [
        {"out_of_plane": 0.2},
        {"out_of_plane": 0.5},
        missed({"out_of_plane": 0.65}, by="78% of the pressure covered", raises=TooNarrowError),
        {"thinning": 0.7},
        {"thinning": 0.97},
        {"glare": 0.2},
        {"glare": 3},
        {"diameter": 1, "fill_factor": 0.6},
        {"diameter": 5, "ppp": 0.02},
        {"noise": 0.1},
        {"thickness": 12},
        {"thickness": 8},
        missed({"thickness": 6}, by="81% of the pressure covered", raises=TooNarrowError),
        {"displacement": 10, "thickness": 40},
    ],
    ids=str,
)
def test_other_strengths(flaw):
    measurement, truth = ShearLayerImages(seed=7, **flaw).simulate()
    result = analyse(measurement)
    in_layer = np.abs(np.mgrid[:256, :256][0] - 128) < 20
    zone = at_nodes(result, in_layer if "thickness" in flaw else truth["flaw_zone"][0], 0) > 0
    check_zones(Score.of(result, truth["u"][0], truth["v"][0]), zone)
    check_pressure(result, truth["pressure"][0], 998)


@pytest.mark.parametrize(
    "smallest_eddy", [48, 24, missed(12, by="87% covered", raises=TooNarrowError)]
)
def test_turbulence_and_means_over_it(smallest_eddy):
    result, score, _ = scored(TurbulenceImages(seed=7, smallest_eddy=smallest_eddy))
    print(f"\n  {score}", end="")

    def over_blocks(u):
        return u[:, 3:27, 3:27].reshape(-1, 6, 4, 6, 4).mean(axis=(2, 4))

    for mean in (over_blocks, lambda u: u.mean(axis=0)):
        stated = propagate(lambda fields, mean=mean: mean(fields["u"]), result, samples=30).std
        ratio = rms(stated) / rms(mean(0.5 * score.errors[0]))
        print(f"; of a mean {ratio:.2f}", end="")
        assert 0.6 < ratio < 1.7
    require(score.covered >= 0.88 and 0.7 < score.ratio < 1.5, TooNarrowError, str(score))


def beside_openpiv(folder, files, windows):
    """Our result in px, OpenPIV's displacement ``(2, y, x)``, and the columns and rows of that."""
    images = np.array([imageio.imread(file) for file in files])
    try:
        field, x, y, _ = theirs(folder, images, windows)
    except Unavailable as reason:
        pytest.skip(str(reason))
    measurement = Measurement(images=images, pixel_size=1e-3, pulse_separation=1e-3)
    return analyse(measurement, CorrelationSettings(windows=windows)), field[0], x, y


@pytest.mark.real_data
@pytest.mark.parametrize(
    "name", ["DNS_turbulence", "JHTDB_isotropic1024_hd", "SQG", "backstep_Re800"]
)
def test_rendered_pairs_of_others(real_data, tmp_path, name):
    stem = real_data / f"piv/pairs_with_truth/{name}_00001"
    result, other, x, y = beside_openpiv(tmp_path, [f"{stem}_img{n}.tif" for n in (1, 2)], WINDOWS)
    true = np.fromfile(f"{stem}_flow.flo", "<f4", offset=12).reshape(256, 256, 2).transpose(2, 0, 1)
    places = np.meshgrid(y, x, indexing="ij")
    its_error = rms(other - [ndimage.map_coordinates(each, places) for each in true])
    score = Score.of(result, *true)
    print(f"\n  {score}; OpenPIV's error {its_error:.3f} px", end="")
    assert score.error <= its_error and score.kept > 0.99
    assert score.covered >= 0.88 and 0.7 <= score.ratio <= 1.5


@pytest.mark.real_data
@pytest.mark.parametrize("names", ["A001_1.tif A001_2.tif", "exp1_001_a.bmp exp1_001_b.bmp"])
def test_real_pairs(real_data, tmp_path, names):
    files = [real_data / "piv/real_pairs" / name for name in names.split()]
    result, other, x, y = beside_openpiv(tmp_path, files, (64, 32))
    places = np.meshgrid(
        (1e3 * result["y"] - y[0]) / 16, (1e3 * result["x"] - x[0]) / 16, indexing="ij"
    )
    other = [ndimage.map_coordinates(each, places, order=1, mode="nearest") for each in other]
    ours, stds = (np.array([result[f"{name}{end}"][0] for name in "uv"]) for end in ("", "_std"))
    score = Score(ours - other, stds)
    print(f"\n  less OpenPIV's: {score}", end="")
    assert score.covered >= 0.88 and score.kept > 0.98
    if names.startswith("A001"):
        sizes = np.hypot(*stds)
        core = np.hypot(*np.meshgrid(1e3 * result["x"] - 578, 1e3 * result["y"] - 528)) < 25
        print(f"; the core's std is {np.nanmin(sizes[core]) / np.nanmedian(sizes):.1f}× or more")
        assert not (sizes[core] < 3 * np.nanmedian(sizes)).any()


def test_a_cluster_gives_the_same_bits(uqflow, tmp_path):
    pytest.importorskip("distributed")
    uqflow("simulate", "piv-images", "--size", 128, "--glare", 1, "-o", "m.h5")
    uqflow("piv-uq", "m.h5", "--no-report", "--workers", 1, "-o", "here.h5")
    with ExitStack() as stack:
        address, _ = stack.enter_context(dask_scheduler(tmp_path))
        stack.enter_context(dask_worker(address, tmp_path))
        wait_for_workers(address, 1)
        uqflow("piv-uq", "m.h5", "--no-report", "--cluster", address, "-o", "there.h5")
    with h5py.File("here.h5") as here, h5py.File("there.h5") as there:
        for name in ("u", "v", "u_std", "v_std", "outlier_probability"):
            np.testing.assert_array_equal(here[name], there[name])


def test_from_images_to_a_pressure_by_commands(uqflow):
    uqflow("simulate", "piv-images", "--pairs", 2, "-o", "m.h5")
    uqflow("piv-uq", "m.h5", "--no-report", "-o", "v.h5")
    uqflow("piv-pressure", "v.h5", "--steady", "--no-report", "-o", "p.h5")
    for result, name in (("v", "u"), ("p", "pressure")):
        uqflow(
            "validate",
            f"{result}.h5",
            "--truth",
            "m.h5",
            "--no-report",
            "-o",
            "check.json",
            "--overwrite",
        )
        assert 0.7 < json.loads(Path("check.json").read_text())["quantities"][name]["ratio"] < 1.5
