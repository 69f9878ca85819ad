"""The same tracks as each tracker saves them."""

import h5py
import numpy as np
import pytest

from uqflow.core.errors import InputError
from uqflow.formats.chain.source import read_source
from uqflow.formats.chain.track_table import read_track_table, track_files

TRACKS, FRAMES = 40, 4
_rng = np.random.default_rng(0)
MM = (
    _rng.uniform(1, 20, (TRACKS, 3)) + np.arange(FRAMES)[:, None, None] * [0.25, -0.125, 0.05]
).round(4)
"""``(frame, track, 3)``."""
ROWS = [(k, f, *MM[f, k]) for f in range(FRAMES) for k in range(TRACKS)]


def lines(form, rows=ROWS):
    return "".join(form.format(k=k, f=f, x=x, y=y, z=z, t=f / 200) + "\n" for k, f, x, y, z in rows)


def in_frame(frame):
    return [row for row in ROWS if row[1] == frame]


def check(tracks, dt=None, unit="m"):
    """``unit`` is that of the positions as read, or None if nothing tells it."""
    assert ("m" if tracks.has_unit else tracks.usual_unit) == unit
    assert tracks.dt == pytest.approx(dt)
    assert (tracks.frame - tracks.frame.min()).tolist() == [row[1] for row in ROWS]
    assert np.ptp(tracks.track.reshape(FRAMES, TRACKS), axis=0).max() == 0
    assert len(set(tracks.track)) == TRACKS
    assert tracks.position * (1e3 if unit == "m" else 1) == pytest.approx(MM.reshape(-1, 3))


def zones(head, variables="x[mm] y[mm] z[mm] I trackID"):
    body = (head.format(f=f, t=f / 200) + lines("{x} {y} {z} 7 {k}", in_frame(f)) for f in range(4))
    return f'TITLE="t"\nVARIABLES={variables}\n' + "".join(body)


TABLES = {
    "voxels beside mm": "x,y,z,frame,particle,x [mm],y [mm],z [mm]\n"
    + lines("{k},2,3,{f},{k},{x},{y},{z}"),
    "trackpy": "x,y,z,frame,particle,xmm,ymm,zmm\n" + lines("{k},2,3,{f},{k},{x},{y},{z}"),
    "pixels": "x [px],y [px],frame,track,X (mm),Y (mm),Z (mm)\n" + lines("1,2,{f},{k},{x},{y},{z}"),
    "an index": "id,particle,track,frame,x_mm,y_mm,z_mm\n" + lines("1,2,{k},{f},{x},{y},{z}"),
    "the same twice": "track,trajectory,frame,x mm,y mm,z mm\n" + lines("{k},{k},{f},{x},{y},{z}"),
    "temperature": "track,frame,x_mm,y_mm,z_mm,T [K]\n" + lines("{k},{f},{x},{y},{z},29{k}"),
    **{
        f"units in cells, {mark!r}": "track,frame,x,y,z\n".replace(",", mark)
        + lines("{k}a,{f},{x} mm,{y} mm,{z} mm".replace(",", mark))
        for mark in ",\t; "
    },
    "zones": zones('ZONE T="Snapshot {f}", I=40\n'),
}


@pytest.mark.parametrize("text", TABLES.values(), ids=TABLES)
def test_tables(tmp_path, text):
    (tmp_path / "t.txt").write_text(text)
    check(read_source(tmp_path / "t.txt"))


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("track,frame,x,y,z,pos_x", "'x' and 'pos_x' could each be x"),
        ("track,frame,x [mm],y [mm],z [mm],x [um]", "could each be x"),
        ("track,frame,x [mm],y [mm],z,x", "'z' states none"),
        ("track,frame,x,y,z,trajectory", "could each be track"),
    ],
)
def test_rival_columns_are_asked_about(tmp_path, header, cause):
    (tmp_path / "t.csv").write_text(header + "\n" + lines("{k},{f},{x},{y},{z},{y}"))
    with pytest.raises(InputError, match=cause):
        read_source(tmp_path / "t.csv")
    check(read_source(tmp_path / "t.csv", ["track", "frame", "x[mm]", "y", "z"]))


@pytest.mark.parametrize(
    "row",
    [
        *("3,9,-999,-999,-999", "-999,-999,-999,-999,-999", "3,9,4.5,4.5,-9999"),
        *("3,9,0,0,0", "3,9,1e30,1e30,1e30", "3,9,123456,2,3", "3,-999,1.5,2,3"),
    ],
)
def test_a_row_of_placeholders_is_missing(tmp_path, row):
    text = "track,frame,x [mm],y [mm],z [mm]\n" + lines("{k},{f},{x},{y},{z}") + row + "\n"
    (tmp_path / "t.csv").write_text(text)
    tracks = read_source(tmp_path / "t.csv")
    check(tracks)
    assert "1 row(s) were taken as missing" in tracks.origin.warnings[0][0]


def test_zones_keep_their_times_and_their_empty_steps(tmp_path):
    path = tmp_path / "t.dat"
    path.write_text(zones("ZONE\nSTRANDID=1, SOLUTIONTIME={t}\nI=40, J=1\nDATAPACKING=POINT\n"))
    check(read_source(path), dt=0.005)
    path.write_text(zones("ZONE I=0\nZONE I=40\n"))
    assert np.unique(np.diff(np.unique(read_source(path).frame))).tolist() == [2]


def test_a_zone_may_be_a_track(tmp_path):
    own = ([row for row in ROWS if row[0] == k] for k in range(TRACKS))
    body = "".join("ZONE I=4, F=POINT\n" + lines("{t} {x} {y} {z}", rows) for rows in own)
    (tmp_path / "t.dat").write_text("VARIABLES=t[s] x[mm] y[mm] z[mm]\n" + body)
    tracks = read_source(tmp_path / "t.dat")
    assert tracks.dt == pytest.approx(0.005)
    assert tracks.position[tracks.track == 2] * 1e3 == pytest.approx(MM[:, 2])


def test_a_file_may_be_a_frame(tmp_path):
    for f in range(FRAMES):
        text = "trackID;x [mm];y [mm];z [mm]\n" + lines("{k};{x};{y};{z}", in_frame(f))
        (tmp_path / f"B{f + 8}.csv").write_text(text)
    check(read_source(tmp_path))
    assert len(track_files(tmp_path)) == FRAMES


def write_openptv(folder):
    (folder / "res").mkdir(parents=True)
    for f in range(FRAMES):
        form = ("{k}" if f else "-1") + (" {k}" if f < FRAMES - 1 else " -2") + " {x} {y} {z}"
        (folder / "res" / f"ptv_is.{998 + f}").write_text(f"{TRACKS}\n" + lines(form, in_frame(f)))


@pytest.mark.parametrize("given", ["", "res", "res/ptv_is.999"])
def test_openptv(tmp_path, given):
    write_openptv(tmp_path)
    check(read_source(tmp_path / given), unit="mm")
    assert len(track_files(tmp_path / given)) == FRAMES


def test_no_track_is_linked_across_a_missing_file(tmp_path):
    write_openptv(tmp_path)
    (tmp_path / "res" / "ptv_is.999").unlink()
    tracks = read_source(tmp_path)
    assert set(tracks.frame[tracks.track >= 0]) == {2, 3}
    assert "no ptv_is.999" in tracks.origin.warnings[0][0]


def test_myptv(tmp_path):
    text = lines("{k}\t{x}\t{y}\t{z}\t{k}\t-1\t4\t0.02\t{f}.000")
    (tmp_path / "trajectories").write_text(text + "3\t1.5\t2\t3\t-1\t-1\t-1\t0\t4.000\n")
    check(read_source(tmp_path), unit="mm")
    with h5py.File(tmp_path / "t.hdf5", "w") as file:
        file["dataset"] = np.loadtxt(text.splitlines())
        file["dataset"].attrs["dataset type"] = "trajectories"
    check(read_source(tmp_path / "t.hdf5"), unit="mm")
    (tmp_path / "smoothed_trajectories").write_text(lines("{k} {x} {y} {z}" + " .1" * 6 + " {f}"))
    assert "smoothed" in read_source(tmp_path / "smoothed_trajectories").origin.warnings[0][0]


def test_openlpt(tmp_path):
    (folder := tmp_path / "Tracer_0" / "ConvergeTrack").mkdir(parents=True)
    header = "TrackID,FrameID,WorldX,WorldY,WorldZ,Error\n"
    (folder / "LongTrackActive_3.csv").write_text(header + lines("{k},{f},{x},{y},{z},0"))
    check(read_source(tmp_path), unit="mm")
    check(read_source(folder / "LongTrackActive_3.csv"), unit="mm")


def test_times_that_are_printed_coarsely_give_frames_but_no_step(tmp_path):
    rows = "".join(f"1,{n / 600:.3f},{n}.5,2,3\n" for n in range(12))
    (tmp_path / "t.csv").write_text("track,t [s],x,y,z\n" + rows)
    tracks = read_track_table(tmp_path / "t.csv")
    assert (tracks.frame.tolist(), tracks.dt) == (list(range(12)), None)


def test_every_way_in_leads_to_the_pressure(uqflow, tmp_path):
    write_openptv(tmp_path / "run")
    (tmp_path / "bare.txt").write_text(lines("{k} {x} {y} {z} 300 {f}"))
    (tmp_path / "zones.dat").write_text(TABLES["zones"])
    for method in ("piv", "ptv"):
        for source in ("run/res", "zones.dat", "bare.txt"):
            refusal = uqflow("import", method, source, "-o", "m.h5", status=2).stderr
            assert "uqflow piv-pressure" in refusal
    assert "--columns" in uqflow("piv-pressure", "bare.txt", status=2).stderr
    assert "--columns" in uqflow("inspect", "bare.txt", status=2).stderr
    assert "OpenPTV" in uqflow("inspect", "run").stdout
    columns = "--columns", "track,x,y,z,-,frame"
    assert "40, of up to 4 frames" in uqflow("inspect", "bare.txt", *columns).stdout


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("folder", "particles", "links"),
    [("openptv_cavity", 4553, 1919), ("myptv_example", 281, 212)],
)
def test_the_programs_own_files(real_data, folder, particles, links):
    tracks = read_source(real_data / "ptv" / folder)
    order = np.lexsort((tracks.frame, tracks.track))
    linked = (np.diff(tracks.track[order]) == 0) & (tracks.track[order][1:] >= 0)
    steps = np.diff(tracks.position[order], axis=0)[linked]
    assert len(tracks.frame) == particles
    assert len(steps) == links
    assert np.median(np.abs(steps)) < 3  # mm; rows that are paired wrongly lie about 20 apart
