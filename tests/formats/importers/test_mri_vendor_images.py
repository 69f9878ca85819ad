"""Philips PAR/REC, Bruker 2dseq, and HDF5 with a dataset for each component."""

from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest

from tests.formats.importers.dicom_writers import pulsing_pipe
from tests.formats.importers.test_mri_dicom import velocity_of
from uqflow.core.errors import InputError
from uqflow.formats.importers.mri import MriImport, import_mri
from uqflow.formats.importers.mri.images.planes import par_rec
from uqflow.formats.importers.notes import Notes

CINE, LUMEN, _ = pulsing_pipe()
NIBABEL_DATA = Path(nibabel.__file__).parent / "tests/data"


def write_par_rec(path, factor=1.0, venc="0 0 150", number=3, frames=range(4)):
    """A real header's general part, with one line for each of our images."""
    lines = (NIBABEL_DATA / "fieldmap.PAR").read_text().splitlines()
    changes = {"cardiac phases": 4, "slices/locations": 1, "encoding velocity": venc}
    changes |= {"Acquisition nr": number, "Angulation midslice": "0 0 0"}
    head = []
    for line in lines[: next(n for n, line in enumerate(lines) if line.startswith("  1 "))]:
        changed = [value for words, value in changes.items() if words in line and line[0] == "."]
        head.append(f"{line.rpartition(':')[0]}: {changed[0]}" if changed else line)
    images = []
    for frame in frames:
        for kind, sequence, pixels, intercept, slope in (
            (0, 4, 1000 * abs(CINE.velocity[frame]), 0, 1),
            (3, 4, 2047.5 * (1 + factor * CINE.velocity[frame] / 1.5), -150, 300 / 4095),
            (0, 2, CINE.magnitude[frame] * (frame + 1), 0, 2),
        ):
            head.append(
                f"1 1 1 {frame + 1} {kind} {sequence} {len(images)} 16 100 32 24 {intercept} "
                f"{slope} {frame + 1} 0 0 0 0 0 0 0 0 6 0 0 1 0 2 1.5 2.0 3 0 {200 * frame} 0 1 10 "
                "75 0 0 1 0 1 1 0 0 0 0 0 1"
            )
            images.append(np.rint(pixels))
    path.write_text("\n".join([*head, "", "# === END OF DATA DESCRIPTION FILE ==="]))
    path.with_suffix(".REC").write_bytes(np.array(images, "<u2").tobytes())


def test_par_rec_cine(tmp_path):
    write_par_rec(tmp_path / "a.PAR")
    scan = import_mri([tmp_path / "a.REC"], None, notes := Notes())
    assert np.allclose(velocity_of(scan)[:, 0, 0], CINE.velocity, atol=1e-3)
    assert np.allclose(scan.image[:, 0], CINE.magnitude)
    assert (scan.venc, scan.directions, notes.warnings) == ((1.5,), ("z",), [])
    assert [*scan.pixel_size, *scan.t, scan.period] == pytest.approx(
        [2e-3, 1.5e-3, 0, 0.2, 0.4, 0.6, 0.8]
    )


def test_par_rec_with_a_file_for_each_direction(tmp_path):
    write_par_rec(tmp_path / "ap.PAR", 0.5, "0 150 0", 4)
    write_par_rec(tmp_path / "rl.PAR", -0.25, "150 0 0", 5)
    scan = import_mri([tmp_path])
    assert scan.directions == ("y", "x")
    assert np.allclose(velocity_of(scan)[:, 1, 0], -0.25 * CINE.velocity, atol=1e-3)


def test_par_rec_that_is_not_whole(tmp_path):
    write_par_rec(path := tmp_path / "a.PAR", frames=range(3))
    with pytest.raises(InputError, match="Frames are lost: 1 of the 4"):
        import_mri([path])
    write_par_rec(path)
    path.with_suffix(".REC").write_bytes(bytes(5000))
    with pytest.raises(InputError, match="REC file of series 301 is cut off"):
        import_mri([path])


def test_a_real_par_rec_is_read_and_placed_as_nibabel_does():
    path = NIBABEL_DATA / "phantom_EPI_asc_CLEAR_2_1.PAR"
    source = par_rec.read_planes([path])
    with path.open() as par, path.with_suffix(".REC").open("rb") as rec:
        header = nibabel.parrec.PARRECHeader.from_fileobj(par)
        theirs = np.asarray(nibabel.parrec.PARRECArrayProxy(rec, header, mmap=False, scaling="fp"))
    plane = next(iter(source.series.values()))[9 + 4]
    assert np.allclose(source.values(plane), theirs[:, :, 4, 1].T, rtol=1e-5)
    assert plane.position == pytest.approx((header.get_affine() @ (0, 0, 4, 1))[:3] * (-1, -1, 1))


def write_bruker(scan, factors, direction, planes=1):
    """The magnitude and each component as 16-bit frames, with the flow group varying fastest."""
    parts = [CINE.magnitude, *(100 * factor * CINE.velocity for factor in factors)]
    slopes = [0.5, *[0.01] * len(factors)]
    stored = np.stack([part / slope for part, slope in zip(parts, slopes, strict=True)], axis=1)
    stored = stored[:, :, None] / np.arange(1, planes + 1)[:, None, None]
    count, dims = len(parts), 2 + (planes > 1)
    visu = {
        "VisuCreatorVersion": "( 65 )\n<6.0.1>",
        "VisuCoreFrameCount": 4 * count,
        "VisuCoreDim": dims,
        "VisuCoreSize": f"( {dims} )\n32 24" + f" {planes}" * (dims == 3),
        "VisuCoreDimDesc": f"( {dims} )\n" + "spatial " * dims,
        "VisuCoreExtent": f"( {dims} )\n48 48" + f" {3 * planes}" * (dims == 3),
        "VisuCoreOrientation": "( 1, 9 )\n1 0 0 0 1 0 0 0 1",
        "VisuCorePosition": "( 1, 3 )\n-24 -24 0",
        "VisuCoreDataOffs": f"( {4 * count} )\n@{4 * count}*(0)",
        "VisuCoreDataSlope": f"( {4 * count} )\n" + " \n".join(map(str, slopes * 4)),
        "VisuCoreDataUnits": f"( {count}, 65 )\n<>" + " <cm/\ns>" * len(factors),
        "VisuCoreWordType": "_16BIT_SGN_INT",
        "VisuCoreByteOrder": "littleEndian",
        "VisuFGOrderDescDim": 2,
        "VisuFGOrderDesc": f"( 2 )\n({count}, <FG_FLOW>, <>, 0, 1) (4, <FG_MOVIE>, <>, 1, 0)",
        "VisuGroupDepVals": "( 1 )\n(<VisuCoreDataUnits>, 0)",
        "VisuAcqGradEncoding": "( 1, 2 )\nphase_enc read_enc",
    }
    method = {"FlowRange": 150, "FlowEncodingDirection": direction}
    (scan / "pdata/1").mkdir(parents=True)
    for name, entries in (("pdata/1/visu_pars", visu), ("method", method)):
        lines = [f"##${key}={value}\n$$ a comment" for key, value in entries.items()]
        (scan / name).write_text("\n".join(["##TITLE=List", "##JCAMPDX=4.24", *lines, "##END="]))
    (scan / "pdata/1/2dseq").write_bytes(np.rint(stored).astype("<i2").tobytes())


@pytest.mark.parametrize(("direction", "axis"), [("SliceDirection", "z"), ("ReadDirection", "y")])
def test_bruker_cine(tmp_path, direction, axis):
    write_bruker(tmp_path / "7", [1.0], direction)
    scan = import_mri([tmp_path / "7/pdata/1/2dseq"], MriImport(period=0.8))
    assert np.allclose(velocity_of(scan)[:, 0, 0], CINE.velocity, atol=1e-3)
    assert np.allclose(scan.image[:, 0], CINE.magnitude)
    assert (scan.venc, scan.directions, scan.pixel_size) == ((1.5,), (axis,), (2e-3, 1.5e-3))


def test_bruker_volume_in_a_study_of_two_scans(tmp_path):
    write_bruker(tmp_path / "7", [1.0], "SliceDirection")
    write_bruker(tmp_path / "8", [1.0, 0.5, -0.25], "AllDirections", planes=2)
    with pytest.raises(InputError, match=r"--series 701(.|\n)*series 801"):
        import_mri([tmp_path])
    scan = import_mri([tmp_path], MriImport(series="801"))
    expected = np.einsum("fyx,c,z->fczyx", CINE.velocity, [1, 0.5, -0.25], [1, 0.5])
    assert np.allclose(velocity_of(scan), expected, atol=1e-3)
    assert (scan.directions, scan.pixel_size) == (None, (3e-3, 2e-3, 1.5e-3))


def test_4dflownet_and_other_hdf5(tmp_path):
    velocity = np.einsum("fyx,c,z->cfzyx", CINE.velocity, [1, 0.5, -0.25], [1, 0.5])
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        for name, part in zip("uvw", velocity, strict=True):
            file[name], file[f"venc_{name}"] = part, np.full(4, 1.5, "f4")
            file[f"mag_{name}"] = np.stack([CINE.magnitude] * 2, axis=1)
        file["dx"], file["triggerTimes"] = [[2.0, 1.5, 3.0]] * 4, CINE.times
        file["mask"] = np.stack([[LUMEN] * 2]).astype("f4")
    scan = import_mri([path])
    assert np.allclose(velocity_of(scan), velocity.swapaxes(0, 1), atol=1e-5)
    assert (scan.venc, scan.directions) == ((1.5,) * 3, ("z", "y", "x"))
    assert [*scan.pixel_size, scan.period] == pytest.approx([3e-3, 2e-3, 1.5e-3, 0.8])
    assert np.array_equal(scan.fluid[1], LUMEN)
    with h5py.File(path, "w") as file:
        file["flow/vz"], file["flow/m"] = 100 * CINE.velocity.T, CINE.magnitude.T
    flags = MriImport(
        variable="flow/vz", magnitude="flow/m", axes="x,y,frame", velocity_unit="cm/s", venc=1.5
    )
    assert np.allclose(velocity_of(import_mri([path], flags))[:, 0, 0], CINE.velocity, atol=1e-5)
