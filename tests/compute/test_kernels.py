import importlib.util
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
from numba.core import caching, config

from uqflow.compute.pace import before_compiling

SOURCE = """
from uqflow.compute.kernels import kernel

@kernel
def first(values):
    return values[0] + {offset}
"""


@pytest.fixture
def new_job(tmp_path, monkeypatch):
    """Gives the kernel as a job that has just started sees it."""
    monkeypatch.setattr(config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    source = tmp_path / "install" / "example.py"
    source.parent.mkdir()
    source.write_text(SOURCE.format(offset=0))

    def load():
        module = importlib.util.module_from_spec(
            importlib.util.spec_from_file_location("example", source)
        )
        monkeypatch.setitem(sys.modules, "example", module)
        exec(compile(source.read_text(), source, "exec"), vars(module))
        return module.first

    return load


def hits(kernel):
    return kernel.stats.cache_hits.total()


def test_jobs_that_compile_other_types_at_once_keep_their_own_code(new_job, monkeypatch):
    one, other = new_job(), new_job()
    with monkeypatch.context() as patch:  # neither has seen what the other is writing
        patch.setattr(caching.IndexDataCacheFile, "_load_index", lambda self: {})
        one(np.array([1.5]))
        other(np.array([7]))
    later = new_job()
    assert (later(np.array([1.5])), later(np.array([7])), hits(later)) == (1.5, 7, 2)


def test_a_damaged_or_stale_entry_is_compiled_again(new_job, tmp_path):
    new_job()(np.ones(1))
    (entry,) = tmp_path.rglob("*.nbc")
    entry.write_bytes(entry.read_bytes()[:-50])
    kernel = new_job()
    assert (kernel(np.ones(1)), hits(kernel)) == (1, 0)
    (tmp_path / "install" / "example.py").write_text(SOURCE.format(offset=10))
    assert new_job()(np.ones(1)) == 11


def test_a_read_only_install_caches_in_the_home_folder(new_job, tmp_path):
    (tmp_path / "install" / "__pycache__").touch()  # a file in the way stops even root
    new_job()(np.ones(1))
    kernel = new_job()
    assert (kernel(np.ones(1)), hits(kernel)) == (1, 1)
    assert list((tmp_path / "home").rglob("*.nbc"))


def test_with_nowhere_to_write_a_kernel_still_runs(new_job, tmp_path):
    (tmp_path / "install" / "__pycache__").touch()
    (tmp_path / "home").touch()
    assert new_job()(np.ones(1)) == 1


def test_a_full_cache_folder_is_no_error(new_job, monkeypatch):
    def full(path, data):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert new_job()(np.ones(1)) == 1


@pytest.mark.parametrize("call", ["helper(values)", "other.helper(values)", "values[0] * SCALE"])
def test_a_changed_helper_or_constant_in_another_file_is_compiled_in(
    new_job, tmp_path, monkeypatch, call
):
    def upgrade(scale):
        other = ModuleType("other")
        monkeypatch.setitem(sys.modules, "other", other)
        text = SOURCE.replace("first", "helper").replace("+ {offset}", f"* {scale}")
        (tmp_path / "other.py").write_text(f"{text}\nSCALE = {scale}")
        exec(
            compile((tmp_path / "other.py").read_text(), tmp_path / "other.py", "exec"), vars(other)
        )

    text = SOURCE.replace("values[0] + {offset}", call)
    (tmp_path / "install" / "example.py").write_text(
        f"import other\nfrom other import SCALE, helper\n{text}"
    )
    for scale, cached in ((2, 0), (2, 1), (3, 0)):
        upgrade(scale)
        kernel = new_job()
        assert (kernel(np.ones(1)), hits(kernel)) == (scale, cached)


def test_only_a_first_run_says_that_it_compiles(new_job):
    said = []
    for _ in range(2):
        before_compiling[:] = [lambda: said.append("compiling")]
        new_job()(np.ones(1))
        assert said == ["compiling"]
    before_compiling.clear()
