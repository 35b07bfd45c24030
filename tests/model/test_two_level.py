"""The inverse that has no factor of the fine mesh, against dense algebra, and its products against the factor's."""

import numpy as np
import pytest
import scipy.sparse as sp
from meshes import POINTS, Mesh

import petsc_h2
from petsc_h2.factor.pivots import NotPositiveDefinite
from petsc_h2.krylov.chebyshev import Chebyshev
from petsc_h2.model import coarse, inverter
from petsc_h2.model.coarse import CoarseSpace, Parts
from petsc_h2.model.root import TwoLevelRoot
from petsc_h2.model.tuning import Tuning
from petsc_h2.model.two_level import TwoLevel
from petsc_h2.precondition import room
from petsc_h2.precondition.learned import LearnedHessian
from support import WORLD, Counted, covariance, graph_laplacian, grid_laplacian, grid_points, mine, whole

pytestmark = pytest.mark.mpi


@pytest.fixture(autouse=True)
def coarser(monkeypatch):
    """So few points would otherwise keep their finest grid."""
    monkeypatch.setattr(coarse, "_WIDTH", 25)


@pytest.mark.parametrize("steps", [1, 2, 5, 17])
def test_chebyshevs_error_is_his_polynomial(steps):
    values, iteration = np.linspace(0.1, 2, 30)[:, None], Chebyshev.between(0.1, 2)
    mapped = (1.05 - values) / 0.95

    def add_step(u, out):
        out += mapped * u

    polynomial = np.polynomial.Chebyshev.basis(steps)
    assert np.allclose(1 - iteration.solve(values, add_step, steps), polynomial(mapped) / polynomial(1.05 / 0.95))


@pytest.mark.parametrize("name", POINTS)
def test_the_galerkin_matrix(name):
    mesh, rng = Mesh(POINTS[name]()), np.random.default_rng(0)
    splines, n = mesh.splines(), mesh.n
    space, root = CoarseSpace(splines, WORLD.size), sp.random_array((n, n), density=0.01, random_state=rng)
    weights = np.exp(np.sin(splines.sharing.numbers))
    diagonal, scales, sides = np.exp(rng.standard_normal((3, n)))
    atoms = mesh.dense(lambda x: splines.weighted(mesh.into(scales), weights * (splines.level_of >= space.level), x))
    basis = mesh.back(space.prolong(np.eye(space.size)))
    assert np.allclose(basis.sum(axis=1), 1)
    basis *= sides[:, None]
    expected = basis.T @ (0.5 * (root @ root.T).toarray() + np.diag(diagonal) + atoms) @ basis
    parts = Parts(mesh.term(root @ root.T), 0.5, mesh.into(diagonal), mesh.into(scales), weights)
    assert np.allclose(space.galerkin(parts, mesh.into(sides)), np.triu(expected))


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_points_in_line_share_their_sums(dim):
    rng = np.random.default_rng(dim)
    axes = [np.sort(rng.random(round(3000 ** (1 / dim)))) ** 2 for _ in range(dim)]  # a graded tensor mesh
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, dim)
    mesh = Mesh(np.repeat(points[points.sum(axis=1) < 0.6 * dim], 2, axis=0))  # two fields, in the active cells
    splines = mesh.splines()
    at_atoms, at_points = rng.standard_normal((splines.count, 2)), rng.standard_normal((len(mesh.points), 2))
    assert np.allclose(splines.values_at_points @ at_atoms, splines.values @ at_atoms)
    assert np.allclose(splines.sums_of_points @ at_points, splines.values.T @ at_points)
    assert WORLD.size > 1 or len(splines.values_at_points._factors) == dim


def test_scattered_points_keep_their_matrix():
    assert len(Mesh(GRADED).splines().values_at_points._factors) == 1


def rough(points):
    """As total variation gives: weak links across a sphere."""
    links = -sp.triu(grid_laplacian(9, 3), 1).tocoo()
    inside = np.linalg.norm(points - 0.5, axis=1) < 0.3
    links.data[inside[links.row] != inside[links.col]] *= 1e-3
    return sp.csr_array(sp.csgraph.laplacian(links + links.T))


CUBE, GRADED = grid_points(9, 3), np.random.default_rng(0).random((700, 3)) ** 3
SPARSE = {
    "Laplacian": (CUBE, lambda points: grid_laplacian(9, 3)),
    "fourth order": (CUBE, lambda points: grid_laplacian(9, 3) @ grid_laplacian(9, 3)),
    "rough": (CUBE, rough),
    "graded": (GRADED, graph_laplacian),
}


@pytest.mark.parametrize(("strength", "held"), [(0.0, 0.0), (1e-2, 0.3), (1.0, 0.0)])
@pytest.mark.parametrize("name", SPARSE)
def test_it_is_symmetric_and_near_the_inverse(name, strength, held):
    points, make = SPARSE[name]
    n, rng = len(points), np.random.default_rng(0)
    free, units = 1.0 * (rng.random(n) >= held), np.exp(rng.standard_normal(n))
    sides = sp.diags_array(free * units)
    mesh = Mesh(points, sparse := sides @ make(points) @ sides)
    splines, diagonal = mesh.splines(), 1e-4 * units**2
    parts, model = Parts(mesh.sparse, 1.0, mesh.into(diagonal)), sparse.toarray() + np.diag(diagonal)
    space = CoarseSpace(splines, WORLD.size)
    if strength:
        parts = parts._replace(
            scales=mesh.into(free * units), atoms=strength * 8.0 ** (splines.level_of + 1 - space.level)
        )
        model += mesh.dense(lambda x: splines.weighted(parts.scales, parts.atoms, x))
    inverse = TwoLevel(splines, space, parts, mesh.into(free / units))
    rows = np.ix_(free > 0, free > 0)
    found, root = mesh.dense(inverse.solve)[rows], np.linalg.cholesky(model[rows])
    assert np.allclose(found, found.T, rtol=0, atol=1e-7 * np.abs(found).max())
    spectrum = np.linalg.eigvalsh(root.T @ found @ root)
    # A region behind weak links has a mode that the splines miss. The solve's own CG removes so few.
    assert 0 < spectrum[0] < spectrum[-1] < 2
    assert spectrum[len(spectrum) // 50] > 0.1


@pytest.mark.parametrize("strength", [0.0, 1.0])
@pytest.mark.parametrize("name", SPARSE)
def test_the_root_is_one_map_and_near_the_models(name, strength):
    points, make = SPARSE[name]
    n, units = len(points), np.exp(np.random.default_rng(0).standard_normal(len(points)))
    mesh = Mesh(points, sparse := sp.diags_array(units) @ make(points) @ sp.diags_array(units))
    splines, diagonal = mesh.splines(), 1e-4 * units**2
    parts, model = Parts(mesh.sparse, 1.0, mesh.into(diagonal)), sparse.toarray() + np.diag(diagonal)
    space = CoarseSpace(splines, 1)
    if strength:
        parts = parts._replace(scales=mesh.into(units), atoms=strength * 8.0 ** (splines.level_of + 1 - space.level))
        model += mesh.dense(lambda x: splines.weighted(parts.scales, parts.atoms, x))
    root = TwoLevelRoot(splines, space, parts, mesh.into(1 / units))
    factor, transpose, inverse, colour = map(mesh.dense, (root.sqrt, root.sqrt_transpose, root.whiten, root.inv_sqrt))
    assert np.allclose(inverse @ factor, np.eye(n), atol=1e-6)
    assert np.allclose(transpose @ colour, np.eye(n), atol=1e-6)
    assert np.allclose(inverse.T, colour, rtol=0, atol=1e-7 * np.abs(colour).max())
    logdet, error = root.logdet
    assert abs(logdet - 2 * np.linalg.slogdet(factor)[1]) < 4 * error < n / 20
    spectrum = np.linalg.eigvalsh(inverse @ model @ colour)
    assert 0.3 < spectrum[n // 50] < spectrum[-1] < 3


def test_a_singular_regularization_is_grounded():
    mesh = Mesh(CUBE, laplacian := grid_laplacian(9, 3))
    splines, ones = mesh.splines(), np.ones(mesh.tree.local_size)
    inverse = TwoLevel(splines, CoarseSpace(splines, WORLD.size), Parts(mesh.sparse, 1.0, 0 * ones), ones)
    root = np.linalg.cholesky(laplacian.toarray() + 1e-9 * np.eye(729))
    spectrum = np.linalg.eigvalsh(root.T @ mesh.dense(inverse.solve) @ root)
    assert 0.1 < spectrum[0] < spectrum[-2] < 2  # the last is that of the constant


def test_an_indefinite_model_is_refused():
    mesh = Mesh(CUBE, grid_laplacian(9, 3) - 2 * sp.eye_array(729))
    splines, ones = mesh.splines(), np.ones(mesh.tree.local_size)
    with pytest.raises(NotPositiveDefinite):
        TwoLevel(splines, CoarseSpace(splines, WORLD.size), Parts(mesh.sparse, 1.0, 0 * ones), ones)


@pytest.mark.parametrize("held", [0.0, 0.3])
def test_solves_take_about_the_products_of_the_exact_factor(monkeypatch, held):
    n, rng, spent = len(CUBE), np.random.default_rng(0), []
    blur, prior, rows = covariance(CUBE, 0.3), sp.csr_array(grid_laplacian(9, 3) + sp.eye_array(n) / 81), mine(n)
    matrix, free = blur @ blur + prior, rng.random(n) >= held
    right = free * rng.standard_normal((2, n))
    for work in (np.inf, 0.0):
        monkeypatch.setattr(LearnedHessian, "tuning", Tuning(front_work=work))
        solver, operator = petsc_h2.HessianSolver(CUBE[rows], comm=WORLD), Counted(matrix)
        for b in right:
            x = whole(solver.solve(operator, b[rows], prior[rows], rtol=1e-8, free=free[rows]))
            assert np.linalg.norm(free * (matrix @ x - b)) < 1e-8 * np.linalg.norm(b)
        assert ("two-level" in solver._space.preconditioner.learned.describe()[-2]) == (not work)
        spent.append(operator.products)
    assert spent[1] < 1.5 * spent[0]


@pytest.mark.parametrize(
    ("side", "dim", "free", "exact"), [(160, 2, 1e10, True), (30, 3, 1e10, False), (160, 2, 5e7, False)]
)
def test_the_choice_of_the_exact_factor(monkeypatch, side, dim, free, exact):
    monkeypatch.setattr(inverter, "free_bytes", lambda communicator, backend: free / communicator.size)
    known = Mesh(grid_points(side, dim), grid_laplacian(side, dim), 64).known()
    choice = inverter.Inverter(known, Tuning())
    choice.splines(known)
    assert known.sparse.separator == side ** (dim - 1)
    assert choice.is_cheap(known, has_atoms=True) == exact


def test_memory_that_is_short_is_planned_before_any_product(monkeypatch):
    n, rows, root = len(CUBE), mine(len(CUBE)), np.random.default_rng(0).standard_normal((len(CUBE), 2 * len(CUBE)))
    matrix = root @ root.T  # no model fits it, so the solve is long
    each, operator = 8 * -(-n // WORLD.size), Counted(matrix)
    monkeypatch.setattr(room, "free_bytes", lambda communicator, backend: 500 * each)
    with pytest.raises(MemoryError, match=r"at least \d+ MB, but only \d+ MB are free"):
        petsc_h2.HessianSolver(CUBE[rows], comm=WORLD).solve(operator, np.ones(n)[rows])
    assert not operator.products
    monkeypatch.setattr(room, "free_bytes", lambda communicator, backend: 800 * each)
    solver = petsc_h2.HessianSolver(CUBE[rows], comm=WORLD)
    with pytest.warns(RuntimeWarning, match=r"keeps 4\d directions"):
        x = whole(solver.solve(operator, np.sin(np.arange(n))[rows], rtol=1e-12))
    assert np.allclose(matrix @ x, np.sin(np.arange(n)))
    assert len(solver._space.preconditioner.learned.memory) < 50 < operator.products


def test_a_slanted_line_has_the_splines_of_a_line():
    known = Mesh(np.linspace(0, 1, 300)[:, None] * [1, 2, -1, 3]).known()
    assert inverter.Inverter(known, Tuning()).splines(known).dim == 1


def test_twelve_fields_have_splines_of_their_own():
    mesh = Mesh(np.repeat(grid_points(5), 12, axis=0))
    splines = mesh.splines()
    smooth = mesh.dense(lambda x: splines.prolong(splines.restrict(x)))
    assert np.array_equal(smooth > 0, np.kron(np.ones((25, 25)), np.eye(12)))


def test_many_fields_on_few_points_have_few_splines():
    mesh = Mesh(np.repeat(grid_points(5, 3), 32, axis=0))
    assert WORLD.allreduce(mesh.splines().sharing.owned.sum()) < 6 * mesh.n


def test_with_fewer_leaves_than_ranks(monkeypatch):
    monkeypatch.setattr(LearnedHessian, "tuning", Tuning(front_work=0.0))
    points, rows = grid_points(3, 3), mine(27)
    prior = sp.csr_array(grid_laplacian(3, 3) + sp.eye_array(27) / 20)
    matrix, b = covariance(points, 0.2) + prior, np.sin(np.arange(27.0) ** 2)
    x = petsc_h2.HessianSolver(points[rows], comm=WORLD).solve(Counted(matrix), b[rows], prior[rows], rtol=1e-9)
    assert np.allclose(matrix @ whole(x), b)
