"""A C program that links only PETSc takes the PC from its command line."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

SOURCE = Path(__file__).parents[2] / "examples" / "deblur.c"
PREFIX = Path(sys.prefix)

pytestmark = [pytest.mark.mpiexec, pytest.mark.slow]


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    path = tmp_path_factory.mktemp("c") / "deblur"
    flags = [f"-I{PREFIX}/include", f"-L{PREFIX}/lib", f"-Wl,-rpath,{PREFIX}/lib", "-lpetsc", "-lm"]
    subprocess.run(
        [PREFIX / "bin" / "mpicc", "-O1", "-Wall", "-Werror", SOURCE, "-o", path, *flags], check=True, timeout=120
    )
    return path


def run(program, ranks, options):
    """The output of `-tao_view`, the count of products, and the solution."""
    options += " -tao_gatol 1e-6 -tao_grtol 0 -tao_view -solution_view ::ascii_symmodu"
    command = [PREFIX / "bin" / "mpiexec", "-n", str(ranks), program, *options.split()]
    env = dict(os.environ, MPIEXEC_TIMEOUT="200")  # mpiexec alone can end every rank
    job = subprocess.run(command, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=220)
    assert job.returncode == 0, job.stdout + job.stderr
    assert "no coordinates" not in job.stderr
    view, products, solution = re.split(r"^(\d+) products\n", job.stdout, flags=re.M)
    return view, int(products), np.array(re.findall(r"^\s*(\S+e[-+]\d+)$", solution, re.M), float)


def ours(prefix):
    return f"-python -{prefix}pc_type python -{prefix}pc_python_type petsc_h2.PC"


def gradient(x):
    i = np.arange(200)
    distance = abs(i - i[:, None])
    matrix = np.exp(-distance / 20) + 0.2 * (distance == 0) - 0.1 * (distance == 1)
    return matrix @ x + x**3 - 10 * np.sin(i / 15)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_program_that_does_nothing_for_the_pc(program, ranks):
    view, products, x = run(program, ranks, ours("tao_nls_") + " -plain")
    assert "Python: petsc_h2.PC" in view
    assert "not yet set up" not in view
    assert re.search(r"products spent in all: \d+", view)
    assert np.linalg.norm(gradient(x)) <= 2e-6
    assert products < run(program, 1, "")[1] / 2


def test_with_bounds_the_composed_tao_saves_products(program):
    options = ours("tao_bnk_") + " -bound 0.7"
    _, products, x = run(program, 2, options)
    assert 0 < np.sum(abs(x) == 0.7) < 200
    assert np.linalg.norm(np.clip(x - gradient(x), -0.7, 0.7) - x) <= 2e-6
    assert products < 0.8 * run(program, 1, options + " -plain")[1]


@pytest.mark.parametrize("bound", [np.inf, 0.7])
def test_the_optimizer_from_c(program, bound):
    options = "-python -tao_type python -tao_python_type petsc_h2.Tao" + f" -bound {bound}" * (bound < np.inf)
    view, _, x = run(program, 2, options)
    assert "Python: petsc_h2.Tao" in view
    assert np.linalg.norm(np.clip(x - gradient(x), -bound, bound) - x) <= 2e-6
