"""What an install may lack. `ci/environments` runs the real installs, which take too long for here."""

import importlib
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

import petsc_h2
from support import WORLD, command, messages, mine, run_python

ROOT = Path(__file__).parents[2]
IS_COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"

BARE = """
import os, sys
os.environ.pop("NUMBA_CACHE_DIR", None)
os.environ.update(HOME=os.path.abspath("home"), XDG_CACHE_HOME=os.path.abspath("home/.cache"))
sys.modules.update(dict.fromkeys(["arviz", "cupy", "matplotlib", "mfem", "petsc4py"]))  # their imports now fail

import numpy as np, scipy.sparse as sp, petsc_h2
from petsc_h2.bayes.chains import Chains
assert petsc_h2.__file__.startswith(os.getcwd())

points = np.linspace(0, 1, 300)
A = np.exp(-abs(points[:, None] - points))
H = petsc_h2.compress(lambda X: A @ X, points, rtol=1e-8)
x = (H + sp.eye_array(300)).factor().solve(np.ones(300))
assert abs(A @ x + x - 1).max() < 1e-3

for call in (H.plot, lambda: petsc_h2.compress(A, points, device="gpu"), lambda: Chains.to_arviz(None)):
    try:
        call()
    except (ImportError, RuntimeError) as error:
        print(error)
"""

BESIDE_ANOTHER_METIS = """
import ctypes, sys
ctypes.CDLL(sys.argv[1], ctypes.RTLD_GLOBAL)
import numpy as np, pymetis
from petsc_h2.tree.metis import metis_halves
np.save("halves", [metis_halves(*list(np.load("graph.npz").values())[:count]) for count in (2, 4)])
"""


def sources(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def copy(name, folder):
    shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    return folder / name


@pytest.mark.slow
def test_with_no_optional_package_and_nowhere_to_write(tmp_path):
    # Root ignores permissions, but cannot make a folder where a file is.
    for package in list(copy("petsc_h2", tmp_path).rglob("__init__.py")):
        (package.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    before = sources(tmp_path)
    status, output = run_python("-c", BARE, cwd=tmp_path, timeout=300)
    assert status == 0, output
    for line, remedy in zip(output.splitlines(), ("matplotlib", "[gpu]", "[bayes]"), strict=True):
        assert "pip install" in line
        assert remedy in line
    assert sources(tmp_path) == before


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a symbol is bound to its library")
def test_another_metis_in_the_process_is_never_called(tmp_path):
    """As in a C program, which has loaded PETSc's. This one ends the process, from the entry or from within."""
    names = "METIS_PartGraphRecursive", "libmetis__SetupCtrl"
    (tmp_path / "other.c").write_text("#include <stdlib.h>\n" + "".join(f"int {n}() {{ exit(3); }}\n" for n in names))
    compiler = Path(sys.prefix) / "bin" / "gcc"
    subprocess.run([compiler, "-shared", "-fPIC", "other.c", "-o", "other.so"], cwd=tmp_path, check=True, timeout=60)
    # On a path, the best cut is one edge, with half of the weight on each side.
    path, sizes = (
        sp.diags_array([1, 1], offsets=[-1, 1], shape=(60, 60), dtype=int).tocsr(),
        np.repeat([2, 1], [20, 40]),
    )
    np.savez(tmp_path / "graph.npz", path.indptr, path.indices, sizes, path.data)
    status, output = run_python("-c", BESIDE_ANOTHER_METIS, tmp_path / "other.so", cwd=tmp_path)
    assert status == 0, output
    assert [np.flatnonzero(np.diff(each)).tolist() for each in np.load(tmp_path / "halves.npy")] == [[29], [19]]


def command_without(package, words, folder):
    """Run the command as if the package were not installed, in the processes that it starts too."""
    (folder / "sitecustomize.py").write_text(f"import sys; sys.modules[{package!r}] = None")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
        return command(words, folder)


@pytest.mark.parametrize(
    ("missing", "words", "remedy"),
    [
        ("petsc4py", "--small", "install it for your PETSc"),
        ("matplotlib", "--small", "pip install matplotlib"),
        ("mfem", "maxwell --small", "pip install mfem"),
        ("mfem", "--mesh a.mesh", "pip install mfem"),
    ],
)
def test_the_command_names_a_missing_package(tmp_path, missing, words, remedy):
    (tmp_path / "a.mesh").write_text("MFEM INLINE mesh v1.0\ntype = quad\nnx = 8\nny = 8\nsx = 1\nsy = 1\n")
    status, output = command_without(missing, words, tmp_path)
    assert status != 0
    assert remedy in output
    assert "Traceback" not in output


def test_the_main_job_needs_no_mfem(tmp_path):
    status, output = command_without("mfem", "--side 8 --observations 50 --no-baselines", tmp_path)
    assert status == 0, output


@pytest.mark.parametrize("platform", ["linux", "darwin"])
def test_the_environment_is_built_where_pymfem_has_no_wheel(tmp_path, monkeypatch, capsys, platform):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    script, installed = importlib.import_module("make_environment"), []

    def run(*words):
        if "mfem" in words:
            raise subprocess.CalledProcessError(1, words)
        script.PREFIX.mkdir(exist_ok=True)
        installed.extend(words)

    for name, value in {"run": run, "PREFIX": tmp_path / "env", "STAMP": tmp_path / "env" / "stamp"}.items():
        monkeypatch.setattr(script, name, value)
    monkeypatch.setattr(script, "install_with_rattler", installed.extend)
    monkeypatch.setattr(script, "sys", SimpleNamespace(platform=platform, argv=["", "--report"], stderr=sys.stderr))
    script.main()
    assert {"petsc4py", "scikit-fem", "--editable"} <= set(installed)
    assert ("cuda-nvrtc" in installed) == (platform == "linux")
    assert script.up_to_date()
    assert "no wheel of PyMFEM" in capsys.readouterr().err


def test_the_release_has_one_version():
    version = petsc_h2.__version__
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\n## {version}\n" in (ROOT / "CHANGELOG.md").read_text()


def test_the_wheel_holds_the_two_packages_and_nothing_else(tmp_path):
    expected = {f"petsc_h2/{name}" for name in sources(copy("petsc_h2", tmp_path))}
    expected |= {f"petsc_h2_apps/{name}" for name in sources(copy("apps", tmp_path))}
    for name in ("tests", "scripts"):
        copy(name, tmp_path)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    build = [sys.executable, "-c", "from setuptools.build_meta import build_wheel; build_wheel('dist')"]
    subprocess.run(build, cwd=tmp_path, check=True, timeout=120)
    (wheel,) = tmp_path.glob("dist/*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert {name for name in names if ".dist-info/" not in name} == expected
    assert any(name.endswith("/LICENSE") for name in names)


@pytest.mark.mpi
@pytest.mark.parametrize("fault", ["complex"] if IS_COMPLEX else ["complex", "old"])
def test_an_unsupported_petsc_is_refused_at_every_entry(monkeypatch, fault):
    """A real PETSc of a supported release only pretends."""
    points = np.arange(40.0)[mine(40)]
    matrix = petsc_h2.compress(lambda x: 2 * x, points, comm=WORLD)
    size = (len(points), 40)
    mat = PETSc.Mat().createAIJ((size, size), nnz=1)
    mat.assemble()
    mat.shift(2 + 1j if IS_COMPLEX else 2)
    if fault == "old":
        monkeypatch.setattr(PETSc, "Sys", type("Sys", (PETSc.Sys,), {"getVersion": lambda: (3, 17, 4)}))
    elif not IS_COMPLEX:
        monkeypatch.setattr(PETSc, "ScalarType", np.complex128)

    def solve():
        ksp = PETSc.KSP().create()
        ksp.setOperators(mat)
        ksp.getPC().setType("h2")
        ksp.solve(*mat.createVecs())

    def multiply():
        ours = PETSc.Mat().createPython((size, size), petsc_h2.Mat())
        ours.compose("h2_operator", mat)
        ours.setUp()
        ours.mult(*mat.createVecs())

    for call in (
        solve,
        multiply,
        lambda: petsc_h2.create_mat(matrix),
        lambda: petsc_h2.create_mat(mat, points),
        lambda: petsc_h2.compress(mat, points),
        lambda: petsc_h2.set_coordinates(mat, points),
        lambda: petsc_h2.posterior(PETSc.TAO().create()),
    ):
        with pytest.raises((TypeError, RuntimeError)) as caught:
            call()
        assert {"complex": "use a real build", "old": "PETSc 3.17.4, but"}[fault] in messages(caught.value)
