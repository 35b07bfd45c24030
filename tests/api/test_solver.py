"""`HessianSolver`, against dense algebra and against the PC."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import example, given
from hypothesis import strategies as st
from petsc4py import PETSc
from scipy.sparse.linalg import aslinearoperator, cg, splu

import petsc_h2
from own_loop import Problem
from petsc_h2.api.checks import resolve_communicator
from petsc_h2.api.probing import Probed
from petsc_h2.backend.cpu.backend import CPU
from support import COMM, WORLD, Counted, aij, grid_laplacian, mine, run_python, shell, whole

PROBLEM = Problem()
N, ROWS = PROBLEM.n, mine(PROBLEM.n)
MATRIX, PENALTY = PROBLEM.hessian()
B = PROBLEM.rhs()


@pytest.mark.mpi
def test_it_takes_the_products_of_the_pc_and_far_fewer_than_cg():
    ours = PROBLEM.products(PROBLEM.solver(), rtol=1e-8)
    operator, ksp = Counted(MATRIX), PETSc.KSP().create()
    ksp.setOperators(shell(operator, PROBLEM.points), aij(PENALTY))
    ksp.setType("stcg")
    ksp.setTolerances(rtol=1e-8)
    ksp.pc.setType("h2")
    x, b = ksp.getOperators()[0].createVecs()
    b.array[:] = B[ROWS]
    ksp.solve(b, x)
    assert abs(ours - operator.products) <= 1
    for inverse in (None, aslinearoperator(np.linalg.inv(PENALTY.toarray()))):
        assert cg(MATRIX, B, rtol=1e-8, maxiter=2 * ours, M=inverse)[1]


@pytest.mark.mpi
def test_later_hessians_gain_from_earlier_ones():
    solver = PROBLEM.solver()
    counts = [PROBLEM.products(solver, step) for step in range(3)]
    assert counts[-1] < 0.8 * PROBLEM.products(PROBLEM.solver(), 2)


@example(seed=569, n=2, negative=0.1, zero=0.3, radius=None, scale=1e100)
@given(
    seed=st.integers(0, 999),
    n=st.sampled_from([1, 2, 7, 40]),
    negative=st.sampled_from([0.0, 0.1, 0.5, 1.0]),
    zero=st.sampled_from([0.0, 0.3, 1.0]),
    radius=st.sampled_from([None, 1e-3, 1.0, 1e3]),
    scale=st.sampled_from([1e-200, 1.0, 1e100]),
)
def test_any_symmetric_hessian_gives_descent_within_the_radius(seed, n, negative, zero, radius, scale):
    rng, solver = np.random.default_rng(seed), petsc_h2.HessianSolver(max_products=200)
    for _ in range(3):
        values = (
            np.exp(2 * rng.standard_normal(n)) * np.where(rng.random(n) < negative, -1, 1) * (rng.random(n) >= zero)
        )
        vectors = np.linalg.qr(rng.standard_normal((n, n)))[0]
        matrix, b = (vectors * values) @ vectors.T, rng.standard_normal(n)
        penalty = sp.eye_array(n) if seed % 2 else None
        x = solver.solve(matrix, scale * b, penalty, radius=radius and scale * radius) / scale
        report, size = solver.report, np.linalg.norm(x)
        assert b @ x > 0
        assert size <= (1 + 1e-9) * (radius or np.inf)
        if radius and report.reason in ("the trust radius", "negative curvature"):
            assert size == pytest.approx(radius)
        if size < 1e6:  # else a null space has blown it up, and its residual is rounding
            assert report.residual == pytest.approx(np.linalg.norm(b - matrix @ x) / np.linalg.norm(b), 1e-3, 1e-7)
            assert report.converged == (report.residual <= 1e-6)
            if scale == 1:
                assert 0 < report.decrease == pytest.approx(b @ x - x @ matrix @ x / 2, 1e-4)
        if values.min() > 0 and radius is None:
            assert report.converged


@pytest.mark.mpi
def test_the_trust_radius_and_negative_curvature_on_all_ranks():
    solver, radius = PROBLEM.solver(), 0.3 * np.linalg.norm(np.linalg.solve(MATRIX, B))
    x = whole(solver.solve(Counted(MATRIX), B[ROWS], PENALTY[ROWS], radius=radius))
    assert (solver.report.reason, np.linalg.norm(x)) == ("the trust radius", pytest.approx(radius))
    x = whole(solver.solve(Counted(MATRIX - 0.01 * np.eye(N)), B[ROWS], PENALTY[ROWS]))
    assert (solver.report.reason, solver.report.converged) == ("negative curvature", False)
    assert B @ x > 0


@pytest.mark.mpi
def test_free_rows():
    solver = PROBLEM.solver()
    for edge in (0.3, 0.4):
        free = PROBLEM.points[:, 1] > edge
        PROBLEM.products(solver, free=free[ROWS])
        assert not whole(solver.solve(Counted(MATRIX), B[ROWS], PENALTY[ROWS], rtol=0.1, free=free[ROWS]))[~free].any()


@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-12])
def test_single_precision_products_give_an_honest_report(rtol):
    solver, single = PROBLEM.solver(), MATRIX.astype(np.float32)
    for _ in range(3):  # the later solves take a step or two
        x = solver.solve(lambda v: single @ v.astype(np.float32), B, PENALTY, rtol=rtol)
        assert np.linalg.norm(single @ x - B) <= max(rtol, 3e-6) * np.linalg.norm(B)
        assert solver.report.reason == ("the tolerance" if rtol > 1e-7 else "the noise in the products")
        assert solver.report.products < 60


def test_wild_units_give_an_honest_report():
    units, solver = 10 ** np.random.default_rng(0).uniform(-5, 5, 70), petsc_h2.HessianSolver()
    matrix = units[:, None] * MATRIX[:70, :70] * units
    residual = np.linalg.norm(matrix @ solver.solve(matrix, B[:70], rtol=1e-10) - B[:70]) / np.linalg.norm(B[:70])
    assert solver.report.residual > residual / 10
    assert not solver.report.converged or residual < 1e-9


@pytest.mark.parametrize("kind", [sp.diags_array, np.diag])
def test_a_right_hand_side_outside_the_range_gives_a_modest_step(kind):
    solver = PROBLEM.solver()
    x = solver.solve(kind(1.0 * (np.arange(N) % 2)), B)
    assert B @ x > 0
    assert not solver.report.converged
    assert solver.report.residual < 10


@pytest.mark.parametrize("rtol", [1e-2, 1e-6])
def test_a_hessian_that_is_singular_to_rounding_is_never_solved(rtol):
    for seed in range(20):
        rng, solver = np.random.default_rng(seed), petsc_h2.HessianSolver()
        vectors = np.linalg.qr(rng.standard_normal((8, 8)))[0]
        solver.solve(vectors[:, 1:] @ vectors[:, 1:].T, vectors.sum(axis=1), rtol=rtol)
        assert not solver.report.converged
        assert solver.report.residual > rtol


@pytest.mark.parametrize(("symmetric", "entry"), [(True, 1.0), (True, 0.0), (False, 0.0)])
def test_dirichlet_rows_of_the_regularization_do_not_change_the_system(symmetric, entry):
    matrix, penalty, b = MATRIX.copy(), PENALTY.tolil(), np.append(entry, B[1:])
    matrix[0], penalty[0] = 0, 0
    if symmetric:
        matrix[:, 0] = 0
    matrix[0, 0], penalty[0, 0] = 2, 1
    x = PROBLEM.solver().solve(matrix, b, penalty.tocsr())
    assert np.linalg.norm(matrix @ x - b) <= 1e-6 * np.linalg.norm(b)


def test_neither_a_wrong_first_b_nor_a_sparse_hessian_spoils_the_solver():
    solver = petsc_h2.HessianSolver()
    with pytest.raises(ValueError, match="shape"):
        solver.solve(lambda v: MATRIX @ v, B[1:])
    PROBLEM.products(solver)
    solver.solve(PENALTY, B)
    assert PROBLEM.products(solver) <= 3


def test_a_slight_asymmetry_is_not_taken_for_noise():
    skew = 1e-9 * np.random.default_rng(0).standard_normal((N, N))
    solver, matrix = PROBLEM.solver(), MATRIX + skew - skew.T
    x = solver.solve(matrix, B, PENALTY, rtol=1e-11)
    assert np.linalg.norm(matrix @ x - B) <= 1e-11 * np.linalg.norm(B)


def test_a_function_of_single_vectors_is_tried_on_a_block_once():
    calls, solver, products = [], PROBLEM.solver(), 0
    for seed in range(3):
        solver.solve(
            lambda v: calls.append(v.ndim) or np.einsum("ij,j", MATRIX, v), PROBLEM.rhs(seed), PENALTY, rtol=0.01
        )
        products += solver.report.products
    assert (calls.count(2), calls.count(1) + 2) == (1, products)


@pytest.mark.mpi
def test_petsc_objects_and_no_points():
    solver, amat = petsc_h2.HessianSolver(comm=COMM), shell(Counted(MATRIX))
    b = amat.createVecRight()
    b.array[:] = B[ROWS]
    x = whole(solver.solve(amat, b, aij(PENALTY)).array_r)
    assert np.linalg.norm(MATRIX @ x - B) <= 1e-6 * np.linalg.norm(B)
    assert solver.report.products < 1.5 * PROBLEM.products(PROBLEM.solver())


def test_a_sparse_hessian_a_tolerance_a_budget_and_a_zero_gradient():
    solver, sparse = PROBLEM.solver(), sp.csr_array(grid_laplacian(20) + sp.eye_array(N))
    assert np.allclose(solver.solve(sparse, B), splu(sp.csc_array(sparse)).solve(B))
    assert solver.report.products == 2  # the step, and the check of its residual
    assert not solver.solve(MATRIX, 0 * B).any()
    assert (solver.report.products, solver.report.converged) == (0, True)
    solver = PROBLEM.solver(rtol=1e-6)
    assert PROBLEM.products(solver) > 100
    assert PROBLEM.products(solver, seed=1) < 12
    solver = PROBLEM.solver(max_products=5)
    assert B @ solver.solve(MATRIX, B, PENALTY) > 0
    assert (solver.report.products, solver.report.reason) == (5, "the budget")


@pytest.mark.mpi
def test_a_product_that_fails_on_one_rank_loses_nothing():
    solver, operator = PROBLEM.solver(), Counted(MATRIX)

    def failing(x):
        y = operator(x)
        return np.nan * y if operator.products == 15 and WORLD.rank == WORLD.size - 1 else y

    with pytest.raises(ValueError, match="NaN"):
        solver.solve(failing, B[ROWS], PENALTY[ROWS])
    assert PROBLEM.products(solver) <= PROBLEM.products(PROBLEM.solver()) - 10


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"b": np.ones(3)}, ValueError, "b has shape"),
        ({"b": B[ROWS, None]}, ValueError, "one vector"),
        ({"b": np.nan * B[ROWS]}, ValueError, "check the gradient"),
        ({"rtol": 1}, ValueError, "rtol is 1"),
        ({"radius": 0}, ValueError, "radius is 0"),
        ({"free": np.arange(3)}, ValueError, "Boolean"),
        ({"regularization": np.ones(3)}, ValueError, "in regularization.* shape"),
        ({"hessian": Counted(np.triu(MATRIX))}, ValueError, "not symmetric"),
    ],
)
def test_bad_input(change, error, words):
    with pytest.raises(error, match=words):
        PROBLEM.solver().solve(**{"hessian": Counted(MATRIX), "b": B[ROWS], "regularization": PENALTY[ROWS], **change})


def test_an_unknown_option_lists_the_known_ones():
    with pytest.raises(TypeError, match=r"no option 'recycled'.* recycle,"):
        petsc_h2.HessianSolver(recycled=8)


@pytest.mark.slow
def test_neither_petsc_nor_mpi_is_needed():
    program = """
import sys
sys.modules["petsc4py"] = sys.modules["mpi4py"] = None
import scipy.optimize as so, petsc_h2
assert so.minimize(so.rosen, [0, 0, 0], jac=so.rosen_der, hessp=so.rosen_hess_prod, method=petsc_h2.minimize).success
"""
    status, output = run_python("-c", program)
    assert status == 0, output


@pytest.mark.parametrize("rtol", [1e-1, 1e-3])
@pytest.mark.parametrize("returned", [np.float32, np.float64])
def test_a_loose_tolerance_is_checked_too_where_single_precision_may_lose_it(rtol, returned):
    root = np.exp(-np.square(PROBLEM.points[:, None] - PROBLEM.points).sum(axis=2) / 0.04).astype(np.float32)
    penalty, solver = (100 * PENALTY).astype(np.float32), PROBLEM.solver()
    b = np.random.default_rng(0).standard_normal(N)

    def hessian(v):
        v = v.astype(np.float32)
        return (root @ (root @ v) + penalty @ v).astype(returned)

    x = solver.solve(hessian, b, penalty, rtol=rtol)
    residual = np.linalg.norm(b - root.astype(float) @ (root @ x) - penalty @ x) / np.linalg.norm(b)
    assert solver.report.converged == (rtol > 1e-3)
    assert residual <= 1.1 * max(rtol, solver.report.residual)


@pytest.mark.parametrize("data", [20, 30, 50])
def test_few_recycled_directions_do_not_lose_to_the_regularization_alone(data):
    rows = np.exp(-np.linalg.norm(np.random.default_rng(0).random((data, 1, 2)) - PROBLEM.points, axis=2) / 0.2)
    matrix, solver, steps = rows.T @ rows + 100 * PENALTY, PROBLEM.solver(recycle=8), []
    solver.solve(matrix, B, 100 * PENALTY)
    cg(matrix, B, rtol=1e-6, M=np.linalg.inv(PENALTY.toarray()), callback=steps.append)
    assert solver.report.converged
    assert solver.report.products <= len(steps) + 5


def test_a_wrong_count_of_points_is_named():
    with pytest.raises(ValueError, match="points has 400 rows; pass one point for each unknown"):
        PROBLEM.solver().solve(MATRIX[1:, 1:], B[1:])


@pytest.mark.mpi
def test_an_absolute_tolerance_ends_the_solve():
    size, solver = np.linalg.norm(B), PROBLEM.solver()
    x = whole(solver.solve(Counted(MATRIX), B[ROWS], PENALTY[ROWS], rtol=0.0, atol=1e-2 * size))
    assert solver.report.converged
    assert 1e-4 * size < np.linalg.norm(B - MATRIX @ x) <= 1e-2 * size
    assert not solver.solve(Counted(MATRIX), B[ROWS], PENALTY[ROWS], atol=2 * size).any()
    assert (solver.report.products, solver.report.residual, solver.report.converged) == (0, 1.0, True)


@pytest.mark.mpi
def test_a_budget_holds_for_one_call():
    needed = PROBLEM.products(PROBLEM.solver(), rtol=1e-6)
    for budget in (5, needed - 1):  # the second leaves no product to check the residual
        solver, operator = PROBLEM.solver(), Counted(MATRIX)
        x = whole(solver.solve(operator, B[ROWS], PENALTY[ROWS], max_products=budget))
        assert (solver.report.reason, operator.products) == ("the budget", budget)
        assert x @ B > 0
    solver.solve(operator, np.sin(9 * PROBLEM.points[ROWS, 0]), PENALTY[ROWS])
    assert solver.report.converged


@pytest.mark.parametrize("limit", [{"atol": -1.0}, {"atol": np.nan}, {"max_products": 0}, {"max_products": 2.5}])
def test_bad_limits_are_refused(limit):
    with pytest.raises(ValueError, match=next(iter(limit))):
        PROBLEM.solver().solve(Counted(MATRIX), B[ROWS], **limit)


@pytest.mark.mpi
def test_a_regularization_that_is_an_operator_serves_as_its_matrix_does():
    solver, operator = PROBLEM.solver(), Counted(PENALTY.toarray())
    solver.solve(Counted(MATRIX), B[ROWS], operator, rtol=1e-8)
    assert abs(solver.report.products - PROBLEM.products(PROBLEM.solver(), rtol=1e-8)) <= 2
    assert operator.products < 400
    solver.solve(Counted(MATRIX + PENALTY), B[ROWS], twice := Counted(2 * PENALTY.toarray()))
    assert twice.products <= 6


@pytest.mark.mpi
@pytest.mark.parametrize("power", [0, 1, 4])
def test_probing_finds_every_entry_in_any_order_and_units(power):
    rng, n = np.random.default_rng(power), 9**3
    mixer = sp.diags_array(10 ** rng.uniform(-1, 1, n)).tocsr()[rng.permutation(n)]
    matrix = (mixer @ sp.linalg.matrix_power(grid_laplacian(9, 3), power) @ mixer.T).toarray()
    found = Probed(resolve_communicator(WORLD), CPU).sparse(Counted(matrix), len(matrix[mine(n)]))
    assert np.allclose(found.toarray(), matrix[mine(n)], rtol=1e-6, atol=0)


@pytest.mark.mpi
def test_a_dense_regularization_is_learned_with_the_rest():
    solver, extra = PROBLEM.solver(), PENALTY.toarray() + 1e-3 * PENALTY.diagonal().mean() / N
    with pytest.warns(RuntimeWarning, match="not sparse"):
        x = whole(solver.solve(Counted(MATRIX), B[ROWS], Counted(extra), rtol=1e-2))
    assert np.linalg.norm(B - MATRIX @ x) <= 1e-2 * np.linalg.norm(B)


def test_a_budget_for_one_call_cannot_bound_a_compression():
    with pytest.raises(ValueError, match="give max_products to HessianSolver"):
        PROBLEM.solver(rtol=1e-4).solve(Counted(MATRIX), B[ROWS], max_products=10)


def test_an_operator_may_have_its_own_precision():
    operator = sp.linalg.aslinearoperator(PENALTY)
    operator.precision = "double"
    assert np.allclose(MATRIX @ PROBLEM.solver().solve(MATRIX, B, operator, rtol=1e-10), B)
