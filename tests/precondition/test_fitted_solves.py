"""What the fitted H² matrix gains in whole solves, on meshes of every kind. The counts are of all products."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.spatial import Delaunay

import petsc_h2
from petsc_h2.model.tuning import Tuning
from petsc_h2.petsc.pc import state_inside
from petsc_h2.precondition.learned import LearnedHessian
from petsc_h2_apps.common.regularizers import h1
from petsc_h2_apps.common.spaces import Simplices
from support import WORLD, Counted, aij, grid_laplacian, grid_points, mine, shell, whole

pytestmark = pytest.mark.mpi


def solved(matrix, pmat, points, pc="h2", units=1.0):
    """The products and the solution, in the given `units`, and the KSP."""
    n = len(matrix)
    units, truth = units * np.ones(n), np.random.default_rng(1).standard_normal(n)
    operator, ksp = Counted(units[:, None] * matrix * units), PETSc.KSP().create()
    ksp.setOperators(shell(operator, points), aij(sp.diags_array(units) @ pmat @ sp.diags_array(units)))
    ksp.setType("cg")
    ksp.setNormType(ksp.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=1e-9, atol=0.0, max_it=3000)
    ksp.pc.setType(pc)
    x, b = ksp.getOperators()[0].createVecs()
    b.array[:] = (units * (matrix @ truth))[mine(n)]
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    assert np.linalg.norm(units * (matrix @ (units * whole(x.array_r) - truth))) < 1e-8 * b.norm()
    return operator.products, units * whole(x.array_r), ksp


def on_grid(side=28, dim=2, weight=1e-7):
    """Source inversion for a screened Poisson equation: the Hessian, the regularization, and the points."""
    laplacian, identity = grid_laplacian(side, dim), sp.eye_array(side**dim)
    forward, pmat = np.linalg.inv((10 * laplacian + identity).toarray()), weight * (laplacian + 0.01 * identity)
    return forward @ forward + pmat, pmat, grid_points(side, dim)


def on_mesh(grading):
    """The same by finite elements, on jittered points."""
    points = grid_points(28)
    points += np.random.default_rng(0).uniform(-0.35, 0.35, points.shape) / 28 * ((points > 0) & (points < 1))
    points = np.sinh(grading * (2 * points - 1)) / np.sinh(grading)
    mesh = Simplices.of(points, Delaunay(points).simplices)
    mass = sp.diags_array(mesh.lumped_mass)
    stiffness = h1(mesh, 1.0).hessian(np.zeros(len(points)))
    forward, pmat = np.linalg.solve((stiffness + 9 * mass).toarray(), mass.toarray()), stiffness
    return forward.T @ mass @ forward + 1e-11 * pmat, 1e-11 * pmat, points


def with_two_fields():
    matrix, pmat, points = on_grid(20)
    other = on_grid(20, weight=1e-5)
    interlaced = np.arange(800).reshape(2, -1).T.ravel()
    matrix, pmat = (
        sp.block_diag([sp.csr_array(first), sp.csr_array(1e6 * second)], format="csr")[interlaced][:, interlaced]
        for first, second in ((matrix, other[0]), (pmat, other[1]))
    )
    return matrix.toarray(), pmat, np.repeat(points, 2, axis=0)


def shuffled_with_no_points():
    (matrix, pmat, _), order = on_grid(), np.random.default_rng(0).permutation(28**2)
    return matrix[order][:, order], sp.csr_array(pmat)[order][:, order], None


PROBLEMS = {
    "line": lambda: on_grid(600, 1),
    "square": on_grid,
    "cube": lambda: on_grid(10, 3),
    "unstructured": lambda: on_mesh(0.01),
    "graded": lambda: on_mesh(1.5),
    "two fields": with_two_fields,
    "no coordinates": shuffled_with_no_points,
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_the_gain_comes_from_the_splines(name, monkeypatch):
    problem = PROBLEMS[name]()
    ours = solved(*problem)[0]
    monkeypatch.setattr(LearnedHessian, "tuning", Tuning(splines=False))
    assert 1.5 * ours < solved(*problem)[0]


def test_the_fitted_model_gains_in_space_and_time():
    problem = on_grid(5, 4)
    assert 1.2 * solved(*problem)[0] < solved(*problem, pc="none")[0]


def test_an_unstructured_mesh_needs_the_scales(monkeypatch):
    ours = solved(*on_mesh(0.01))[0]
    monkeypatch.setattr(LearnedHessian, "tuning", Tuning(scales=False))
    assert 1.2 * ours < solved(*on_mesh(0.01))[0]


@pytest.mark.parametrize("units", [1e-60, 1e60, np.exp(2 * np.random.default_rng(0).standard_normal(28**2))], ids=type)
def test_units_change_neither_the_count_nor_the_answer(units):
    (count, answer, _), (usual, expected, _) = solved(*on_grid(), units=units), solved(*on_grid())
    assert abs(count - usual) <= 0.15 * usual
    assert np.linalg.norm(answer - expected) < 1e-2 * np.linalg.norm(expected)


@pytest.mark.parametrize("mass", [0, 1])
def test_units_may_jump_between_regions(mass):
    matrix, pmat, points = on_grid()
    pmat, matrix = (each + 1e-7 * mass * sp.eye_array(28**2) for each in (pmat, matrix))
    units = np.where(points[:, 0] < 0.5, 1, 1e4)
    assert solved(matrix, pmat, points, units=units)[0] <= 1.3 * solved(matrix, pmat, points)[0]


@pytest.mark.parametrize("seen", [0.5, 0.9])
def test_a_diagonal_misfit_is_found_exactly(seen):
    pmat, mask = 1e-4 * grid_laplacian(28), np.random.default_rng(0).random(28**2) < seen
    assert solved(np.diag(1.0 * mask) + pmat, pmat, grid_points(28))[0] <= 6


@pytest.mark.parametrize("entry", [0.0, 1e-7])
def test_dirichlet_rows_need_not_be_in_pmat(entry):
    matrix, pmat, points = on_grid()
    edge = sp.diags_array(1.0 * (points == 0).any(axis=1))
    inner = sp.eye_array(28**2) - edge
    matrix, pmat = inner @ matrix @ inner + edge, inner @ pmat @ inner
    assert solved(matrix, pmat + entry * edge, points)[0] <= 1.2 * solved(matrix, pmat + edge, points)[0] + 4


@pytest.mark.parametrize("thickness", [1e-2, 1e-5])
@pytest.mark.slow
def test_a_thin_slab_takes_little_more_memory_than_a_cube(thickness):
    matrix, pmat, points = on_grid(12, 3)
    slab, cube = (
        state_inside(solved(matrix, pmat, each)[2].pc).describe() for each in (points * [1, 1, thickness], points)
    )
    slab, cube = (float(re.search(r"factor memory: (\S+)", "\n".join(lines))[1]) for lines in (slab, cube))
    assert slab < 3 * cube


@pytest.mark.parametrize(("reach", "weight", "seen"), [(2, 1e-6, 0.5), (2, 1e-6, 0.1), (30, 1e-9, 0.5)])
def test_data_with_gaps_cost_no_more_than_pmat_alone(reach, weight, seen):
    laplacian, identity = grid_laplacian(32), sp.eye_array(32**2)
    rows = np.linalg.inv((reach * laplacian + identity).toarray())[np.random.default_rng(0).random(32**2) < seen]
    pmat = weight * (laplacian + identity)
    problem = rows.T @ rows + pmat, pmat, grid_points(32)
    assert solved(*problem)[0] <= 1.1 * solved(*problem, "redundant")[0] + 20


def test_the_matrix_as_used_is_a_preconditioner_and_costs_no_product():
    matrix, pmat, points = on_grid()
    ksp = solved(matrix, pmat, points)[2]
    used, n = petsc_h2.get_matrix(ksp.pc, as_used=True), len(matrix)
    assert used.report.products == 0
    dense = np.concatenate(WORLD.allgather(used @ np.eye(n)[mine(n)]))
    assert 10 * np.linalg.cond(np.linalg.solve(dense, matrix)) < np.linalg.cond(matrix)


def test_an_indefinite_pmat_only_costs_products():
    matrix, pmat, points = on_grid()
    assert solved(matrix, pmat - 1e-4 * sp.eye_array(28**2), points)[0] < solved(matrix, pmat, points, "none")[0]


def test_the_view_shows_the_grids_and_the_ranks(capfd):
    solved(*on_grid())[2].view()
    shown = capfd.readouterr().out
    assert ("splines on 5 grids" in shown and "from the top: none" not in shown) == (WORLD.rank == 0)
