import io
import pickle
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst
from scipy.io import loadmat, savemat

from tests.formats.importers.writers import complex_noise, write_cfl, write_mat73
from uqflow.core.errors import InputError
from uqflow.formats.disk import lazy
from uqflow.formats.importers.arrays.any_file import read_arrays, read_variables

WRITERS = {
    "a.npy": lambda path, a: np.save(path, a),
    "fortran.npy": lambda path, a: np.save(path, np.asfortranarray(a, a.dtype.newbyteorder(">"))),
    "a.npz": lambda path, a: np.savez_compressed(path, a=a),
    "v6.mat": lambda path, a: savemat(path, {"a": a}),
    "v7.mat": lambda path, a: savemat(path, {"a": a}, do_compression=True),
    "v73.mat": lambda path, a: write_mat73(path, a=a),
    "a.cfl": write_cfl,
}


@pytest.mark.parametrize("name", WRITERS)
@given(data=st.data(), dtype=st.sampled_from(["c8", "c16", "f4", "i2"]))
def test_any_part_of_any_array(tmp_path_factory, name, data, dtype):
    shape = data.draw(npst.array_shapes(min_dims=2, max_dims=4))
    index = tuple(
        data.draw(
            st.integers(-size, size - 1)
            | st.builds(slice, st.integers(0, size), st.none(), st.integers(1, 2))
        )
        for size in shape
    )
    values = 100 * complex_noise(shape)
    values = (values if dtype[0] == "c" else values.real).astype(dtype)
    path = tmp_path_factory.mktemp("arrays") / name
    WRITERS[name](path, values)
    (array,) = read_arrays(path).values()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lazy, "_BLOCK_BYTES", 64)
        assert np.array_equal(array[index], values[index])


def test_structs_cells_and_texts(tmp_path):
    cells = np.empty(2, object)
    cells[:] = np.eye(2), np.ones((2, 3), bool)
    savemat(tmp_path / "a.mat", {"scan": {"k": np.eye(3) * 1j, "unit": "mm"}, "c": cells})
    variables = read_variables(tmp_path / "a.mat")
    assert list(variables) == ["scan.k", "scan.unit", "c{1}", "c{2}"]
    assert variables["scan.unit"] == "mm"
    assert np.array_equal(variables["scan.k"][...], np.eye(3) * 1j)
    assert variables["c{2}"].dtype == bool


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "pickle.npy"])
def test_nothing_is_unpickled(tmp_path, name):
    objects = np.array([Trap(tmp_path / "sprung")])
    if name == "pickle.npy":
        (tmp_path / name).write_bytes(pickle.dumps(objects))
    else:
        (np.save if name == "a.npy" else np.savez)(tmp_path / name, objects)
    with pytest.raises(InputError, match=r"never loaded|not a NumPy file"):
        read_arrays(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_absurd_sizes_are_refused_from_the_header(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("a.npy", header.getvalue())
    (tmp_path / "a.hdr").write_text("# Dimensions\n1000000 1000000\n")
    (tmp_path / "a.cfl").write_bytes(bytes(64))
    for name in ("a.npy", "a.npz", "a.cfl"):
        with pytest.raises(InputError, match=r"declares .* \(1000000, 1000000\)"):
            read_arrays(tmp_path / name)


@pytest.mark.real_data
def test_matlab_files_agree_with_scipy_and_their_known_form(real_data):
    path = real_data / "mri/aorta_pc/abd_vl_real.mat"
    theirs = loadmat(path)
    ours = read_arrays(path)
    assert len(ours) == 7
    assert all(np.array_equal(array[...], theirs[name]) for name, array in ours.items())
    covariance = read_arrays(real_data / "mri/noise_cov_v73/noise_covariances.mat")["Rn_normal_8"][
        ...
    ]
    assert covariance.imag.any()
    assert np.allclose(covariance, covariance.conj().T)
