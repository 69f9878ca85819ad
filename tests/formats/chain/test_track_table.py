import numpy as np
import pytest

from uqflow.core.errors import InputError
from uqflow.formats.chain.track_table import read_track_table


@pytest.fixture
def read(tmp_path):
    def from_lines(*lines):
        (tmp_path / "tracks.csv").write_text("\n".join([*lines, ""]))
        return read_track_table(tmp_path / "tracks.csv")

    return from_lines


def test_units_times_and_stds_are_read(read):
    tracks = read(
        "Track ID,Time [ms],X [mm],Y [mm],Z [mm],position_std [um]",
        *("7,10,1,2,3,5", "7,12,2,2,3,5", "7,16,4,2,3,5", "7,14,3,2,3,5"),
    )
    assert tracks.frame.tolist() == [0, 1, 3, 2]
    assert (tracks.dt, tracks.start) == pytest.approx((2e-3, 0.01))
    assert tracks.position[2] == pytest.approx([4e-3, 2e-3, 3e-3])
    assert tracks.covariance[0] == pytest.approx(25e-12 * np.eye(3), rel=1e-9, abs=0)


def test_gaps_and_unlinked_particles(read):
    tracks = read("particle,frame,x,y,z", "0,4,1,2,3", "0,5,nan,nan,nan", "-1,5,2,2,3")
    assert (tracks.frame.tolist(), tracks.track[1]) == ([4, 5], -1)
    assert (tracks.dt, tracks.has_unit, tracks.covariance) == (None, False, None)


def test_double_frames_are_not_taken_for_one_rounded_time(read):
    tracks = read("track,t [s],x,y,z", *(f"1,{t},1,2,3" for t in (0, 0.01, 1, 1.01, 2, 2.01)))
    assert tracks.frame.tolist() == [0, 1, 100, 101, 200, 201]


def test_a_table_of_piv_vectors_is_not_taken_for_tracks(read):
    assert read("id,x,y,u,v", "1,0,0,1,1", "2,1,0,1,1") is None


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (("track,frame,x,y", "1,0,1,2", "1,1,1,2"), "no column z"),
        (("track,frame,x,y,z", "1,0,1,2,3", "1,0.5,1,2,3"), "no whole number"),
        (("track,frame,x,y,z,x_std", "1,0,1,2,3,1", "1,1,1,2,3,1"), "only some of x, y and z"),
        (("track,frame,x,y,z,std", "1,0,1,2,3,1", "1,1,1,2,3,-1"), "missing or negative"),
        (("track,frame,x,y,z,std [mm]", "1,0,1,2,3,1", "1,1,1,2,3,1"), "give both one"),
        (("track,frame,t [s],x,y,z", "1,0,0,1,2,3", "1,1,1,1,2,3", "1,2,5,1,2,3"), "not evenly"),
    ],
)
def test_refusals_name_the_cause(read, lines, cause):
    with pytest.raises(InputError, match=cause):
        read(*lines)
