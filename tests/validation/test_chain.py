"""From k-space and from camera images to the pressure, against flows whose pressure is known."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from tests.piv.chain.flows import (
    BLOOD,
    abc_scores,
    carried,
    nodes_of,
    on_axis,
    rms,
    run,
    scan_of,
    scores,
    seeded,
    tracks_of,
    true_drop,
)
from tests.piv.chain.peers import binned, virtual_flow, vwerp
from tests.validation.misses import TooWideError, missed, require
from uqflow.fields.tracks.table import Tracks
from uqflow.formats.chain.source import read_source
from uqflow.formats.mri import write_measurement
from uqflow.formats.result import open_result
from uqflow.mri import Measurement
from uqflow.simulate.abc_flow import AbcRecording
from uqflow.simulate.vessels import StenosisScan, WomersleyScan

QUIET = ("--workers", 1, "--no-report", "--overwrite", "--quiet")


def scans_through_mri_ut(uqflow, case, count, *flags):
    """Each scan has its own noise and, if it is undersampled, its own pattern."""
    signal = case.signal()
    for seed in range(count):
        Path("scan.h5").unlink(missing_ok=True)
        write_measurement(Path("scan.h5"), case.model_copy(update={"seed": seed}).scan(signal))
        uqflow("mri-ut", "scan.h5", "-o", "flow.h5", "--seed", seed, *flags, *QUIET)
        yield read_source("flow.h5")


def test_womersley_flow_from_k_space(uqflow):
    case, ends = WomersleyScan(), (-0.022, 0.022)
    true, errors, stds, fields = true_drop(case, *ends), [], [], []
    for scan in scans_through_mri_ut(uqflow, case, 5):
        result = run(scan, **BLOOD, probe=on_axis(case, *ends))
        errors.append(result["pressure_drop"][:, 0] - true)
        stds.append(result["pressure_drop_std"][:, 0])
        fields.append(
            scores(result["pressure"], result["pressure_std"], case.truth()["pressure"][0])
        )
    error, ratio = rms(errors) / true.max(), rms(stds) / rms(errors)
    print(f"drop: RMS error {error:.2%} of {true.max():.0f} Pa, stated over error {ratio:.2f}")
    print("field: error, stated over error, covered:", np.mean(fields, axis=0).round(3))
    assert error < 0.035
    assert 0.7 < ratio < 1.5


@pytest.mark.parametrize(
    "scans", [missed(100, by="the drop's std is 1.7 times its error", raises=TooWideError)]
)
def test_a_stenosis_a_third_sampled_over_many_scans(uqflow, scans):
    """Fewer sigma points than the default save time. They leave the velocities as they are."""
    case, ends = StenosisScan(sampling=1 / 3), (-0.022, 0)
    (true,), drops, fields = true_drop(case, *ends), [], []
    pressure = case.truth()["pressure"][0]
    for scan in scans_through_mri_ut(uqflow, case, scans, "--samples", 64):
        result = run(scan, **BLOOD, steady=True, probe=on_axis(case, *ends))
        drops.append(result.measurands["pressure_drop"])
        fields.append(scores(result["pressure"], result["pressure_std"], pressure))
    covered = np.mean([drop.interval[0] < true < drop.interval[1] for drop in drops])
    errors, std = [drop.value - true for drop in drops], rms([drop.std for drop in drops])
    print(f"drop of {true:.0f} Pa: bias {np.mean(errors):.1f}, RMS error {rms(errors):.1f}")
    print(f"stated {std:.1f}, {covered:.0%} covered")
    print("field: error, stated over error, covered:", np.mean(fields, axis=0).round(3))
    shares = covered, np.mean(fields, axis=0)[2]
    assert min(shares) >= 0.90
    assert std < 2 * rms(errors)
    require(max(shares) <= 0.98, TooWideError)


@pytest.mark.parametrize(
    ("case", "ends"),
    [
        (WomersleyScan(), (-0.022, 0.022)),
        (WomersleyScan(diameter=6), (-0.022, 0.022)),
        (StenosisScan(), (-0.022, 0)),
    ],
    ids=["pipe", "narrow pipe", "stenosis"],
)
def test_the_fields_drop_is_as_good_as_vwerps_or_better(case, ends):
    """Each is held against what it estimates: the field's planes against the mean over the
    section, and vWERP against the mean that is weighted by its virtual flow."""
    signal, pressure = case.signal(), np.nan_to_num(case.truth()["pressure"][0])
    virtual = w, s = virtual_flow(case, clean := scan_of(case, signal, noise=False))

    def true_between_sections(weight):
        if clean.period:  # the pressure is the same all over a straight pipe's section
            return true_drop(case, *ends)
        slabs = [np.maximum(1 - abs(s - end) / case.pixel_size, 0) * weight for end in ends]
        return -np.diff([np.average(pressure, weights=slab) for slab in slabs])

    truths = (
        true_between_sections(clean.fluid),
        true_between_sections(np.tensordot(case.axis, w, 1)),
    )
    errors = []
    for seed in range(10 if clean.period else 40):
        scan = scan_of(case.model_copy(update={"seed": seed}), signal)
        result = run(scan, **BLOOD, plane=on_axis(case, *ends), samples=2)
        drops = result["pressure_drop"].ravel(), vwerp(case, scan, virtual, *ends)
        errors.append(np.subtract(drops, truths))
    field, virtual_work = (rms(each) / truths[0].max() for each in np.swapaxes(errors, 0, 1))
    print(f"RMS error over the peak: field {field:.2%}, vWERP {virtual_work:.2%}")
    assert field < 1.1 * virtual_work  # so many scans tell the two apart to about 10%


def test_an_abc_flow_from_images(uqflow):
    uqflow("simulate", "abc", "-o", "images.h5")
    uqflow("ptv-uq", "images.h5", "-o", "tracks.h5", *QUIET)
    uqflow("piv-pressure", "tracks.h5", "--density", 1000, "-o", "p.h5", *QUIET)
    with open_result(Path("p.h5")) as result:
        error, ratio, covered = abc_scores(result, flow=(flow := AbcRecording().flow()))
        print(f"error {error:.1%} of std(p), stated over error {ratio:.2f}, {covered:.1%} covered")
        print("by frame:", [f"{abc_scores(result, n, flow)[0]:.1%}" for n in range(7)])
    assert error < 0.08
    assert covered >= 0.85
    assert ratio < 2


class Box:
    """``openfoam_box3d``, between its nodes and its frames by cubic splines."""

    def __init__(self, path):
        data = np.load(path)
        self.start, self.step, self.dt = data["x"][0], np.diff(data["x"])[0], np.diff(data["t"])[0]
        self.splines = {name: ndimage.spline_filter(data[name], mode="nearest") for name in "uvwp"}
        self.volume = np.tile(data["x"][[2, -3]], (3, 1))
        self.fluid = {"density": float(data["rho"]), "kinematic_viscosity": float(data["nu"])}

    def at(self, name, points, t):
        place = (np.moveaxis(points, -1, 0) - self.start) / self.step
        place = [np.full(place.shape[1:], t / self.dt), *place]
        return ndimage.map_coordinates(self.splines[name], place, mode="nearest", prefilter=False)

    def tracks(self, count, noise):
        def velocity(points, t):
            return np.column_stack([self.at(name, points, t) for name in "uvw"])

        rng = np.random.default_rng(0)
        paths = carried(velocity, seeded(self.volume, count, 0.5, rng), 12, self.dt)
        return tracks_of(paths, self.volume, noise, self.dt, rng)

    def scores(self, result, frame):
        true = self.at("p", nodes_of(result), frame * self.dt)
        return scores(result["pressure"], result["pressure_std"], true)


@pytest.mark.real_data
@pytest.mark.parametrize(("count", "noise"), [(1000, 1e-3), (5000, 1e-3), (5000, 5e-3)])
def test_particles_in_a_cfd_flow_beat_binning(real_data, count, noise):
    """The binning gets the best of three widths, chosen by the truth."""
    box = Box(real_data / "piv/openfoam_box3d/box3d.npz")
    tracks, rivals = box.tracks(count, noise), []
    result = run(replace(tracks, covariance=None), **box.fluid, frames="5:6")
    error, ratio, covered = box.scores(result, 5)
    spacing = np.ptp(box.volume[0]) / count ** (1 / 3)
    for width in (0.4, 0.6, 0.9):
        vectors = binned(tracks, box.volume, 16, width * spacing, range(3, 8), **box.fluid)
        rivals.append(box.scores(run(vectors, frames="2:3", samples=4), 5)[0])
    print(f"error {error:.1%} of std(p), stated over error {ratio:.2f}, {covered:.1%} covered")
    print("binning:", [f"{rival:.1%}" for rival in rivals])
    assert error < min(rivals)
    assert covered > 0.85


@pytest.mark.real_data
def test_a_real_phantom_follows_bernoulli_where_it_speeds_up(uqflow, real_data):
    """A scanner's slice through a bulb that drains into a tube, without a lumen or a noise level.
    The data state no voxel size, and Bernoulli's equation needs none."""
    magnitude, *velocities = np.load(real_data / "mri/mrina_images/phantom.npy").squeeze()
    image = magnitude * np.exp(1j * np.pi / 80 * np.array([0 * magnitude, *velocities]))
    facts = {"venc": 0.8, "pixel_size": 1e-3, "directions": ("x", "-y", "z")}
    write_measurement(
        Path("scan.h5"), Measurement(image=image, axes=("encoding", "y", "x"), **facts)
    )
    uqflow("mri-ut", "scan.h5", "--background-order", "auto", "-o", "flow.h5", *QUIET)
    scan, ends = read_source("flow.h5"), [(30, 76), (114, 95)]
    probes = [(scan.axes[0][column], scan.axes[1][row]) for row, column in ends]
    drop = run(scan, density=1060, steady=True, probe=probes).measurands["pressure_drop"]
    squares = ndimage.uniform_filter(np.sum(scan.velocity[...][:2] ** 2, axis=0), 5)
    bernoulli = 1060 / 2 * (squares[ends[1]] - squares[ends[0]])
    print(f"drop {drop.value:.0f} Pa with a std of {drop.std:.0f}; Bernoulli {bernoulli:.0f} Pa")
    assert abs(drop.value - bernoulli) < 2.5 * drop.std < 0.3 * bernoulli


def openptv_tracks(folder):
    """A row of its files holds the particle's rows in the frames before and after, and x, y, z."""
    rows, track, count = [], np.zeros(1, int), 0
    for frame, path in enumerate(sorted(folder.glob("ptv_is.*"))):
        table = np.loadtxt(path, skiprows=1)
        before = table[:, 0].astype(int) if frame else np.full(len(table), -1)
        track = np.where(before >= 0, track[before], count + np.arange(len(table)))
        rows.append(np.column_stack([track * 0 + frame, track, 1e-3 * table[:, 2:]]))
        count += len(table)
    table = np.vstack(rows)
    return table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2:]


@pytest.mark.real_data
@pytest.mark.parametrize("steady", [False, True], ids=["instant", "mean"])
def test_two_halves_of_real_tracks_agree_within_their_stds(real_data, steady):
    """OpenPTV's tracks in a cavity. Their pressure is not known, so they are split at random."""
    frame, track, position = openptv_tracks(real_data / "ptv/openptv_cavity/res")
    rng, inner = np.random.default_rng(0), np.percentile(position, [15, 85], axis=0)
    settings = {"density": 1000, "probe": rng.uniform(*inner, (20, 3)).tolist(), "steady": steady}
    settings["frames"], z = ":" if steady else "1:2", []
    for _ in range(5):
        side, drops = (rng.random(track.max() + 1) < 0.5)[track], []
        for rows in (side, ~side):
            half = Tracks(frame=frame[rows], track=track[rows], position=position[rows], dt=0.01)
            result = run(half, **settings)
            drops.append((result["pressure_drop"], result["pressure_drop_std"]))
        (first, first_std), (second, second_std) = drops
        z.append((first - second) / np.hypot(first_std, second_std))
    print(f"RMS of the difference over its std {rms(z):.2f}; std {rms(first_std):.2g} Pa")
    print(f"RMS drop {rms(first):.2g} Pa; {result.findings['rejected_share']:.0%} rejected")
    assert 0.4 < rms(z) < 1.4
