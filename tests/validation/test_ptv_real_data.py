"""Other programs' recordings, through ``import`` and default settings."""

import time
from itertools import pairwise

import numpy as np
import pytest
from scipy.spatial import cKDTree

from tests.validation.misses import TooNarrowError, TooWideError
from uqflow.formats.result import open_result

pytestmark = pytest.mark.real_data


def analysed(uqflow, tmp_path, folder):
    uqflow("import", "ptv", folder, "--dt", "10 ms", "-o", "m.h5")
    uqflow("ptv-uq", "m.h5", "--workers", 1, "--no-report")
    return open_result(tmp_path / "m.result.h5")


@pytest.mark.xfail(raises=TooWideError, reason="2.2 times an error of 0.01 px")
def test_openlpt_frame(uqflow, tmp_path, real_data):
    folder = real_data / "ptv/openlpt_synthetic"
    true = 1e-3 * np.loadtxt(folder / "ipr/pt3d_list_img.csv", delimiter=",")
    with analysed(uqflow, tmp_path, folder) as result:
        position, std = result["particles/position"], result["particles/position_std"]
        pixel = result.findings["pixel_size"]
    found = np.mean(cKDTree(position).query(true)[0] < pixel)
    distance, row = cKDTree(true).query(position)
    error, std = (position - true[row])[distance < pixel] / pixel, std[distance < pixel] / pixel
    rms_error, rms_std = (np.sqrt(np.mean(values**2, axis=0)) for values in (error, std))
    print(f"found {found:.2%}, ghosts {np.mean(distance >= pixel):.2%}, {rms_error=}, {rms_std=}")
    assert found >= 0.995
    assert np.mean(distance >= pixel) < 0.005
    assert np.all(np.mean(np.abs(error) < 1.96 * std, axis=0) > 0.92)
    if not np.all(rms_std < 2 * rms_error):
        raise TooWideError(rms_std / rms_error)


@pytest.mark.xfail(raises=TooNarrowError, reason="along x, 0.330 of the distance to MyPTV's")
def test_myptv_recording(uqflow, tmp_path, real_data):
    folder = real_data / "ptv/myptv_example"
    theirs = np.loadtxt(folder / "trajectories")
    with analysed(uqflow, tmp_path, folder) as result:
        ours = np.column_stack([1e3 * result["particles/position"], result["particles/frame"]])
        std, track = 1e3 * result["particles/position_std"], result["particles/track"]
    distance, row = cKDTree(ours).query(theirs[:, [1, 2, 3, -1]])
    found = distance < 0.3
    order = np.lexsort((theirs[:, -1], theirs[:, 0]))
    start, end = order[:-1], order[1:]
    linked = (
        (theirs[start, 0] == theirs[end, 0]) & (theirs[start, 0] > 0) & found[start] & found[end]
    )
    agreed = np.mean(((track[row[start]] == track[row[end]]) & (track[row[start]] >= 0))[linked])
    apart = np.sqrt(np.mean((ours[row, :3] - theirs[:, 1:4])[found] ** 2, axis=0))
    stated = np.median(std[row[found]], axis=0)
    print(
        f"found {found.mean():.1%} of {len(theirs)} among {len(ours)}; links {agreed:.1%}; "
        f"{apart=}, {stated=} mm"
    )
    assert found.mean() >= 0.9
    assert agreed >= 0.9
    assert np.all(stated < 0.3)
    if not np.all(stated > apart / 3):
        raise TooNarrowError(stated / apart)


def openptv_steps(folder):
    """The starts and steps ``(n, 3)`` of OpenPTV's links, in metres."""
    frames = [np.loadtxt(path, skiprows=1) for path in sorted(folder.glob("res/ptv_is.*"))]
    starts, steps = [], []
    for here, there in pairwise(frames):
        linked = here[here[:, 1] >= 0]
        starts.append(linked[:, 2:])
        steps.append(there[linked[:, 1].astype(int), 2:] - linked[:, 2:])
    return 1e-3 * np.concatenate(starts), 1e-3 * np.concatenate(steps)


def test_openptv_cavity(uqflow, tmp_path, real_data):
    """Streaks, glare, a light sheet in a deep volume, and cameras that disagree by 4 px."""
    folder, began = real_data / "ptv/openptv_cavity", time.process_time()
    with analysed(uqflow, tmp_path, folder) as result:
        findings, frame = result.findings, result["particles/frame"]
        start = result["particles/position"][result["vectors/start"]]
        step = result["vectors/velocity"] * findings["dt"]
    linked, seconds = len(step) / np.sum(frame < frame.max()), time.process_time() - began
    # Most of OpenPTV's links jump by millimetres, where the images show moves of a few pixels.
    starts, steps = openptv_steps(folder)
    distance, near = cKDTree(start).query(starts, k=9)
    compared = (np.linalg.norm(steps, axis=1) < 1e-3) & (distance[:, -1] < 3e-3)
    ours, theirs = np.median(step[near[compared]], axis=1)[:, :2], steps[compared, :2]
    apart, speed = (np.median(np.linalg.norm(v, axis=1)) for v in (ours - theirs, theirs))
    correlation = np.corrcoef(ours.ravel(), theirs.ravel())[0, 1]
    print(
        f"{np.bincount(frame)} particles, {linked:.1%} linked, {findings['ghost_share']:.1%} "
        f"ghosts, {seconds:.0f} s; {compared.sum()} of OpenPTV's {len(steps)} links: "
        f"{correlation=:.2f}, {1e3 * apart:.3f} mm apart in steps of {1e3 * speed:.3f} mm"
    )
    assert linked > 0.5
    assert compared.sum() > 100
    assert correlation > 0.8
    assert apart < speed / 3
