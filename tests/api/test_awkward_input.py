"""Ordinary awkward input just works, and a size that cannot fit does not start."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

import petsc_h2
from petsc_h2.parallel import memory
from support import (
    WORLD,
    Counted,
    aij,
    cloud,
    compress,
    covariance,
    dense,
    entries,
    graph_laplacian,
    mine,
    relative_error,
    run_python,
    shell,
    whole,
)

POINTS = cloud(307)
MATRIX = covariance(POINTS) + np.eye(307)


def check(h, matrix):
    """From the build to the variance."""
    inverse = np.linalg.inv(matrix)
    assert h.report.converged
    assert relative_error(entries(h) / matrix.max(), matrix / matrix.max()) <= 1e-6
    assert relative_error(dense(h.factor().solve, len(matrix)) * matrix.max(), inverse * matrix.max()) < 1e-3
    assert np.allclose(whole(petsc_h2.Laplace(0.0, h).variance()), np.diag(inverse), rtol=1e-3, atol=0)


def solve(amat, pmat, b, options, rtol, kind="cg"):
    if rtol:
        options["pc_h2_rtol"] = rtol
    ksp = PETSc.KSP().create()
    ksp.setOperators(amat, pmat)
    ksp.setType(kind)
    ksp.setTolerances(1e-10, 1e-300, max_it=100)
    ksp.getPC().setType("h2")
    x, rhs = amat.createVecs()
    rhs.array[:] = b[mine(len(b))]
    ksp.solve(rhs, x)
    assert ksp.getConvergedReason() > 0
    return whole(x.array)


GEOMETRIES = {
    "one": POINTS[:1],
    "two": POINTS[:2],
    "under a leaf": POINTS[:13],
    "prime": POINTS,
    "each three times": np.repeat(POINTS[:70], 3, axis=0),
    "all the same": np.ones((150, 2)),
    "collinear": POINTS[:, :1] * [1, 2, 3],
    "millions of metres": 1e3 * POINTS + [5e5, 6.2e6],
}
POLICIES = pytest.mark.parametrize("rtol", [None, 1e-6], ids=["adaptive", "tolerance"])


@pytest.mark.mpi
@pytest.mark.parametrize("admissibility", ["auto", "strong"])
@pytest.mark.parametrize("name", GEOMETRIES)
def test_geometries(name, admissibility):
    points = GEOMETRIES[name]
    matrix = covariance(points, np.ptp(points, axis=0).max() / 3 or 1) + np.eye(len(points))
    check(compress(matrix, points, rtol=1e-6, admissibility=admissibility, leafsize=16), matrix)


@pytest.mark.mpi
@POLICIES
@pytest.mark.parametrize("name", ["one", "under a leaf", "all the same"])
def test_geometries_in_the_pc(options, name, rtol):
    points = GEOMETRIES[name]
    matrix, b = covariance(points) + np.eye(len(points)), cloud(len(points), 1)[:, 0]
    assert np.allclose(matrix @ solve(shell(Counted(matrix), points), None, b, options, rtol), b)


@pytest.mark.mpi
@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_scales(options, scale):
    check(compress(scale * MATRIX, POINTS, rtol=1e-6), scale * MATRIX)
    pmat = aij(scale * (graph_laplacian(POINTS) + sp.eye_array(307)) / 10)
    for rtol in (None, 1e-2):
        x = solve(shell(Counted(scale * MATRIX), POINTS), pmat, POINTS[:, 0], options, rtol)
        assert np.allclose(scale * MATRIX @ x, POINTS[:, 0], atol=1e-6)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        read_only,
        *(lambda a, kind=kind: a.astype(kind) for kind in ("i4", "f4", ">f8")),
    ],
    ids=["lists", "Fortran", "read-only", "integers", "float32", "big-endian"],
)
def test_forms_of_arrays(form):
    matrix, points, x = np.rint(100 * MATRIX), np.rint(1e4 * POINTS), np.rint(9 * cloud(307, 3))
    h = petsc_h2.compress(form(matrix), form(points), rtol=1e-6)
    check(h, matrix)
    for call in (h.__matmul__, h.factor().solve, h.factor().sqrt, petsc_h2.Laplace(form(x[:, 0]), h).log_density):
        assert np.allclose(call(form(x)), call(x))
        assert np.allclose(call(form(x[:, 1])), call(x[:, 1].copy()))
    assert np.allclose(entries(h.update(form(x))), entries(h) + x @ x.T)


@pytest.mark.mpi
@POLICIES
@pytest.mark.parametrize("cleared", ["rows", "rows and columns"])
def test_dirichlet_rows(options, rtol, cleared):
    free = 1.0 * (POINTS[:, 0] > 0.1)
    columns = free if "columns" in cleared else np.ones(307)
    sparse = 1e-2 * (graph_laplacian(POINTS) + sp.eye_array(307)).toarray()
    matrix, pmat = (free[:, None] * each * columns + np.diag(1 - free) for each in (MATRIX @ MATRIX + sparse, sparse))
    for b, kind in ((free * POINTS[:, 1], "cg"), (POINTS[:, 1], "gmres")):
        x = solve(shell(Counted(matrix), POINTS), aij(pmat), b, options, rtol, kind)
        assert np.allclose(x, np.linalg.solve(matrix, b), atol=1e-6)


@pytest.mark.mpi
@POLICIES
@pytest.mark.parametrize("weight", [1.0, 0.0], ids=["Neumann", "zero"])
def test_a_singular_regularization(options, rtol, weight):
    sparse = weight * graph_laplacian(POINTS)
    x = solve(shell(Counted(MATRIX + sparse), POINTS), aij(sparse), POINTS[:, 0], options, rtol)
    assert np.allclose((MATRIX + sparse) @ x, POINTS[:, 0])
    posterior = petsc_h2.Laplace.from_operator(0.0, Counted(MATRIX), sparse[mine(307)], POINTS[mine(307)], comm=WORLD)
    assert np.allclose(whole(posterior.variance()), np.diag(np.linalg.inv(MATRIX + sparse)), rtol=0.05)


@pytest.mark.mpi
def test_a_size_that_cannot_fit_is_refused_before_any_product(monkeypatch):
    if WORLD.rank == WORLD.size - 1:
        monkeypatch.setattr(memory, "_free_on_machine", lambda: 1e5)
    with pytest.raises(MemoryError, match="MB are free; use more machines"):
        petsc_h2.compress(operator := Counted(MATRIX), POINTS[mine(307)], comm=WORLD)
    assert operator.products == 0


def test_a_low_rank_fit_gives_way_if_its_h2_form_would_not_fit(monkeypatch):
    points = np.linspace(0, 1, 1024)
    waves = np.cos(np.pi * np.outer(points, np.arange(90))) / np.arange(1, 91)
    exact = waves @ waves.T
    assert petsc_h2.compress(exact, points, rtol=1e-9).report.method == "lowrank"
    monkeypatch.setattr(memory, "_free_on_machine", lambda: 8 * 1024 * 1300)
    matrix = petsc_h2.compress(exact, points, rtol=1e-9)
    assert matrix.report.method == "sketch"
    assert np.linalg.norm(matrix @ np.eye(1024) - exact, 2) < 1e-9 * np.linalg.norm(exact, 2)


INCOMPRESSIBLE = """
import resource, numpy as np, petsc_h2
petsc_h2.compress(np.eye(300) + 1, np.arange(300), method="sketch")
n = 20000
order = np.random.default_rng(0).permutation(n)
partner = np.empty(n, int)
partner[order] = order[::-1]
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 400 * 10**6, resource.RLIM_INFINITY))
print(petsc_h2.compress(lambda x: x[partner], np.arange(n), monitor=True).report)
"""


@pytest.mark.slow
def test_an_incompressible_operator_stops_before_memory_runs_out():
    status, output = run_python("-c", INCOMPRESSIBLE)
    assert status == 0, output
    assert "converged=False" in output
    assert re.search(r"more than \d+ samples would not fit in the \d+ MB", output)


def test_the_monitor_forecasts_products_and_memory(capsys):
    points = cloud(3000)
    h = compress(covariance(points, 0.1), points, rtol=1e-3, monitor=True)
    forecasts = re.findall(r"forecast: about (\d+) products in all, and (\d+) MB", capsys.readouterr().out)
    assert len(forecasts) >= 2
    assert int(forecasts[-1][0]) == pytest.approx(h.report.products, rel=0.25)
    assert int(forecasts[-1][1]) > 16e-6 * 3000 * h.report.products
