"""Mean fields with Reynolds stresses. The right values come from averaging snapshots."""

import numpy as np
import pytest

from tests.formats.importers.test_piv import BAD, SI, U, V, X, Y, rows
from uqflow.formats.piv import read_measurement

_A, _B, _C = np.random.default_rng(0).normal(size=(3, 40, *X.shape))
FLUCTUATIONS = {"u": 0.5 * _A, "v": 0.3 * _A + 0.2 * _B, "w": 0.2 * _B + 0.4 * _C}
START = "x [mm];y [mm];u [m/s];v [m/s];"


def covariances(names, **signs):
    series = {name: signs.get(name, 1) * values for name, values in FLUCTUATIONS.items()}
    return [(series[a] * series[b]).mean(axis=0) for a, b in names.split()]


UU, UV, VV = covariances("uu uv vv")
EXPORTS = {
    "plain": ("uu;uv;vv", (UU, UV, VV)),
    "davis": (
        "Standard deviation Vx [m/s];"
        + ";".join(f"Reynolds stress R{axes} [(m/s)^2]" for axes in ("xx", "xy", "yy")),
        (9, UU, UV, VV),
    ),
    "dantec": (
        "Std dev (U)[m/s];Std dev (V)[cm/s];Covar (U,V)[(m/s)²]",
        (UU**0.5, 100 * VV**0.5, UV),
    ),
    "primes": ("u'u' [mm2/s2];<v'v'> (m^2/s^2);-u'v' [m² s⁻²]", (1e6 * UU, VV, -UV)),
    "suffixes": ("uu_m2_s2;uv cm^2/s^2;vv [m2 s-2]", (UU, 1e4 * UV, VV)),
    "all negative": ("Rxx;Rxy;Ryy", (-UU, -UV, -VV)),
    "rms": ("u_rms;Vrms;Reynolds shear stress uv", (UU**0.5, VV**0.5, UV)),
}


def assert_stresses(fields, expected=(UU, UV, VV), names="uu uv vv"):
    assert list(fields.stresses) == names.split()
    assert np.allclose([field[...] for field in fields.stresses.values()], expected, atol=3e-6)


@pytest.mark.parametrize("kind", EXPORTS)
def test_names_units_and_signs(vectors, kind):
    names, columns = EXPORTS[kind]
    fields = vectors(
        f"{START}{names};Number of vectors [n]\n" + rows(X, Y, U, V, *columns, 40, sep=";")
    )
    assert_stresses(fields)
    assert (fields.snapshots, fields.u_std, vectors.notes.warnings) == (40, None, [])


@pytest.mark.parametrize(
    ("settings", "sign"),
    [({"flip_v": True}, -1), ({"y_axis": "down"}, -1), ({"flip_v": True, "y_axis": "down"}, 1)],
)
def test_the_shear_stresses_turn_with_v(vectors, settings, sign):
    names = "uu uv vv uw vw ww"
    text = f"x y u v w {names}\n" + rows(X, Y, U, V, 1, *covariances(names))
    assert_stresses(vectors(text, **settings, **SI), covariances(names, v=sign), names)


def test_a_plane_at_constant_y(vectors):
    text = "x z u w uu uw ww\n" + rows(X, Y, U, V, UU, UV, VV)
    assert_stresses(vectors(text, **SI))


@pytest.mark.parametrize("unit", ["", "[px^2]", "[(px/frame)^2]"])
def test_displacements_in_pixels(vectors, unit):
    text = f"x[px] y[px] U_mean[px] V_mean[px] uu{unit} uv{unit} vv{unit}\n"
    text += rows(X, Y, 4 * U, 4 * V, 16 * UU, 16 * UV, 16 * VV)
    assert_stresses(vectors(text, pixel_size="1 mm", pulse_separation="4 ms"))


def test_from_tecplot_and_numpy_to_the_measurement_file(uqflow, tmp_path):
    (tmp_path / "mean.dat").write_text(
        'VARIABLES = x y Vx Vy uu uv vv\nZONE I=9, J=7\nAUXDATA Snapshots="40"\n'
        + rows(X, Y, U, V, UU, UV, VV)
    )
    np.savez(tmp_path / "mean.npz", x=X[0], y=Y[:, 0], u=U, v=V, uu=UU, uv=UV, vv=VV, snapshots=40)
    flags = "--length-unit mm --velocity-unit m/s -o m.h5 --overwrite"
    for source, count in (("mean.dat", 40), ("mean.npz", 40), ("mean.npz --snapshots 12", 12)):
        uqflow("import", "piv", *source.split(), *flags.split())
        fields = read_measurement(tmp_path / "m.h5")
        assert_stresses(fields)
        assert fields.snapshots == count


def test_counts_that_vary(vectors):
    counts = np.where(BAD, 0, np.where(X > 10, 12, 40))
    fields = vectors("x y u v uu uv vv N\n" + rows(X, Y, U, V, UU, UV, VV, counts), **SI)
    assert fields.snapshots == 40
    assert np.array_equal(np.isnan(fields.u[...]), BAD)
    assert "under half as many" in vectors.notes.warnings[0]


@pytest.mark.parametrize(
    ("names", "columns", "words"),
    [
        ("Reynolds stress Rxx [(m/s)^2]", (UU,), "has uu but not uv, vv"),
        ("uu [Pa];uv [Pa];vv [Pa]", (UU, UV, VV), "not a velocity squared"),
        ("uu [-];uv [-];vv [-]", (UU, UV, VV), "not a velocity squared"),
        ("uu;uv;vv", (UU, 10 * UV, VV), "cannot be covariances"),
        ("uu;uv;vv", (9 * _A[0] ** 2, 9 * _A[0] * _B[0], 9 * _B[0] ** 2), "one snapshot"),
        ("Stress 1;Stress 2", (UU, VV), "--names"),
    ],
)
def test_no_stress_is_dropped_in_silence(vectors, names, columns, words):
    fields = vectors(f"{START}{names}\n" + rows(X, Y, U, V, *columns, sep=";"))
    assert not fields.stresses
    assert words in vectors.notes.warnings[0]


@pytest.mark.parametrize("sign", [1, -1])
def test_stresses_that_scatter_about_zero_in_a_free_stream_are_kept(vectors, sign):
    noise = np.random.default_rng(0).normal(0, 1e-3 * UU.mean(), (3, *X.shape))
    stresses = np.array([UU, UV, VV]) * (X < 3) + np.abs(noise) * np.reshape([1, 3, 1], (3, 1, 1))
    stresses[0, 0, -1] *= -1
    fields = vectors("x y u v uu uv vv\n" + rows(X, Y, U, V, *sign * stresses), **SI)
    assert fields.uv[...] == pytest.approx(stresses[1], abs=1e-6)


def test_the_turbulence_is_not_taken_for_the_uncertainty(vectors):
    text = "x y u v uu uv vv u_std v_std\n" + rows(X, Y, U, V, UU, UV, VV, UU**0.5, 0.01)
    fields = vectors(text, **SI)
    assert fields.u_std is None
    assert np.allclose(fields.v_std[...], 0.01)


def test_an_array_that_only_has_a_stress_name_does_not_stop_the_import(vectors, tmp_path):
    np.savez(tmp_path / "f.npz", x=X[0], y=Y[:, 0], u=U, v=V, Rxx=np.arange(5.0))
    assert not vectors(name="f.npz", **SI).stresses
    assert "not shaped like the velocity" in vectors.notes.warnings[0]
