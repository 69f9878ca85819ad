"""Raw files of the kinds that scanners and their converters really write."""

import h5py
import numpy as np
import pytest

from tests.formats.importers.test_mri_raw import (  # noqa: F401
    JUNK,
    KSPACE,
    PROTOCOL,
    TWIX_LINES,
    mrd,
    readouts,
)
from tests.formats.importers.writers import complex_noise, twix_measurement, write_mrd, write_twix
from uqflow.core.errors import InputError
from uqflow.formats.importers.mri import MriImport, import_mri
from uqflow.formats.importers.mri.raw import twix
from uqflow.formats.importers.notes import Notes

# ruff: noqa: F811
SIEMENS = "<{0}><systemVendor>SIEMENS</systemVendor></{0}>".format("acquisitionSystemInformation")
SEPARATE = "<parallelImaging><calibrationMode>separate</calibrationMode></parallelImaging>"


def parameters(**values):
    entries = (
        f"<userParameterDouble><name>{name}</name><value>{value}</value></userParameterDouble>"
        for name, value in values.items()
    )
    return f"<userParameters>{''.join(entries)}</userParameters>"


@pytest.mark.parametrize("first_number", [4, 0])
def test_separate_calibration_lines_are_centred(mrd, first_number):
    lines = [
        (KSPACE[0, :, 4 + n], ["PARALLEL_CALIBRATION"], {"ky": first_number + n}) for n in range(4)
    ]
    scan, _ = mrd(lines + readouts(KSPACE)[::4] + readouts(KSPACE)[1::4], encoding=SEPARATE)
    assert np.allclose(scan.read_calibration(0)[0, :, 0], KSPACE[0, :, 4:8])
    assert scan.sampling.mean() == 0.5


@pytest.mark.parametrize(("centre", "stated"), [(3, 6), (6, 3)])
def test_the_centre_line_is_where_the_signal_is(mrd, centre, stated):
    kspace = KSPACE.copy()
    kspace[:, :, 6, 8] = 100
    lines = readouts(kspace[:, :, 3:], user=[0, 0, 0, 0, 0, stated, 0, 0])
    assert np.allclose(mrd(lines, centre=centre)[0].kspace[:, :, 3:], kspace[:, :, 3:])


@pytest.mark.parametrize(("forward", "stated"), [(True, 10), (False, 10), (True, 11)])
def test_reversed_asymmetric_echo(mrd, forward, stated):
    """Of the 14 samples, the one at k = 0 has the index 3, or 10 when they are reversed."""
    kspace = np.concatenate([KSPACE[..., 5:], np.zeros((2, 3, 12, 3))], axis=-1)
    lines = [
        (samples, [], fields)
        if forward and fields["set"] == 0
        else (samples[:, ::-1], ["REVERSE"], fields | {"center_sample": stated})
        for samples, _, fields in readouts(kspace, center_sample=3)
    ]
    scan, _ = mrd(lines, (22, 12, 1))
    assert np.allclose(scan.kspace[..., 8:19], KSPACE[..., 5:])


def test_the_surface_coil_flag_drops_only_another_scan(mrd):
    flag = ["SURFACECOILCORRECTIONSCAN_DATA"]
    lines = [(x, flag * (fields["ky"] % 2), fields) for x, _, fields in readouts(KSPACE)]
    assert np.allclose(mrd(lines)[0].kspace[...], KSPACE)
    prescan = [(JUNK, flag, {"ky": ky}) for ky in range(4, 8)]
    assert np.allclose(mrd(prescan + readouts(KSPACE))[0].kspace[...], KSPACE)


def test_noise_and_image_in_two_groups(tmp_path):
    noise = complex_noise((3, 64))
    write_mrd(tmp_path / "n.h5", [(noise, ["NOISE_MEASUREMENT"], {})], (16, 12, 1))
    write_mrd(tmp_path / "s.h5", readouts(KSPACE), (16, 12, 1))
    with h5py.File(tmp_path / "s.h5", "r+") as file, h5py.File(tmp_path / "n.h5") as other:
        file.move("dataset", "dataset_2")
        other.copy("dataset", file, "dataset_1")
    assert np.allclose(import_mri([tmp_path / "s.h5"]).noise, noise)


@pytest.mark.parametrize("counter", ["contrast", "repetition", "order"])
def test_encodings_under_another_counter(mrd, counter):
    lines = [
        (x, [], {"ky": fields["ky"]} | ({} if counter == "order" else {counter: fields["set"]}))
        for x, _, fields in readouts(KSPACE)
    ]
    assert f"--encoding-counter {counter}" in mrd(lines)[1].warnings[0]
    scan, notes = mrd(lines, settings=MriImport(encoding_counter=counter))
    assert (scan.axes, notes.warnings) == (("encoding", "coil", "ky", "kx"), [])
    assert np.allclose(scan.kspace[...], KSPACE)
    with pytest.raises(InputError, match="does not vary"):
        mrd(lines, settings=MriImport(encoding_counter="slice"))


def test_one_venc_for_three_components_is_pointed_out(mrd):
    lines, header = readouts(KSPACE[[0, 1, 1, 1]]), parameters(VENC_0=80)
    assert "taken for all 3 components" in mrd(lines, extra=header)[1].warnings[0]
    flags = MriImport(venc="80, 80, 150 cm/s", directions="x,y,-z", scheme="balanced")
    scan, notes = mrd(lines, settings=flags, extra=header)
    assert (scan.directions, scan.scheme, notes.warnings) == (("x", "y", "-z"), "balanced", [])


def heartbeats(lengths, signal, step=40, clocked=True):
    """Line ky is measured every ``step`` ticks of beat ky; ``signal`` takes the time in ticks."""
    triggers = 1000 + np.r_[0, np.cumsum(lengths)]
    return [
        (
            signal(stamp),
            [],
            {
                "ky": ky,
                "phase": stamp // step,
                "physiology_time_stamp": [stamp, 0, 0],
                "acquisition_time_stamp": (trigger + stamp) * clocked,
            },
        )
        for ky, (trigger, length) in enumerate(zip(triggers, lengths, strict=False))
        for stamp in range(0, length, step)
    ]


def test_beats_of_unequal_length_keep_their_systole(mrd):
    def pulse(stamp):
        return np.exp(1j * np.exp(-(((stamp - 100) / 55) ** 2)))

    lengths = [395, 330, 470, 410, 385, 360, 450, 395]
    lines = heartbeats(lengths, lambda stamp: np.full((1, 8), pulse(stamp)))
    scan, notes = mrd(lines, (8, 8, 1), extra=SIEMENS)
    assert (scan.sampling, notes.warnings) == (None, [])
    assert np.allclose(scan.kspace[...], pulse(scan.t / 2.5e-3)[:, None, None], atol=0.03)
    assert scan.period == pytest.approx(np.mean(lengths) * 2.5e-3, rel=0.005)
    assert np.allclose(scan.t, np.arange(10) * scan.period / 10)


def test_a_missed_trigger_is_pointed_out(mrd):
    lines = heartbeats([800, *[400] * 7], lambda _: np.ones((1, 8)))
    scan, notes = mrd(lines, (8, 8, 1), extra=SIEMENS)
    assert (scan.size("frame"), scan.sampling) == (10, None)
    assert "1 of 8 heartbeats" in notes.warnings[0]


@pytest.mark.parametrize("frames", [None, 20])
def test_the_noise_scan_covers_the_interpolated_mean(mrd, frames):
    """More frames than were measured must not shrink the noise of the mean over the cycle."""
    seeds = iter(range(1, 1000))
    lines = heartbeats([400, 320, 480, 400] * 2, lambda _: complex_noise((16, 32), next(seeds)))
    noise = [(complex_noise((16, 1024)), ["NOISE_MEASUREMENT"], {})]
    scan, _ = mrd(noise + lines, (32, 8, 1), MriImport(cardiac_phases=frames), extra=SIEMENS)
    stated = scan.noise.std() / np.sqrt(scan.size("frame"))
    assert 0.97 < stated / scan.kspace[...].mean(axis=0).std() < 1.1


def test_equal_beats_are_timed_but_left_alone(mrd):
    lines = heartbeats([160] * 8, lambda stamp: np.full((1, 8), 1 + stamp / 160), clocked=False)
    scan, notes = mrd(lines, (8, 8, 1))
    assert np.allclose(scan.kspace[:, 0, 0], [1, 1.25, 1.5, 1.75])
    assert [*scan.t, scan.period] == pytest.approx([0, 0.1, 0.2, 0.3, 0.4])
    assert "--time-stamp-unit" in notes.warnings[0]


def test_scattered_readouts_go_to_their_nearest_frame(mrd):
    lines = heartbeats([320] * 8, lambda stamp: np.full((1, 8), 1 + stamp / 320))
    for _, _, fields in lines:
        fields |= {"ky": (fields["ky"] + fields["phase"]) % 8, "phase": 0}
    scan, _ = mrd(lines, (8, 8, 1), MriImport(cardiac_phases=8), extra=SIEMENS)
    assert np.allclose(scan.kspace[...], 1 + np.arange(8)[:, None, None] / 8)


def test_maxwell_terms_of_a_slice_off_centre(mrd):
    """A coronal slice 30 mm above the centre: x runs to the right, and y to the head."""
    pose = {"read_dir": [1, 0, 0], "phase_dir": [0, 0, -1], "slice_dir": [0, 1, 0]}
    lines = readouts(KSPACE, position=[0, -30, 0], **pose)
    values = {f"MaxwellCoefficient_{n}": c for n, c in enumerate([8, 2, -3, 5])}
    lying = (
        "<measurementInformation><patientPosition>HFS</patientPosition></measurementInformation>"
    )
    scan, _ = mrd(lines, fov=(160, 120, 5), extra=lying + parameters(**values))
    x, y, z = -0.01 * (np.arange(16) - 8), 0.03, -0.01 * (np.arange(12)[:, None] - 6)
    cycles = 8 * z**2 + 2 * (x**2 + y**2) - 3 * x * z + 5 * y * z
    assert np.allclose(scan.maxwell_phase, [0 * cycles, -2 * np.pi * cycles], atol=1e-6)
    scan, notes = mrd(readouts(KSPACE), extra=lying + parameters(**values))
    assert scan.maxwell_phase is None
    assert "where the slice lies" in notes.warnings[0]


def test_twix_of_xa_with_directions_and_calibration(tmp_path):
    noise = complex_noise((3, 256))
    lines = [(noise, ["NOISEADJSCAN"], {})]
    lines += [(KSPACE[0, :, 4 + n], ["PATREFSCAN"], {"Lin": n, "CenterLin": 2}) for n in range(4)]
    protocol = PROTOCOL | {
        "sProtConsistencyInfo.tBaselineString": '"NXVA30A_161"',
        "sAngio.sFlowArray.asElm[0].nDir": 4,
    }
    write_twix(tmp_path / "meas.dat", twix_measurement(lines + TWIX_LINES, protocol))
    scan = import_mri([tmp_path / "meas.dat"])
    assert np.allclose(scan.noise, noise * np.sqrt(5 / 1.25))
    assert scan.directions == ("z",)
    assert np.allclose(scan.read_calibration(0)[0, :, 0], KSPACE[0, :, 4:8])


@pytest.mark.real_data
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_real_twix_pose_and_stamps_agree_with_twixtools(real_data):
    twixtools = pytest.importorskip("twixtools")
    path = real_data / "mri/twixtools/gre.dat"
    theirs = twixtools.read_twix(str(path), parse_pmu=False, verbose=False)[-1]
    lines, _ = twix.read_lines(path, None, Notes())
    geometry, (centre, read, phase, slice_) = theirs["geometry"][0], lines.poses[0]
    assert np.allclose(np.c_[-phase, -read, slice_], geometry.prs_to_pcs(), atol=1e-6)
    assert np.allclose(1e3 * centre, geometry.offset, atol=1e-3)
    assert lines.readouts["clock"].tolist() == [block.mdh.TimeStamp for block in theirs["mdb"]]
    assert (lines.patient_position, lines.maxwell) == ("HFS", (0,) * 64)
