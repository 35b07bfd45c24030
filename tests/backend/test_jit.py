import os
import shutil

import pytest

from petsc_h2.backend import jit
from support import run_python

KERNEL = """
from petsc_h2.backend.jit import compiled

@compiled
def count(items):
    return len(items)
"""


@pytest.mark.slow
def test_variants_that_are_compiled_at_once_never_share_a_file(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)
    status, output = run_python("-c", "import kernel; kernel.count((0,)); kernel.count((0, 0))", cwd=tmp_path)
    assert status == 0, output
    cached = [name for name in os.listdir(tmp_path / "__pycache__") if name.endswith((".nbi", ".nbc"))]
    assert sorted(name.split(".", 4)[-1] for name in cached) == ["1.nbc", "1.nbc", "nbi", "nbi"]

    again = "from kernel import count; print(count((0, 0)), count((0,)), sum(count.stats.cache_hits.values()))"
    assert run_python("-c", again, cwd=tmp_path) == (0, "2 1 2\n")


@pytest.mark.slow
def test_a_kernel_is_compiled_again_when_the_code_that_writes_it_changes(tmp_path):
    shutil.copy(jit.__file__, tmp_path)
    (tmp_path / "cpu").mkdir()  # the writers lie in a folder below jit.py
    (tmp_path / "kernel.py").write_text(
        "from jit import compiled\nfrom cpu.writer import VALUE\n@compiled\ndef value():\n    return VALUE\n"
    )
    for value in (1, 22):
        (tmp_path / "cpu" / "writer.py").write_text(f"VALUE = {value}")
        assert run_python("-c", "import kernel; print(kernel.value())", cwd=tmp_path) == (0, f"{value}\n")
    assert len(list(tmp_path.glob("__pycache__/*.nbc"))) == 1


def test_a_numba_whose_private_names_have_moved_still_compiles(monkeypatch):
    monkeypatch.delattr("numba.core.caching.IndexDataCacheFile")
    assert jit.compiled(lambda items: len(items))((0, 0)) == 2


def test_disabling_the_compiler_is_named_as_the_cause(monkeypatch):
    monkeypatch.setattr("numba.config.DISABLE_JIT", True)
    with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT"):
        jit.compiled(len)((0, 0))
