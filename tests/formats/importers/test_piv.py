import json
import shlex

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import netcdf_file, savemat

from tests.formats.importers.writers import SAVED_AS, stored, write_vc7
from uqflow.core.errors import InputError
from uqflow.formats.importers.labels import split_label
from uqflow.formats.importers.piv import PivImport, import_piv
from uqflow.formats.importers.piv.grid import even_axis

# A cellular flow without divergence: lengths in mm, velocities in m/s.
X, Y = np.meshgrid(0.25 + 1.5 * np.arange(9), 0.75 + 1.5 * np.arange(7))
U, V = np.sin(X / 4) * np.cos(Y / 4), -np.cos(X / 4) * np.sin(Y / 4)
BAD = np.zeros(X.shape, bool)
BAD[2, 3] = True
SI = {"length_unit": "mm", "velocity_unit": "m/s"}
PIXELS = {"pixel_size": "0.5 mm", "dt": "1 ms"}


def rows(*columns, sep=" ", order="C"):
    flat = [np.broadcast_to(column, columns[0].shape).ravel(order) for column in columns]
    return "".join(
        sep.join(f"{value:.6f}" for value in row) + "\n" for row in zip(*flat, strict=True)
    )


def bad_as(value):
    return np.where(BAD, value, U), np.where(BAD, value, V)


TEXTS = {
    "csv": (
        "note,Velocity v [cm/s],u (mm/s),y_m,X mm,isValid\n"
        + rows(0 * X, 100 * V, 1e3 * U, Y / 1e3, X, ~BAD, sep=","),
        {},
    ),
    "openpiv": (
        "# x\ty\tu\tv\tflags\tmask\n" + rows(2 * X, 2 * Y, 2 * U, 2 * V, 2 * BAD, 0, sep="\t"),
        PIXELS,
    ),
    "old openpiv": ("# x\ty\tu\tv\tsig2noise\tmask\n" + rows(X, Y, U, V, 3.5, BAD, sep="\t"), SI),
    "unnamed": (rows(X, Y, *bad_as(np.nan), 51.5), SI),
    "davis": (
        '#DaVis 8.1.6 2D-vector 32 7 9 "position" "mm" "position" "mm" "velocity" "m/s"\n'
        + rows(X, Y, *bad_as(0), sep="\t"),
        {},
    ),
    "pivlab": (
        "PIVlab, ASCII chart output\nFRAME: 1, filenames: A: 1.png & B: 2.png\n"
        "x [m],y [m],u [m/s],v [m/s],Vector type [-]\n"
        + rows(X / 1e3, Y / 1e3, U, V, 1 + BAD, sep=",", order="F"),
        {},
    ),
    "insight": (
        'TITLE="C:\\a zone\\" VARIABLES="X mm", "Y mm", "U pixel", "V pixel", "CHC", '
        'DATASETAUXDATA MicrosecondsPerDeltaT="250.000" ZONE I=9, J=7, F=POINT\n'
        + rows(X, Y, U / 2, V / 2, 1 - 4 * BAD, sep=", "),
        {"pixel_size": "0.5 mm"},
    ),
    "tecplot": (
        'VARIABLES = X, Y\n"Vx"\n"Vy" "flag"\nZONE T="I=3", I=9, J=7\n'
        + rows(X, Y, *bad_as(0), ~BAD),
        SI,
    ),
    "tecplot block": (
        'VARIABLES = "x [mm]" "y [mm]" "u [m/s]" "v [m/s]"\nZONE I=9 J=7\nDATAPACKING=BLOCK\n'
        + rows(*X.T)
        + "".join(f"9*{y}\n" for y in Y[:, 0])
        + "".join(rows(*a.T) for a in bad_as(9.99e9)),
        {},
    ),
}


def check(fields, frame=..., bad=BAD):
    assert np.allclose(fields.x, X[0] / 1e3)
    assert np.allclose(fields.y, Y[:, 0] / 1e3)
    for ours, true in ((fields.u, U), (fields.v, V)):
        assert np.allclose(ours[frame], np.where(bad, np.nan, true), atol=2e-6, equal_nan=True)


@pytest.mark.parametrize("kind", TEXTS)
def test_each_text_format_however_saved(vectors, kind):
    text, settings = TEXTS[kind]
    for content in (text, *(save(text) for save in SAVED_AS.values())):
        fields = vectors(content, **settings)
        check(fields)
        assert fields.mask is None


@pytest.mark.parametrize("kind", TEXTS)
def test_a_cut_off_text_is_refused_with_its_line(vectors, kind):
    text, settings = TEXTS[kind]
    for end in (len(text) - 30, text.rindex("\n", 0, -1) + 1):
        with pytest.raises(InputError, match=r"field.txt, line \d+: .*cut off"):
            vectors(text[:end], **settings)


def test_y_up_and_down_in_mm_and_m_give_one_pressure(uqflow, tmp_path):
    forms = {
        "up": ("x [m],y [m],u,v\n", (X / 1e3, Y / 1e3, U, V), ""),
        "top row first": ("x [mm],y [mm],u,v\n", tuple(a[::-1] for a in (X, Y, U, V)), ""),
        "down": ("x [mm],y [mm],u,v\n", (X, 10.5 - Y, U, -V), ""),
        "down, mirrored": ("x [mm],y [mm],u,v\n", (X, -Y, U, -V), "--y-axis down"),
        "down with v up": ("x [mm],y [mm],u,v\n", (X, 10.5 - Y, U, V), "--flip-v"),
    }
    pressures = []
    for name, (header, columns, flags) in forms.items():
        (tmp_path / "f.csv").write_text(header + rows(*columns, sep=","))
        line = f"import piv f.csv --velocity-unit m/s --density 1000 {flags} -o m.h5 --overwrite"
        assert not uqflow(*line.split()).stderr
        uqflow(
            *shlex.split(
                "piv-pressure m.h5 -o p.h5 --overwrite --no-report --prior none "
                "--velocity-std 0.01 --method linear"
            )
        )
        pressures.append(
            stored(tmp_path / "p.h5", "pressure")[:: -1 if name == "top row first" else 1]
        )
    exact = 250 * (np.cos(X / 2) + np.cos(Y / 2))
    assert np.allclose(pressures[0], exact - exact.mean(), atol=0.05 * np.ptp(exact))
    assert np.allclose(pressures, pressures[0], atol=1e-6 * np.ptp(exact))


@pytest.mark.parametrize("sep", ",\t ")
def test_columns_without_a_name(vectors, sep):
    header = sep.join("xyuv") + "\n"
    check(vectors(header + rows(X, Y, *bad_as(np.nan), 7, sep=sep), **SI))
    assert "fewer names" in vectors.notes.warnings[0]
    lines = rows(X, Y, *bad_as(np.nan), sep=sep).splitlines(keepends=True)
    check(vectors(header + "".join(f'"{n}"{sep}{line}' for n, line in enumerate(lines, 1)), **SI))


def test_a_flipped_v_is_pointed_out(vectors):
    vectors("x,y,u,v\n" + rows(X, Y, U, -V, sep=","), **SI)
    assert "give --flip-v" in vectors.notes.warnings[0]


@given(
    start=st.floats(-50, 50),
    step=st.floats(0.4, 30) | st.floats(-30, -0.4),
    count=st.integers(4, 200),
    digits=st.sampled_from(["%.1f", "%.3f", "%.5g", "%r"]),
)
def test_rounded_coordinates_find_their_axis(start, step, count, digits):
    true = start + step * np.arange(count)
    axis, places = even_axis(np.tile([float(digits % value) for value in true.tolist()], 2))
    assert np.array_equal(places, np.tile(np.arange(count), 2))
    assert np.allclose(axis, true, atol=0.2 * abs(step))


@pytest.mark.parametrize("values", [[0, 1, 2.1, 3.3, 4.6], [0, 1, 2, 4, 6, 8], [0, 10, 20, 33, 43]])
def test_uneven_coordinates_find_none(values):
    assert even_axis(np.array(values, float)) is None


@given(
    st.sampled_from(["{} [{}]", "{}({})", "{} {}", '"{} in {}"']),
    st.sampled_from(["x", "Vy", "u_std"]),
    st.sampled_from(["mm", "m/s", "px/frame", "µm"]),
)
def test_labels(form, name, unit):
    assert split_label(form.format(name, unit)) == (name.lower().replace("_", ""), unit)


def test_tecplot_volume_with_zones_that_share_the_grid(vectors):
    z, y, x = np.meshgrid(*(np.arange(n, dtype=float) for n in (4, 5, 6)), indexing="ij")
    text = "VARIABLES = x y z u v w\nZONE I=6, J=5, K=4, SOLUTIONTIME=0.5\n" + rows(
        x, y, z, y, z, x + 1
    )
    text += "ZONE I=6, J=5, K=4, F=BLOCK, SOLUTIONTIME=0.75, VARSHARELIST=([1-3]=1)\n"
    fields = vectors(text + rows(np.array([2 * y, 2 * z, 2 * x + 1])), **SI)
    assert fields.t.tolist() == [0.5, 0.75]
    assert np.array_equal(fields.w[...], [x + 1, 2 * x + 1])


def test_one_table_with_times_absent_rows_and_uncertainty(vectors):
    frames = [rows(*(a[~BAD] for a in (X, Y, U, V)), t, 0.1, 0.2, sep=";") for t in (4, 2)]
    fields = vectors("x;y;u;v;t [ms];Uncertainty Vx;v_std\n" + "".join(frames), **SI)
    check(fields, 1)
    assert fields.t.tolist() == [0.002, 0.004]
    assert (fields.u_std[0, 0, 0], fields.v_std[0, 0, 0]) == (0.1, 0.2)


def test_zero_patches_are_missing_but_a_wall_is_not(vectors):
    patch = (X > 10) & (Y > 7)
    text = "x y u v\n" + rows(X, Y, *(np.where(patch | (Y < 1), 0, a) for a in (U, V)))
    assert np.array_equal(np.isnan(vectors(text, **SI).u[...]), patch)
    assert np.array_equal(vectors(text, body="missing", **SI).mask, patch)
    assert np.isfinite(vectors(text, zeros="measured", **SI).u[...]).all()


def test_openpiv_mask_is_a_body_and_its_flags_are_not(vectors):
    fields = vectors("# x y u v flags mask\n" + rows(X, Y, U, V, BAD, X > 10), **SI)
    assert np.array_equal(fields.mask, X > 10)
    check(fields, bad=BAD | (X > 10))


def test_a_folder_is_sorted_by_number_and_a_gap_is_named(vectors, tmp_path):
    (tmp_path / "README.txt").write_text("about 3 4\n")
    for number in range(8, 12):
        (tmp_path / f"f{number}.csv").write_text("x y u v\n" + rows(X, Y, number, V))
    assert vectors(name="", dt=0.1, **SI).u[:, 0, 0].tolist() == [8, 9, 10, 11]
    (tmp_path / "f10.csv").unlink()
    with pytest.raises(InputError, match=r"Frame 10 is missing: there is no .*f10\.csv"):
        vectors(name="", dt=0.1, **SI)
    (tmp_path / "f10.csv").write_text("x y u v\n" + rows(X[:-1], Y[:-1], 10, V[:-1]))
    with pytest.raises(InputError, match=r"f10\.csv has another grid"):
        vectors(name="", **SI)


@pytest.mark.parametrize(
    ("text", "settings", "words"),
    [
        ("x y u v\n" + rows(X, Y, U, V), {}, "give --length-unit .* and --velocity-unit"),
        ("x[px] y[px] u[px] v[px]\n" + rows(X, Y, U, V), {}, "give --pixel-size"),
        ("x[mm] y[mm] u[mm] v[mm]\n" + rows(X, Y, U, V), {}, "it holds displacements"),
        ("x y u v flag\n" + rows(X, Y, U, V, BAD), SI, "line 23: .* --valid-flags"),
        ("a,b,c,d\n" + rows(X, Y, U, V, sep=","), SI, "name them with --columns"),
        ("x y u v\n" + rows(X**2, Y, U, V), SI, "x are uneven"),
        ("x y u v\n" + 2 * rows(X, Y, U, V), SI, "line 65: this position occurs twice"),
        ("VARIABLES = x y u v\nZONE I=99999, J=99999\n1 2 3 4\n", SI, "line 3: .* limit"),
        ("VARIABLES = x y u v\nZONE N=4, E=1, F=FEPOINT\n1 2 3 4\n", SI, "finite elements"),
        ("Dear colleague,\nthe data follow.\n", SI, "line 1: .* no rows of numbers"),
        ("", SI, "line 1: the file is empty"),
    ],
    ids=lambda value: "" if "\n" in str(value) else None,
)
def test_refusals_name_the_file_and_the_cure(vectors, text, settings, words):
    with pytest.raises(InputError, match=f"field.txt.*{words}"):
        vectors(text, **settings)


@pytest.mark.parametrize("form", ["t,y,x", "t,x,y", "mesh", "matlab", "lists", "netcdf"])
def test_named_arrays(vectors, tmp_path, form):
    u, v = (np.array([a, a]) for a in bad_as(np.nan))
    arrays = {"x": X[0], "y": Y[:, 0], "u": u, "v": v}
    arrays |= {
        "t,x,y": {"u": u.swapaxes(1, 2), "v": v.swapaxes(1, 2)},
        "mesh": {"x": X, "y": Y},
        "matlab": {"u": np.moveaxis(u, 0, -1), "v": np.moveaxis(v, 0, -1)},
        "lists": {
            k: np.ravel(a)
            for k, a in {
                "x": [X, X],
                "y": [Y, Y],
                "u": u,
                "v": v,
                "frame": [0 * X, 0 * X + 1],
            }.items()
        },
    }.get(form, {})
    name = {"matlab": "f.mat", "netcdf": "f.nc"}.get(form, "f.npz")
    if form == "netcdf":
        with netcdf_file(tmp_path / name, "w") as file:
            for dimension, size in zip("tyx", u.shape, strict=True):
                file.createDimension(dimension, size)
            for key, array in arrays.items():
                file.createVariable(key, "d", key if key in "xy" else "tyx")[:] = array
    else:
        savemat(tmp_path / name, arrays) if form == "matlab" else np.savez(
            tmp_path / name, **arrays
        )
    check(vectors(name=name, **SI), 1)


def test_square_arrays_are_told_by_continuity_or_not_at_all(vectors, tmp_path):
    x, y = np.meshgrid(np.arange(8.0), np.arange(8.0))
    np.savez(tmp_path / "f.npz", x=x[0], y=x[0], u=(x + 3 * y).T, v=(2 * x - y).T)
    assert np.array_equal(vectors(name="f.npz", **SI).u[...], x + 3 * y)
    np.savez(tmp_path / "f.npz", x=x[0], y=x[0], u=x + y, v=x + y + 1)
    with pytest.raises(InputError, match="give --axes"):
        vectors(name="f.npz", **SI)
    assert vectors(name="f.npz", axes="x,y", **SI).v[0, 0] == 1


def test_pivlab_export(vectors, tmp_path):
    def cells(array):
        column = np.empty((2, 1), object)
        column[0, 0] = column[1, 0] = array
        return column

    variables = {
        "x": X / 1e3,
        "y": Y / 1e3,
        "u_filtered": U,
        "v_filtered": V,
        "typevector_filtered": 1 + BAD,
    }
    variables |= {"u_original": 0 * U, "v_original": V, "typevector_original": 1 + 0 * X}
    savemat(
        tmp_path / "p.mat",
        {k: cells(a) for k, a in variables.items()} | {"units": "[m] respectively [m/s]"},
    )
    check(vectors(name="p.mat"), 1)


@pytest.mark.parametrize("packed", [False, True])
def test_vc7(vectors, tmp_path, packed):
    choice = np.arange(63).reshape(7, 9) % 6
    candidates = np.arange(1, 5)[:, None, None, None] * np.array([U, V])
    write_vc7(tmp_path / "B1.vc7", choice, candidates, np.where(choice == 5, 0, 0.4), packed)
    fields = vectors(name="B1.vc7")
    factor = np.where(choice, np.minimum(choice, 4), np.nan) / 2
    assert np.allclose([fields.u[...], fields.v[...]], [factor * U, -factor * V], equal_nan=True)
    assert np.allclose(fields.v_std[...], np.where(choice, 0.1, np.nan), equal_nan=True)
    assert fields.y[:2] == pytest.approx([6.6e-3, 5.8e-3])
    assert fields.window_overlap == 0.75


def test_an_uncertainty_of_only_zeros_is_left_out(vectors, tmp_path):
    write_vc7(tmp_path / "B1.vc7", np.ones(X.shape), np.array([[U, V]] * 4), 0 * U)
    fields = vectors(name="B1.vc7")
    assert fields.u_std is None and np.allclose(fields.u[...], U / 2)
    assert any("u_std" in warning for warning in vectors.notes.warnings)


def test_a_gap_in_a_frame_column_is_refused_with_dt(vectors):
    def table(*frames):
        return "x y u v frame\n" + "".join(rows(X, Y, U, V, frame) for frame in frames)

    with pytest.raises(InputError, match="from 1 to 3"):
        vectors(table(0, 1, 3, 4), dt="1 ms", **SI)
    assert vectors(table(0, 1, 3, 4), **SI).frames == 4
    assert vectors(table(2, 4, 6), dt="1 ms", **SI).t == pytest.approx([0, 1e-3, 2e-3])


def test_the_fluid_is_read_from_netcdf_and_single_arrays(vectors, tmp_path):
    arrays = {"x": X[0], "y": Y[:, 0], "u": U, "v": V, "rho": 998.0, "nu": 1.5}
    units = {"x": "mm", "u": "m s-1", "rho": "kg m-3", "nu": "mm2 s-1"}
    (tmp_path / "arrays").mkdir()
    with netcdf_file(tmp_path / "f.nc", "w") as file:
        for dimension, size in zip("yx", U.shape, strict=True):
            file.createDimension(dimension, size)
        for key, array in arrays.items():
            np.save(tmp_path / "arrays" / key, array)
            variable = file.createVariable(key, "d", key if key in "xy" else "yx"[: np.ndim(array)])
            variable.data[...], variable.units = array, units.get(key, "")
    fields = vectors(name="f.nc")
    assert (fields.density, fields.kinematic_viscosity) == pytest.approx((998, 1.5e-6))
    fields = vectors(name="arrays", length_unit="m", velocity_unit="m/s")
    assert (fields.density, fields.kinematic_viscosity) == (998, 1.5)


def test_a_warning_of_the_import_reaches_the_result(uqflow, tmp_path):
    (tmp_path / "f.txt").write_text("x[mm] y[mm] u[m/s] v[m/s]\n" + rows(X, Y, U, -V))
    imported = uqflow("import", "piv", "f.txt", "--density", 1, "-o", "m.h5")
    assert (imported.stdout + imported.stderr).count("--flip-v") == 1
    assert "--flip-v" in uqflow("inspect", "m.h5").stdout
    uqflow("piv-pressure", "m.h5", "--velocity-std", 0.01, "--no-report", "-o", "r.h5")
    assert "--flip-v" in json.loads((tmp_path / "r.json").read_text())["warnings"][0]


@pytest.fixture
def real(real_data):
    return lambda name, **settings: import_piv(
        [real_data / "piv" / name], PivImport.parse(settings)
    )


@pytest.mark.real_data
def test_real_vc7(real):
    """The means are those of LaVision's lvpyio 1.5."""
    fields = real("davis8_vc7_uncertainty")
    assert fields.u.shape == (2, 135, 160)
    assert fields.y[1] < fields.y[0]
    assert np.isfinite(fields.u[0]).sum() == 16680
    assert [np.nanmean(fields.u[0]), np.nanmean(fields.v[0])] == pytest.approx(
        [-1.518233, 0.352748], abs=1e-5
    )
    assert np.nanmedian(fields.u_std[0]) == pytest.approx(0.069, rel=0.08)


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("name", "skip", "is_valid"),
    [
        ("davis8_txt_comma/B00001.txt", 1, lambda a: a[:, 2:].any(axis=1)),
        ("insight_vec_mm/Run000001.T000.D000.P000.H001.L.vec", 1, lambda a: a[:, 4] > 0),
        ("openpiv_txt/interTest.txt", 1, lambda a: a[:, 4] == 0),
        ("openpiv_txt/exp1_001_b.txt", 0, lambda a: a[:, 4] > 0),
        ("tecplot_jet_timeresolved/B00003.dat", 3, lambda a: a[:, 5] == 1),
    ],
)
def test_real_texts_agree_with_numpy(real, real_data, name, skip, is_valid):
    lines = (real_data / "piv" / name).read_text().replace(", ", " ").replace(",", ".").splitlines()
    table, fields = np.loadtxt(lines[skip:]), real(name, **SI)
    ours = np.stack(
        [*np.meshgrid(1e3 * fields.x, 1e3 * fields.y), fields.u[...], fields.v[...]], -1
    ).reshape(-1, 4)
    valid = is_valid(table)
    assert np.array_equal(np.isfinite(ours[:, 2]), valid)
    assert np.allclose(ours[valid], table[valid, :4], rtol=1e-4, atol=1e-4)


@pytest.mark.real_data
def test_real_pivview_fields_average_to_its_own_mean(real):
    fields, mean = real("pivview_nc"), real("pivview_nc/avg.dat")
    ours = fields.v[...].mean(axis=0)
    assert np.isfinite(ours).sum() > 100
    assert np.allclose(ours[np.isfinite(ours)], mean.v[...][np.isfinite(ours)], atol=1e-4)
    assert np.allclose([*fields.x, *fields.y], [*mean.x, *mean.y], atol=1e-6)


@pytest.mark.real_data
@pytest.mark.parametrize("name", ["square2d", "box3d"])
def test_real_numpy_axes(real, real_data, name):
    fields = real(f"openfoam_{name}", length_unit="m", velocity_unit="m/s")
    with np.load(real_data / f"piv/openfoam_{name}/{name}.npz") as theirs:
        assert np.array_equal(fields.u[3], theirs["u"][3].T, equal_nan=True)
        assert np.allclose(fields.t, theirs["t"])
        assert fields.kinematic_viscosity == theirs["nu"]


@pytest.mark.real_data
def test_real_pivlab_session(real, real_data):
    fields = real("pivlab_mat", pixel_size=1, dt=1)
    path = real_data / "piv/pivlab_mat/test_pivlab.mat"
    expected = np.where(stored(path, "typevector_1"), stored(path, "u_1"), np.nan).T
    assert np.array_equal(fields.u[1], expected, equal_nan=True)
