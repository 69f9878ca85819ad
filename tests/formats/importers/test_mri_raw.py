import json
import shutil
import subprocess

import numpy as np
import pytest

from tests.formats.importers.writers import (
    complex_noise,
    to_kspace,
    twix_measurement,
    write_mrd,
    write_twix,
)
from uqflow.core.errors import InputError
from uqflow.formats.importers.mri import MriImport, import_mri
from uqflow.formats.importers.notes import Notes
from uqflow.formats.mri import read_measurement

IMAGES = complex_noise((2, 3, 12, 16))  # encoding, coil, y, x
KSPACE = to_kspace(IMAGES)
OVERSAMPLED = to_kspace(np.pad(IMAGES, [(0, 0)] * 3 + [(8, 8)]))
JUNK = np.full((3, 16), 1e3)


def readouts(kspace, **fields):
    return [
        (kspace[e, :, ky], (), {"set": e, "ky": ky} | fields)
        for ky in range(kspace.shape[2])
        for e in range(len(kspace))
    ]


def cropped(kspace, size):
    profile = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(kspace, -1), norm="ortho"), -1)
    middle = profile[..., (kspace.shape[-1] - size) // 2 :][..., :size]
    return np.fft.fftshift(np.fft.fft(np.fft.ifftshift(middle, -1), norm="ortho"), -1)


@pytest.fixture
def mrd(tmp_path):
    def read(lines, matrix=(16, 12, 1), settings=None, **header):
        write_mrd(tmp_path / "scan.h5", lines, matrix, **header)
        notes = Notes()
        return import_mri([tmp_path / "scan.h5"], settings, notes), notes

    return read


@pytest.mark.parametrize("interpolation", [1, 2])
def test_sets_venc_oversampling_and_lines_to_leave_out(mrd, interpolation):
    kinds = ("DUMMYSCAN_DATA", "NAVIGATION_DATA", "PHASECORR_DATA", "RTFEEDBACK_DATA")
    lines = [(JUNK, [kind], {"ky": 6}) for kind in kinds] + readouts(OVERSAMPLED)
    venc = "<userParameterLong><name>VENC_0</name><value>150</value></userParameterLong>"
    scan, notes = mrd(
        lines,
        (32, 12, 1),
        fov=(64, 36, 5),
        shown=(32, 36, 5),
        interpolation=interpolation,
        extra=f"<userParameters>{venc}</userParameters>",
    )
    assert scan.axes == ("encoding", "coil", "ky", "kx")
    assert np.allclose(scan.kspace[...], KSPACE, atol=1e-5)
    assert (scan.venc, scan.sampling, notes.warnings) == ((1.5,), None, [])
    assert scan.pixel_size == pytest.approx((0.003, 0.002))


def test_a_cardiac_phase_without_readouts_is_refused(mrd):
    with pytest.raises(InputError, match="no readout of the cardiac phase 2"):
        mrd([line for phase in (0, 1, 3) for line in readouts(KSPACE, phase=phase)])


def test_a_raw_files_name_is_not_stored(uqflow, tmp_path):
    write_mrd(tmp_path / "Quirina.mrd", readouts(KSPACE), (16, 12, 1))
    uqflow("import", "mri", "Quirina.mrd", "-o", "m.h5")
    assert b"Quirina" not in (tmp_path / "m.h5").read_bytes()


def test_reversed_asymmetric_and_partial_lines(mrd, tmp_path):
    lines = []
    for e, ky in np.ndindex(2, 9):
        samples = np.c_[JUNK[:, :2], KSPACE[e, :, ky + 3, 5:]]
        fields = {
            "set": e,
            "ky": ky,
            "center_sample": 5,
            "discard_post" if ky % 2 else "discard_pre": 2,
        }
        lines.append((samples[:, ::-1], ["REVERSE"], fields) if ky % 2 else (samples, [], fields))
    scan, notes = mrd(lines, centre=3)
    expected = np.zeros((12, 16), bool)
    expected[3:, 5:] = True
    assert np.array_equal(scan.sampling, expected)
    assert np.allclose(scan.kspace[...], KSPACE * expected)
    assert "both directions" in notes.warnings[0]
    assert read_measurement(tmp_path / "scan.h5").notes == tuple(notes.warnings)


def test_asymmetric_echo_with_oversampling_keeps_the_noise_white(mrd):
    noise = complex_noise((2, 32, 64, 48))
    scan, _ = mrd(readouts(noise, center_sample=16), (64, 64, 1), fov=(2, 1, 1), shown=(1, 1, 1))
    assert np.array_equal(scan.sampling[0], np.arange(32) >= 8)
    kept = scan.kspace[...][..., 9:]
    assert np.mean(np.abs(kept) ** 2) / 2 == pytest.approx(1, abs=0.02)
    assert abs(np.mean(kept[..., 1:] * kept[..., :-1].conj())) / 2 < 0.02


def test_counters_become_axes(mrd):
    lines = [
        line
        for phase, average, slice_, kz in np.ndindex(3, 2, 2, 2)
        for line in readouts(
            KSPACE + 8 * phase + 4 * average + 2 * slice_ + kz,
            phase=phase,
            average=average,
            slice=slice_,
            kz=kz,
        )
    ]
    scan, _ = mrd(lines, (16, 12, 2))
    assert scan.axes == ("frame", "repetition", "slice", "encoding", "coil", "kz", "ky", "kx")
    assert np.allclose(scan.kspace[2, 1, 0, :, :, 1], KSPACE + 21)
    assert len(scan.pixel_size) == 3


def test_repetitions_are_frames_unless_told(mrd):
    lines = readouts(KSPACE) + readouts(KSPACE, repetition=1)
    assert mrd(lines)[0].axes[0] == "frame"
    assert mrd(lines, settings=MriImport(repetitions_as="repetition"))[0].axes[0] == "repetition"


@pytest.mark.parametrize(("mode", "rows"), [("embedded", 7), ("separate", 6)])
def test_calibration_lines_count_only_if_they_are_of_the_image(mrd, mode, rows):
    lines = [line for line in readouts(KSPACE[:1]) if line[2]["ky"] % 2 == 0]
    lines.append((KSPACE[0, :, 5], ["PARALLEL_CALIBRATION"], {"ky": 5}))
    scan, _ = mrd(
        lines,
        encoding=f"<parallelImaging><calibrationMode>{mode}</calibrationMode></parallelImaging>",
    )
    assert scan.sampling.all(axis=1).sum() == rows


@pytest.mark.parametrize("stated", [True, False])
def test_noise_scan_gives_the_noise_of_the_samples(mrd, stated):
    """One receiver, whose filter halves the amplitude outside the image, at two dwell times."""
    gain = np.fft.ifftshift(np.where(abs(np.arange(128) - 63.5) < 32, 1, 0.5))

    def received(shape, dwell, seed):
        return np.fft.fft(complex_noise(shape, seed) * gain, norm="ortho") / np.sqrt(dwell)

    lines = [
        (samples, ["NOISE_MEASUREMENT"], {"sample_time_us": 5})
        for samples in received((64, 3, 128), 5, 1)
    ]
    lines += readouts(received((1, 3, 64, 128), 2, 2), sample_time_us=2)
    factor = "<relativeReceiverNoiseBandwidth>0.625</relativeReceiverNoiseBandwidth>" * stated
    extra = f"<acquisitionSystemInformation>{factor}</acquisitionSystemInformation>"
    scan, _ = mrd(lines, (128, 64, 1), fov=(2, 1, 1), shown=(1, 1, 1), extra=extra)
    assert scan.noise.std() == pytest.approx(scan.kspace[...].std(), rel=0.02)


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ({"trajectory": "radial"}, r"non-Cartesian \(radial\)"),
        ({"trajectory": "epi"}, "an EPI scan"),
        ({"matrix": (60000, 60000, 1)}, "declares the size"),
    ],
)
def test_mrd_refusals(mrd, header, words):
    with pytest.raises(InputError, match=f"scan.h5: .*{words}"):
        mrd(readouts(KSPACE), **header)


@pytest.mark.skipif(
    not shutil.which("ismrmrd_generate_cartesian_shepp_logan"),
    reason="needs Debian's ismrmrd-tools",
)
def test_mri_ut_reads_the_noise_level_of_ismrmrd_tools(uqflow, tmp_path):
    ismrmrd = pytest.importorskip("ismrmrd")
    command = "ismrmrd_generate_cartesian_shepp_logan -C -m 64 -c 16 -n 0.07 -o wide.h5"
    subprocess.run(command.split(), check=True, capture_output=True, cwd=tmp_path)
    with ismrmrd.Dataset(tmp_path / "wide.h5", create_if_needed=False) as file:
        line = file.read_acquisition(21)
    ours = import_mri([tmp_path / "wide.h5"]).kspace[:, line.idx.kspace_encode_step_1]
    assert np.allclose(ours, cropped(line.data, 64), atol=1e-5)
    uqflow("mri-ut", "wide.h5", "--venc", 1, "--method", "linear", "--no-report", "--workers", 1)
    findings = json.loads((tmp_path / "wide.result.json").read_text())["findings"]
    assert findings["noise_source"] == "noise scan"
    assert findings["noise_std_real"] == pytest.approx(0.07, rel=0.06)


PROTOCOL = {
    "sKSpace.lBaseResolution": 16,
    "sKSpace.lPhaseEncodingLines": 12,
    "sKSpace.ucTrajectory": "0x1",
    "sRXSPEC.alDwellTime[0]": 1250,
    "sSliceArray.asSlice[0].dPhaseFOV": 24,
    "sSliceArray.asSlice[0].dReadoutFOV": 16,
    "sAngio.sFlowArray.lSize": 1,
    "sAngio.sFlowArray.asElm[0].nVelocity": 80,
}
TWIX_LINES = [(JUNK, ["PHASCOR"], {"Lin": 6})] + [
    (KSPACE[e, :, ky], [], {"Set": e, "Lin": ky, "CenterLin": 6}) for ky, e in np.ndindex(12, 2)
]


@pytest.mark.parametrize("vb", [True, False])
def test_twix_flow_scan(tmp_path, vb):
    path, noise = tmp_path / "meas.dat", complex_noise((3, 64))
    measurement = twix_measurement(TWIX_LINES, PROTOCOL, vb)
    if vb:
        path.write_bytes(measurement)
    else:
        adjustment = twix_measurement(
            [(noise, ["NOISEADJSCAN"], {})], {"tProtocolName": '"AdjCoilSens"'}
        )
        write_twix(path, adjustment, measurement)
    scan = import_mri([path])
    assert np.allclose(scan.kspace[...], KSPACE)
    assert (scan.venc, scan.pixel_size) == ((0.8,), (0.002, 0.001))
    assert scan.noise is None if vb else np.allclose(scan.noise, 2 * noise)


def test_twix_refusals(tmp_path):
    path = tmp_path / "meas.dat"
    write_twix(path, twix_measurement(TWIX_LINES, PROTOCOL | {"sKSpace.ucTrajectory": "0x4"}))
    with pytest.raises(InputError, match=r"non-Cartesian \(spiral\)"):
        import_mri([path])
    path.write_bytes(twix_measurement(TWIX_LINES, PROTOCOL, vb=True)[:-1024])
    with pytest.raises(InputError, match=r"meas\.dat is cut off"):
        import_mri([path])


@pytest.mark.real_data
@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize(
    ("name", "size", "pixel"),
    [("twixtools/gre.dat", 160, 1.25e-3), ("pulseq_16ch/2024-02-06-160052.dat", 128, 2e-3)],
)
def test_real_twix_agrees_with_twixtools(real_data, name, size, pixel):
    twixtools = pytest.importorskip("twixtools")
    path = real_data / "mri" / name
    blocks = twixtools.read_twix(
        str(path), parse_prot=False, parse_pmu=False, parse_geometry=False, verbose=False
    )[-1]["mdb"]
    theirs = np.stack([block.data for block in blocks], axis=1)
    expected = cropped(theirs, size)
    scan = import_mri([path])
    assert np.allclose(scan.kspace[...], expected, atol=1e-6 * np.abs(expected).max())
    assert scan.pixel_size == pytest.approx((pixel, pixel))


@pytest.mark.real_data
def test_real_epi_is_refused(uqflow, real_data):
    assert (
        "EPI"
        in uqflow(
            "import", "mri", real_data / "mri/twixtools/epi.dat", "-o", "m.h5", status=2
        ).stderr
    )
