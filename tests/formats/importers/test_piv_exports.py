"""The habits of particular PIV programs, as their sources or real files show them."""

import re

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from tests.formats.importers.test_piv import BAD, SI, U, V, X, Y, bad_as, check, rows
from uqflow.core.errors import InputError

NONE = np.zeros_like(BAD)
NAMES = 'VARIABLES = "x [mm]" "y [mm]" "u [m/s]" "v [m/s]"\n'
ZONE = "ZONE I=9, J=7"
POINTS = rows(X, Y, U, V)
DAVIS = "x [mm];y [mm];Velocity u [m/s];Velocity v [m/s];Velocity |V| [m/s];"


def pivlab_header(speed, frame="A: a.tif & B: b.tif"):
    return (
        f"PIVlab, ASCII chart output\nFRAME: 1, filenames: {frame}, conversion factor xy "
        f"(px -> m): 0.0001, conversion factor uv (px/frame -> m/s): {speed}\n"
    )


def pivlab_text(speed=0.1, factor=1.0, **header):
    names = "x [m] y [m] u [m/s] v [m/s] Vector type [-]\n"
    body = rows(X / 1e3, Y / 1e3, factor * U, factor * V, 1 + BAD)
    return pivlab_header(speed, **header) + names + body


def with_words(text, words):
    return "".join(f"{line},{word}\n" for line, word in zip(text.split(), words.flat, strict=True))


EXPORTS = {
    "davis 10": '#DaVis 10.x 2C vector field 4 7 9 "x [mm]";"y [mm]";"Vx [m/s]";"Vy [m/s]"\n'
    + rows(X, Y, *bad_as(0), sep=";"),
    "davis csv": DAVIS + "\n" + rows(X, Y, *bad_as(0), 1, sep=";"),
    "speed beside components": "x [mm],y [mm],V [m/s],Vx [m/s],Vy [m/s]\n"
    + rows(X, Y, 5, *bad_as(np.nan), sep=","),
    "dantec words": '>>*DATA*<<\n"X (mm)[mm]","Y (mm)[mm]","U[m/s]","V[m/s]","Status[-]"\n'
    + with_words(rows(X, Y, U, V, sep=","), np.where(BAD, '"Rejected"', '"Valid"')),
    "true and false": "x [mm],y [mm],u [m/s],v [m/s],invalid\n"
    + with_words(rows(X, Y, U, V, sep=","), BAD),
    "dantec tecplot": 'TITLE="DynamicStudio Exported Data"\nVARIABLES= "x" "y" "x (mm)[mm]" '
    f'"y (mm)[mm]" "U pix[pix]" "V pix[pix]" "U[m/s]" "V[m/s]" "Status"\n{ZONE} F=POINT\n'
    + rows(2 * X, 2 * Y, X, Y, 9 * U, 9 * V, U, V, 16 * BAD)
    + 'DATASETAUXDATA TimeStamp="#1, 0.0 s"\n',
    "pivlab with spaces": pivlab_text(),
    "pivlab without names": pivlab_header(-0.1) + rows(X / 1e3, Y / 1e3, U, V, 1 + BAD, sep=","),
    "pivlab tecplot": "".join(f"# {line}\n" for line in pivlab_header(0.1).splitlines())
    + '# x [m] y [m] u [m/frame] v [m/frame] isNaN?\nVARIABLES = "x", "y", "u", "v", "isNaN"\n'
    + f"{ZONE}, F=POINT\n"
    + rows(X / 1e3, Y / 1e3, *bad_as(0), BAD),
    "blocks by default": f"{NAMES}{ZONE}\n" + rows(*np.reshape([X, Y, *bad_as(np.nan)], (-1, 4)).T),
    "temperature": NAMES[:-1] + f' "T [K]"\n{ZONE}\n' + rows(X, Y, *bad_as(np.nan), 290 + Y),
    "bare temperature": "x[mm] y[mm] u[m/s] v[m/s] T\n" + rows(X, Y, *bad_as(np.nan), 290 + Y),
    "plane at constant y": "x [mm],y [mm],z [mm],u [m/s],v [m/s],w [m/s]\n"
    + rows(X, 3, Y, bad_as(np.nan)[0], 0, V, sep=","),
    "plane of y and z alone": "y [mm],z [mm],Vy [m/s],Vz [m/s]\n"
    + rows(X, Y, *bad_as(np.nan), sep=","),
}


@pytest.mark.parametrize("kind", EXPORTS)
def test_each_export_gives_the_field_without_a_warning(vectors, kind):
    fields = vectors(EXPORTS[kind])
    check(fields)
    assert (fields.frames, fields.w, vectors.notes.warnings) == (1, None, [])


@pytest.mark.parametrize("mark", [-9999, 999.9, -99, -32768, 1e6])
def test_placeholders_are_missing(vectors, mark):
    check(vectors("x y u v\n" + rows(X, Y, *bad_as(mark)), **SI))


def test_a_placeholder_can_be_named_and_true_extremes_stay(vectors):
    check(vectors("x y u v\n" + rows(X, Y, *bad_as(-5)), missing_value=-5, **SI))
    for u, v in ((-5, -5), (99, 80), (500, 0.1)):
        text = "x y u v\n" + rows(X, Y, np.where(BAD, u, 20 * U + 30), np.where(BAD, v, V))
        assert np.isfinite(vectors(text, **SI).u[...]).all()


@pytest.mark.parametrize("place", range(4))
@pytest.mark.parametrize(
    "line", ["Recirculation zone behind the step", "2024-05-03 14:20", 'Run 3, 2" pipe', "Test"]
)
@pytest.mark.parametrize("names", [NAMES, "VARIABLES = x[mm] y[mm]\nu[m/s] v[m/s]\n"])
def test_free_text_in_a_tecplot_file(vectors, names, line, place):
    parts = [names, f"{ZONE}\n", POINTS]
    parts.insert(place, line + "\n")
    if not (place == 3 and line[0].isdigit()):  # there it is a row too many
        check(vectors("".join(parts)), bad=NONE)


def test_tecplot_zones_with_duplicated_variables_and_fortran_times(vectors):
    text = f"{NAMES}{ZONE}, SOLUTIONTIME=1.0D-03\n{POINTS}"
    fields = vectors(text + f"{ZONE}, SOLUTIONTIME=3.0D-03, D=(1,2)\n" + rows(*bad_as(np.nan)))
    check(fields, 1)
    assert fields.t.tolist() == [1e-3, 3e-3]


def test_a_tecplot_file_cut_after_a_zone_header_is_refused(vectors):
    with pytest.raises(InputError, match="cut off"):
        vectors(f"{NAMES}{ZONE}\n{POINTS}{ZONE}\n")


@pytest.mark.parametrize(
    ("names", "values", "expected"),
    [
        ("Uncertainty V [m/s];Uncertainty Vx [m/s];Uncertainty Vy [m/s]", (5, 3, 4), (3, 4)),
        ("Uncertainty Vx [m/s];Uncertainty Vy [m/s]", (3 * ~BAD, 4 * ~BAD), (3, 4)),
        ("Uncertainty U [m/s];Uncertainty V [m/s]", (3, 4), (3, 4)),
        ("Uncertainty V [m/s]", (5,), (5, 5)),
    ],
)
def test_davis_uncertainties(vectors, names, values, expected):
    fields = vectors(f"{DAVIS}{names}\n" + rows(X, Y, U, V, 1, *values, sep=";"))
    assert (np.unique(fields.u_std[...]), np.unique(fields.v_std[...])) == expected
    assert any("whole vector" in text for text in vectors.notes.warnings) == (len(values) == 1)


def test_pivlab_with_its_time_step_left_at_one_second(vectors, tmp_path):
    text = pivlab_text(speed=0.0001, factor=0.5)
    with pytest.raises(InputError, match="--pulse-separation"):
        vectors(text)
    check(vectors(text, pulse_separation="500 ms"))
    arrays = {"x": X / 1e3, "y": Y / 1e3, "u_original": U / 2, "v_original": V / 2}
    calibration = {"calxy": 1e-4, "calu": -1e-4, "units": "[m] respectively [m/s]"}
    savemat(tmp_path / "p.mat", arrays | {"typevector_original": 1 + BAD} | calibration)
    check(vectors(name="p.mat", pulse_separation=0.5))
    check(vectors(pivlab_text(), pulse_separation=0.5))
    assert "--pulse-separation was not used" in vectors.notes.warnings[0]


def test_pivlabs_statistics_are_no_snapshots(vectors, tmp_path):
    (tmp_path / "f3.txt").write_text(pivlab_text(factor=9, frame="STDEV of frames 1:2 & STDEV"))
    with pytest.raises(InputError, match="standard deviation"):
        vectors(name="")
    (tmp_path / "f2.txt").write_text(pivlab_text(factor=2, frame="MEAN of frames 1:2 & MEAN"))
    assert np.nanmax(vectors(name="").u[...]) == pytest.approx(2 * U.max(), rel=1e-5)
    assert "import all the frames" in vectors.notes.warnings[0]
    (tmp_path / "f1.txt").write_text(pivlab_text())
    check(vectors(name=""))
    assert "2 frame(s) are PIVlab's statistics" in vectors.notes.warnings[0]


def test_a_pivlab_session_without_its_appended_mean(vectors, tmp_path):
    results = np.empty((5, 2), object)
    for frame, factor in enumerate((1, 7)):
        for row, array in enumerate((X, Y, factor * U, factor * V, 1 + BAD)):
            results[row, frame] = array
    session = {"resultslist": results, "ismean": [0, 1], "calxy": 1e-3, "calu": 1}
    savemat(tmp_path / "s.mat", session)
    check(vectors(name="s.mat"))


def test_names_say_what_single_columns_hold(vectors):
    text = "a [mm],y [mm],u,east [m/s],north [m/s]\n" + rows(X, Y, 7, *bad_as(np.nan), sep=",")
    check(vectors(text, names="x=a,u=East,v=north"))
    with pytest.raises(InputError, match=r"nothing is called 'nort'.*north"):
        vectors(text, names="v=nort")


def test_flags_that_reject_most_vectors_are_pointed_out(vectors):
    text = "x y u v chc\n" + rows(X, Y, U, V, BAD)
    vectors(text, **SI)
    assert "give --valid-flags" in vectors.notes.warnings[0]
    check(vectors(text, valid_flags="0", **SI))


CSV = "x [mm];y [mm];u [m/s];v [m/s]\n" + rows(X, Y, *bad_as(np.nan), sep=";")
TECPLOT = f'TITLE="jet"\n{NAMES}{ZONE}\n' + rows(X, Y, *bad_as(np.nan))
RESAVED = {
    "brackets": re.sub(r"-([\d.]+)", r"(\1)", CSV),
    "trailing minus": re.sub(r"-([\d.]+)", r"\1-", CSV),
    "units in cells": re.sub(r"(?m)^([\d.]+)", r"\1 mm", CSV.replace("x [mm]", "x")),
    "quoted lines": re.sub(r"(?m)^(.+)$", r'"\1"', CSV.replace(";", " ")),
    "quoted tecplot": re.sub(r"(?m)^(.+)$", r'"\1"', TECPLOT.replace('"', '""')),
    "tecplot with last commas": TECPLOT.replace("\n", ",\n"),
    "quoted davis": re.sub(r'^([^"]*)"(.*?)"', r'"\1""\2"""', EXPORTS["davis 10"]),
}


@pytest.mark.parametrize("way", RESAVED)
def test_files_that_a_spreadsheet_saved_again(vectors, way):
    check(vectors(RESAVED[way]))


def test_cells_in_another_unit_than_their_column_are_refused(vectors):
    with pytest.raises(InputError, match=r"line 2: '0\.250000 cm'"):
        vectors(re.sub(r"(?m)^([\d.]+)", r"\1 cm", CSV))


def test_an_excel_workbook(vectors, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["x [mm]", "y [mm]", "u [m/s]", "v [m/s]"])
    for row in np.reshape([X, Y, U, V], (4, -1)).T.tolist():
        book.active.append(row)
    book.save(tmp_path / "f.xlsx")
    check(vectors(name="f.xlsx"), bad=NONE)


def test_times_in_nanoseconds(vectors):
    text = "x y u v t[ns]\n" + "".join(rows(X, Y, U, V, time) for time in (0, 500))
    assert vectors(text, **SI).t[1] == pytest.approx(5e-7)
