"""Which files are one recording, their order, and their gaps."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from uqflow.core.errors import InputError
from uqflow.formats.importers import numbering
from uqflow.formats.importers.arrays.image_series import list_images
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv import PivImport, import_piv
from uqflow.formats.importers.piv.grid import even_axis

SERIES = {
    "clock": [f"piv_12-{m:02}-{s:02}" for m, s in [(0, 57), (0, 58), (0, 59), (1, 0), (1, 1)]],
    "compact": ["a_120057", "a_120058", "a_120059", "a_120100", "a_120101"],
    "midnight": ["23.59.56", "23.59.58", "00.00.00", "00.00.02", "00.00.04"],
    "dated": [f"2024-05-{d}T{t}" for d, t in [(30, "235958"), (30, "235959")]]
    + [f"2024-05-31T00000{s}" for s in range(3)],
    "milliseconds": [f"f_09-30-{s}" for s in ["07_601", "07_799", "08_002", "08_200", "08_399"]],
    "decimals": ["t0.25", "t0.5", "t0.75", "t1", "t1.25"],
    "epoch": [f"{1714730457123 + ms}" for ms in (0, 99, 201, 300, 398)],
    "two counters": [f"v_{2 * n:03}_{2 * n + 1:03}" for n in range(5)],
    "counter and time": [f"{n + 8}_t{0.98 + n / 100:.2f}" for n in range(5)],
    "counter of six digits": [f"B{n:06}" for n in range(110057, 110062)],
}


@pytest.mark.parametrize("names", SERIES.values(), ids=SERIES)
def test_order_and_gaps(names):
    files = [Path("run3", f"{name}.txt") for name in names]
    assert len(set(map(numbering.name_pattern, files))) == 1
    assert numbering.in_order(files[::-1]) == files
    assert (numbering.first_gap(files), numbering.second_recording(files)) == (None, None)
    assert "missing" in numbering.first_gap(files[:2] + files[3:])


def test_a_coarse_clock_is_no_gap():
    times = np.floor(1.3 * np.arange(20)).astype(int)
    assert numbering.first_gap([Path(f"12-00-{s:02}.txt") for s in times]) is None


TWO = ["run{r}_{n:04}", "{n:04}_cam{r}", "run{r}.{n:04}", "12-0{r}-10_{n:04}", "C001S000{r}_{n}"]


@pytest.mark.parametrize("form", TWO)
def test_two_recordings_of_vectors_are_no_time_series(tmp_path, form):
    rows = "".join(f"{x} {y} 1 2\n" for x in range(3) for y in range(3))
    files = [tmp_path / f"{form.format(r=r, n=n)}.txt" for r in (1, 2) for n in range(4)]
    for file in files:
        file.write_text("x[mm] y[mm] u[m/s] v[m/s]\n" + rows)
    for sources, settings in (([tmp_path], PivImport()), (files, PivImport(dt=1e-3))):
        with pytest.raises(InputError, match="two recordings"):
            import_piv(sources, settings)
    notes = Notes()
    assert import_piv(files, PivImport(), notes).u.shape == (8, 3, 3)
    assert "two recordings" in notes.warnings[0]


def test_a_second_run_may_be_numbered_on_from_elsewhere():
    files = [Path(f"run{r}_{100 * r + n}.txt") for r in (1, 2) for n in range(4)]
    assert "run1_103.txt and run2_200.txt" in numbering.second_recording(files)


def test_files_of_several_frames_may_be_several_recordings(tmp_path):
    x, u = np.arange(3.0), np.ones((4, 3, 3))
    settings = PivImport(dt=0.5, velocity_unit="m/s", axes="t,y,x")
    for starts in ((0, 2), (0, 0)):
        for run, start in enumerate(starts):
            arrays = {"x": x, "y": x, "x_mm": 2 * x, "y_mm": 2 * x, "t": start + np.arange(4) / 2}
            np.savez(tmp_path / f"run{run}.npz", u=u, v=u, **arrays)
        if any(starts):
            assert import_piv([tmp_path], settings).x.tolist() == [0, 0.002, 0.004]
    with pytest.raises(InputError, match="separate recordings"):
        import_piv([tmp_path], settings)
    for run in (1, 2):
        tifffile.imwrite(tmp_path / f"run{run}.tif", np.zeros((5, 8, 8), np.uint8))
    list_images([tmp_path], notes := Notes(), pairs=False)
    assert "were joined" in notes.warnings[0]


@pytest.fixture
def listed(tmp_path):
    def names_of(names, pairs=False):
        for name in names:
            (tmp_path / f"{name}.tif").touch()
        names_of.notes = Notes()
        return [file.stem for file in list_images([tmp_path], names_of.notes, pairs)]

    return names_of


@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("names", [("run1_", "run2_"), ("left", "right")])
def test_two_recordings_of_images_are_refused(listed, names, pairs):
    with pytest.raises(InputError, match="two recordings"):
        listed([f"{name}{n}" for name in names for n in range(3)], pairs)


@pytest.mark.parametrize(
    ("form", "marks"),
    [("f{n}_{m}", "ab"), ("f{n}_{m}", "12"), ("{m}{n}", "AB"), ("f{n}.L{m}", "AB")],
)
def test_double_frames_need_the_pairing(listed, form, marks):
    names = [form.format(n=n, m=m) for n in (9, 10, 11) for m in marks]
    assert listed(names, pairs=True) == names
    with pytest.raises(InputError, match="--pairing pairs"):
        listed(names)


def test_a_background_among_the_frames_is_left_out(listed):
    assert listed(["background", "f1", "f2"]) == ["f1", "f2"]
    assert "background.tif" in listed.notes.warnings[0]


@pytest.mark.parametrize("step", [1.1, 1.3, 1.5, 1.66, 1.9, 2.45])
def test_a_grid_that_is_rounded_in_print_is_even(step):
    true = (0.37 + step * np.arange(40)) * 1e-4
    axis, places = even_axis(true.round(4))
    assert places.tolist() == list(range(40))
    assert axis[1] - axis[0] == pytest.approx(step * 1e-4, rel=2e-3)


def test_a_stretched_grid_is_not_taken_for_a_rounded_one():
    assert even_axis(np.array([1.0, 2, 3, 4, 5, 7, 9, 11, 13])) is None
