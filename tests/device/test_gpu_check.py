"""scripts/gpu_check.py and the device tests, on a machine that has nothing but what they need."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BARE = "import sys; sys.modules.update(dict.fromkeys(['petsc4py', 'mpi4py', 'hypothesis', 'matplotlib', 'pymetis']))"


def run_bare(code, folder):
    command = [sys.executable, "-c", f"{BARE}\n{code}"]
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": "", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300)


@pytest.fixture
def gpu_check(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    import gpu_check

    return gpu_check


def test_with_no_device_it_says_so_and_fails(tmp_path):
    code = f"sys.path.insert(0, {str(ROOT / 'scripts')!r}); import gpu_check; sys.exit(gpu_check.main([]))"
    result = run_bare(code, tmp_path)
    assert result.returncode == 2
    assert "Nothing was checked" in result.stderr
    assert "CuPy" in result.stderr
    assert not list(tmp_path.iterdir())


def test_the_device_tests_need_no_petsc_and_say_where_they_ran(counts):
    result = run_bare("import pytest; sys.exit(pytest.main(['-p', 'no:cacheprovider', '-k', 'packed_form']))", ROOT)
    assert result.returncode == 0, result.stdout
    assert "1 passed" in result.stdout
    assert "NOT on a GPU" in result.stdout


@pytest.mark.slow
def test_it_goes_on_past_a_failure_and_writes_what_it_found(counts, gpu_check, monkeypatch, tmp_path, capsys):
    def broken(side):
        yield "wrong", 2.0, 1.0
        raise MemoryError("no room")

    monkeypatch.setattr(gpu_check.agreement, "CHECKS", (broken, gpu_check.agreement.variance))
    monkeypatch.setattr(gpu_check.speed, "_ROUNDS", 1)
    path = tmp_path / "out"
    assert gpu_check.main(["--sides", "16", "--check-side", "16", "--output", str(path)]) == 1
    results = json.loads(path.read_text())
    assert results["failures"] == ["broken, wrong", "broken: MemoryError('no room')"]
    passed = {check["name"]: check["passed"] for check in results["checks"]}
    assert (passed["broken, wrong"], passed["variance, of every unknown"]) == (False, True)
    assert all(passed[f"256 unknowns, {name}"] for name in ("H @ x", "H @ X", "F.solve", "variance", "Newton solve"))
    (timings,) = results["timings"].values()
    assert {"build", "H @ x", "recompress", "factor", "F.solve", "variance", "Newton solve"} <= set(timings)
    for name in ("build", "Newton solve"):
        assert timings[name]["gpu"]["products"] == pytest.approx(timings[name]["cpu"]["products"], rel=0.1)
    assert "| 256 | F.solve |" in capsys.readouterr().out


def test_the_timed_results_are_checked(gpu_check, monkeypatch):
    monkeypatch.setattr(gpu_check.speed, "_ROUNDS", 0)
    monkeypatch.setattr("petsc_h2.Factor.solve", lambda self, b: b)
    monkeypatch.setattr("petsc_h2.H2Matrix.recompress", lambda self, rtol: 0.5 * self)
    timings = gpu_check.speed.matrix("cpu", 16, 0.1)
    failed = [name for name, figures in timings if figures.get("miss", 0) > figures.get("bound", 0)]
    assert failed == ["recompress", "F.solve", "F.solve with a Laplacian"]
