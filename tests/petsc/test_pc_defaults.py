"""The PC under PETSc's own defaults and habits: its norms, null spaces, negative curvature, errors and resets."""

import gc
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

import petsc_h2
from scattered import MISFIT, PENALTY, POINTS, ROUGH, SMOOTH, N, make_ksp, relative, solve
from support import (
    Counted,
    aij,
    entries,
    messages,
    mine,
    relative_error,
    shell,
)


@pytest.mark.parametrize("weight", [1.0, 1e-3])
@pytest.mark.parametrize("rhs", [SMOOTH, ROUGH], ids=["smooth", "rough"])
@pytest.mark.parametrize(("kind", "norm"), [("cg", None), ("cg", "NATURAL"), ("gmres", None), ("minres", None)])
def test_in_a_norm_that_depends_on_it_the_pc_is_as_accurate_as_cholesky(kind, norm, rhs, weight):
    matrix = MISFIT + weight * PENALTY
    truth = np.linalg.solve(matrix, rhs)
    x = solve(ksp := make_ksp(Counted(matrix), weight * PENALTY, "h2", kind, norm), rhs)
    rival = solve(make_ksp(Counted(matrix), weight * PENALTY, "cholesky", kind, norm), rhs)
    assert ksp.getConvergedReason() == ksp.ConvergedReason.CONVERGED_RTOL
    assert relative(matrix @ x - rhs, rhs) <= 1.05e-5
    assert relative(x - truth, truth) <= max(2 * relative(rival - truth, truth), 1e-5)


@pytest.mark.parametrize("limit", [1, 2, 5, 30])
@pytest.mark.parametrize(("kind", "norm"), [("cg", None), ("cg", "UNPRECONDITIONED"), ("stcg", None), ("gmres", None)])
def test_the_limit_on_iterations_bounds_the_products_and_none_is_lost(kind, norm, limit):
    ksp = make_ksp(operator := Counted(MISFIT + PENALTY), kind=kind, norm=norm, rtol=1e-12)
    ksp.setTolerances(max_it=limit)
    x = solve(ksp, SMOOTH)
    assert (ksp.getConvergedReason(), operator.products, ksp.getTolerances()[3]) == (-3, limit, limit)
    if limit > 2:
        solver = petsc_h2.HessianSolver(POINTS, max_products=limit - 1)
        solver.solve(operator.matrix, SMOOTH, PENALTY, rtol=1e-12)
        assert SMOOTH @ x - x @ operator.matrix @ x / 2 >= 0.99 * solver.report.decrease


def test_the_limit_holds_on_an_indefinite_system_too():
    ksp = make_ksp(operator := Counted(MISFIT - 0.01 * np.eye(N)), kind="gmres")
    ksp.setTolerances(max_it=25)
    for _ in range(2):
        operator.products = 0
        solve(ksp, ROUGH)
        assert operator.products <= 25


def test_pipelcg_is_refused():
    with pytest.raises(PETSc.Error) as caught:
        solve(make_ksp(Counted(MISFIT + PENALTY), kind="pipelcg"), SMOOTH)
    assert "use -ksp_type pipecg" in messages(caught.value)


def test_a_penalty_does_not_pass_for_convergence_in_the_default_norm():
    pinned = 1e20 * (POINTS[:, 0] == 0)
    penalty, rhs = PENALTY * 1e3 + sp.diags_array(pinned), ROUGH + pinned
    truth = np.linalg.solve(MISFIT + penalty, rhs)
    assert relative(solve(make_ksp(Counted(MISFIT + penalty), penalty), rhs) - truth, truth) <= 1e-3


def test_with_no_norm_it_spends_the_limit():
    ksp = make_ksp(operator := Counted(MISFIT + PENALTY), norm="NONE", rtol=0.1)
    ksp.setTolerances(max_it=10)
    solve(ksp, ROUGH)
    assert operator.products == 10


@pytest.mark.parametrize("tolerance", [None, 1e-9])
@pytest.mark.parametrize("kind", ["cg", "stcg", "gmres"])
def test_a_null_space_of_several_vectors(options, kind, tolerance):
    basis = np.linalg.qr(np.column_stack([np.ones(N), POINTS]))[0]
    centre = np.eye(N) - basis @ basis.T
    operator, counts = Counted(centre @ (MISFIT + PENALTY) @ centre), []
    if tolerance:
        options["pc_h2_rtol"] = tolerance
    for rhs in (centre @ ROUGH, ROUGH + 5):
        ksp, operator.products = make_ksp(operator, kind=kind, rtol=1e-8), 0
        amat = ksp.getOperators()[0]
        vectors = [amat.createVecRight() for _ in basis.T]
        for vector, column in zip(vectors, basis.T, strict=True):
            vector.array[:] = column[mine(N)]
        amat.setNullSpace(space := PETSc.NullSpace().create(vectors=vectors))
        amat.setTransposeNullSpace(space)
        truth = np.linalg.pinv(operator.matrix, 1e-12, hermitian=True) @ rhs
        assert relative(solve(ksp, rhs) - truth, truth) <= 1e-5
        counts.append(operator.products)
    assert counts[1] <= counts[0] + 5


def with_one_negative(which):
    values, vectors = np.linalg.eigh(MISFIT + PENALTY)
    return MISFIT + PENALTY - 1.5 * values[which] * np.outer(vectors[:, which], vectors[:, which]), vectors[:, which]


@pytest.mark.parametrize("tolerance", [None, 1e-8])
@pytest.mark.parametrize("kind", ["cg", "fcg", "stcg", "nash", "gltr"])
def test_a_first_direction_of_negative_curvature_still_descends(options, kind, tolerance):
    if tolerance:
        options["pc_h2_rtol"] = tolerance
    matrix, falling = with_one_negative(-3)
    rhs = falling + 1e-9 * ROUGH
    assert rhs @ solve(make_ksp(Counted(matrix), kind=kind, rtol=0.1), rhs) > 0


@pytest.mark.parametrize("kind", ["cg", "fcg", "stcg"])
def test_the_progress_before_negative_curvature_is_kept(kind):
    matrix, falling = with_one_negative(-60)
    rhs = SMOOTH - (falling @ SMOOTH) * falling
    best = rhs @ np.linalg.solve(matrix, rhs) / 2  # the fall of the quadratic, were that direction not there
    ksp = make_ksp(Counted(matrix), kind=kind, norm="UNPRECONDITIONED", rtol=1e-12)
    x = solve(ksp, rhs + 1e-5 * np.linalg.norm(rhs) * falling)
    assert ksp.getConvergedReason() != ksp.ConvergedReason.CONVERGED_RTOL
    assert rhs @ x - x @ matrix @ x / 2 >= 0.99 * best


@pytest.mark.parametrize("tolerance", [None, 1e-6])
@pytest.mark.parametrize("announced", [True, False])
def test_get_matrix_is_of_the_present_operator(options, tolerance, announced):
    if tolerance:
        options["pc_h2_rtol"] = tolerance
    solve(ksp := make_ksp(operator := Counted(MISFIT + PENALTY)), SMOOTH)
    petsc_h2.get_matrix(ksp.pc)
    operator.matrix = 3 * MISFIT + PENALTY
    if announced:
        ksp.getOperators()[0].assemble()
    assert relative_error(entries(petsc_h2.get_matrix(ksp.pc)), operator.matrix) <= 1e-4


@pytest.mark.parametrize("use", ["get_matrix", "solve", "matSolve"])
def test_a_change_after_set_up_is_seen_where_no_krylov_method_corrects_it(options, use):
    options["pc_h2_rtol"] = 1e-10
    ksp = make_ksp(operator := Counted(MISFIT + 100 * PENALTY), 100 * PENALTY, kind="preonly")
    ksp.setUp()
    operator.matrix = 3 * MISFIT + 100 * PENALTY
    if use == "get_matrix":
        x = petsc_h2.get_matrix(ksp.pc).factor().solve(ROUGH)
    elif use == "solve":
        x = solve(ksp, ROUGH)
    else:
        block = PETSc.Mat().createDense((N, 1), array=ROUGH.copy())
        ksp.matSolve(block, solution := block.duplicate())
        x = solution.getDenseArray()[:, 0]
    assert relative(operator.matrix @ x - ROUGH, ROUGH) <= 1e-4


def test_a_solve_that_failed_in_the_ksp_leaves_no_stale_factor(options):
    options["pc_h2_rtol"] = 1e-10
    solve(ksp := make_ksp(operator := Failing(MISFIT + 100 * PENALTY), 100 * PENALTY), ROUGH)
    operator.error, operator.at = OSError("no state"), operator.products + 1  # after the PC's own check
    with pytest.raises(PETSc.Error):
        solve(ksp, ROUGH)
    operator.error, operator.matrix = None, 3 * MISFIT + 100 * PENALTY
    (amat := ksp.getOperators()[0]).assemble()
    x, b = amat.createVecs()
    b.array[:] = ROUGH
    ksp.pc.apply(b, x)
    assert relative(operator.matrix @ x.array_r - ROUGH, ROUGH) <= 1e-4


@pytest.mark.parametrize("kind", ["pipecg", "pipefcg", "groppcg", "pipeprcg"])
def test_pipelined_methods_descend_too(kind):
    matrix, falling = with_one_negative(-3)
    rhs = falling + 0.01 * SMOOTH / np.linalg.norm(SMOOTH)
    assert rhs @ np.linalg.solve(matrix, rhs) < 0
    assert rhs @ solve(make_ksp(Counted(matrix), kind=kind, rtol=1e-3), rhs) > 0


@pytest.mark.parametrize("kind", ["cg", "gmres", "minres"])
def test_every_solve_in_a_run_of_loose_ones_meets_its_tolerance(kind):
    ksp = make_ksp(operator := Counted(MISFIT), 100 * PENALTY, "h2", kind, rtol=0.1)
    for step in range(8):
        operator.matrix = 3**step * MISFIT + 100 * PENALTY
        ksp.getOperators()[0].assemble()
        rhs = operator.matrix @ np.random.default_rng(step).standard_normal(N)
        assert relative(operator.matrix @ solve(ksp, rhs) - rhs, rhs) <= 0.105
        assert ksp.getIterationNumber() == 1


@pytest.mark.parametrize("use", ["learn", "tolerance", "reuse"])
@pytest.mark.parametrize("announced", [True, False])
def test_a_c_shell_whose_zero_rows_change(options, use, announced):
    if use == "tolerance":
        options["pc_h2_rtol"] = 1e-6
    ksp = make_ksp(operator := Counted(MISFIT), 1e3 * PENALTY, rtol=1e-8)
    inner, pmat = ksp.getOperators()
    ksp.setOperators(amat := inner.convert("shell", PETSc.Mat()), pmat)
    petsc_h2.set_coordinates(amat, POINTS)
    ksp.pc.setReusePreconditioner(use == "reuse")
    for held in (60, 20):
        free = np.arange(N) >= held
        operator.matrix = free[:, None] * (MISFIT + 1e3 * PENALTY) * free
        if announced:
            amat.assemble()
        assert relative(operator.matrix @ solve(ksp, free * ROUGH) - free * ROUGH, ROUGH) <= 1e-5


def test_inside_a_composite_it_follows_amat(options):
    options["pc_composite_pcs"], options["sub_0_pc_h2_rtol"] = "h2", 1e-9
    solve(ksp := make_ksp(operator := Counted(MISFIT + PENALTY), pc="composite"), ROUGH)
    operator.matrix = 1e-3 * MISFIT + PENALTY
    ksp.getOperators()[0].assemble()
    solve(ksp, ROUGH)
    assert ksp.getIterationNumber() <= 3


def test_a_lag_bounds_the_solves_with_a_shell_that_changed_in_secret(options):
    options["pc_h2_rtol"], options["pc_h2_lag"] = 1e-9, 3
    solve(ksp := make_ksp(operator := Counted(MISFIT + PENALTY)), ROUGH)
    operator.matrix = 1e-3 * MISFIT + PENALTY
    iterations = [(solve(ksp, ROUGH), ksp.getIterationNumber())[1] for _ in range(3)]
    assert min(iterations[:2]) > 10
    assert iterations[2] <= 3


@pytest.mark.parametrize("share", [4e-3, 8e-3])
def test_asymmetry_that_a_solve_accepts_is_no_error_in_get_matrix(share):
    skew = np.random.default_rng(2).standard_normal((N, N))
    symmetric = MISFIT + 1e4 * PENALTY
    skew = (skew - skew.T) * share * np.linalg.norm(symmetric) / np.linalg.norm(skew - skew.T)
    solve(ksp := make_ksp(Counted(symmetric + skew), 1e4 * PENALTY, kind="gmres"), SMOOTH)
    assert ksp.getConvergedReason() > 0
    with pytest.warns(RuntimeWarning, match="noisy or nonsymmetric"):
        assert not petsc_h2.get_matrix(ksp.pc).report.converged


class Failing(Counted):
    error, at = None, 0

    def mult(self, mat, x, y):
        if self.error and self.products >= self.at:
            raise self.error
        super().mult(mat, x, y)


@pytest.mark.mpi
def test_errors_lose_neither_the_solver_nor_its_products():
    sound = Counted(MISFIT + 100 * PENALTY)
    solve(make_ksp(sound, 100 * PENALTY, rtol=1e-8), ROUGH)
    ksp = make_ksp(operator := Failing(sound.matrix), 100 * PENALTY, rtol=1e-8)
    operator.error, operator.at = OSError("no state"), sound.products // 2
    for _ in range(4):
        with pytest.raises(PETSc.Error) as caught:
            solve(ksp, ROUGH)
        assert "no state" in messages(caught.value)
    operator.error = None
    assert relative(operator.matrix @ solve(ksp, ROUGH) - ROUGH, ROUGH) <= 1e-6
    assert operator.products <= 1.25 * sound.products  # to start again would take 1.5 times


def test_a_steered_solve_names_a_nonsymmetric_operator_and_leaves_its_vectors_free():
    ksp = make_ksp(Counted(MISFIT + np.triu(MISFIT) + PENALTY), kind="stcg")
    x, b = ksp.getOperators()[0].createVecs()
    b.array[:] = ROUGH
    with pytest.raises(PETSc.Error) as caught:
        ksp.solve(b, x)
    assert "not symmetric" in messages(caught.value)
    b.set(1.0)


@pytest.mark.parametrize("tolerance", [None, 1e-6])
def test_ctrl_c_ends_the_solve_and_leaves_the_ksp_usable(options, tolerance):
    if tolerance:
        options["pc_h2_rtol"] = tolerance
    ksp = make_ksp(operator := Failing(MISFIT + PENALTY))
    operator.error, operator.at = KeyboardInterrupt(), 5
    for _ in range(3):
        with pytest.raises((KeyboardInterrupt, PETSc.Error)) as caught:
            solve(ksp, ROUGH)
        assert isinstance(caught.value.__cause__ or caught.value, KeyboardInterrupt)
    operator.error = None
    assert relative(operator.matrix @ solve(ksp, ROUGH) - ROUGH, ROUGH) < 1e-4


@pytest.mark.parametrize("tolerance", [None, 1e-6])
@pytest.mark.parametrize("replaced", [False, True])
def test_it_lets_go_of_an_old_operator(options, tolerance, replaced):
    if tolerance:
        options["pc_h2_rtol"] = tolerance
    solve(ksp := make_ksp(operator := Counted(MISFIT + PENALTY)), SMOOTH)
    petsc_h2.get_matrix(ksp.pc)
    reference = weakref.ref(operator)
    del operator
    if replaced:
        ksp.setOperators(shell(Counted(MISFIT + PENALTY), POINTS), aij(PENALTY))
        solve(ksp, SMOOTH)
    else:
        ksp.reset()
    gc.collect()
    PETSc.garbage_cleanup()
    assert reference() is None
