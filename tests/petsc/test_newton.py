"""The PC with no tolerance, in TAO and SNES."""

from unittest.mock import Mock

import numpy as np
import pytest
from petsc4py import PETSc
from scipy.optimize import minimize

import petsc_h2
from newton_problem import PREFIXES, TOLERANCE, N, Objective, run_tao
from petsc_h2.precondition import compressed
from support import WORLD, Counted, mine, shell, whole

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("solver", ["nls", "ntr", "ntl"])
def test_it_saves_products(options, solver):
    ours, solution = run_tao(options, solver, attach=True)  # which does nothing without bounds
    assert np.linalg.norm(ours(solution)[1]) <= TOLERANCE
    assert 1.5 * ours.operator.products < run_tao(options, solver, "none")[0].operator.products


@pytest.mark.parametrize("solver", ["nls", "ntr", "ntl", "bnls"])
def test_an_indefinite_start(options, solver):
    start = Objective(well=5.0)
    start.linearize(None, start.pmat.createVecRight(), start.amat, start.pmat)
    assert np.linalg.eigvalsh(start.operator.matrix)[0] < 0
    objective, solution = run_tao(options, solver, well=5.0)
    assert np.linalg.norm(objective(solution)[1]) <= TOLERANCE
    assert np.linalg.eigvalsh(objective.operator.matrix)[0] > 0


@pytest.mark.parametrize("solver", PREFIXES)
@pytest.mark.slow
def test_bounds(options, solver):
    bounds = -0.97, 0.97
    attached, solution = run_tao(options, solver, attach=True, bounds=bounds)
    settings = {"ftol": 0, "maxiter": 3000}
    expected = minimize(attached, np.zeros(N), jac=True, bounds=[bounds] * N, options=settings)
    assert 20 < (abs(solution) == 0.97).sum() < N - 20
    assert attached(solution)[0] == pytest.approx(expected.fun, rel=1e-7)
    # With no PC, tron may creep for hundreds of steps, which would make these bounds empty.
    plain = run_tao(options, solver, "none", bounds=bounds, cut_at=100)[0].operator.products
    assert attached.operator.products < plain
    unattached, solution = run_tao(options, solver, bounds=bounds)
    assert unattached(solution)[0] == pytest.approx(expected.fun, rel=1e-7)
    assert unattached.operator.products < 1.1 * plain + 20


def test_the_matrix_as_used_couples_only_the_free_rows(options):
    objective, solution = run_tao(options, "bnls", attach=True, bounds=(-0.97, 0.97))
    used = petsc_h2.get_matrix(objective.tao.getKSP().pc, as_used=True)
    dense = np.concatenate(WORLD.allgather(used @ np.eye(N)[mine(N)]))
    alone = (abs(dense) > 1e-12 * abs(dense).max()).sum(axis=1) == 1
    assert np.linalg.eigvalsh(dense)[0] > 0
    assert (alone == (abs(solution) == 0.97)).mean() > 0.95


def test_a_change_of_the_active_set_costs_no_build(options, monkeypatch):
    options["tao_bnk_pc_h2_rtol"] = 1e-5
    monkeypatch.setattr(compressed, "run_build", builds := Mock(wraps=compressed.run_build))
    objective, _ = run_tao(options, "bnls", attach=True, bounds=(-0.97, 0.97))
    assert builds.call_count == 1
    assert objective.operator.products < 2 * N


def test_composing_the_tao_on_its_pc_attaches_it_and_leaves_no_cycle(options):
    composed, attached = (run_tao(options, "bnls", attach=how, bounds=(-0.97, 0.97))[0] for how in ("as C does", True))
    assert composed.operator.products == attached.operator.products
    assert composed.tao.getRefCount() == 1


@pytest.mark.filterwarnings("ignore:petsc-h2 found no coordinates")
def test_brgn_whose_hessian_changes_unannounced(options):
    t = np.linspace(0, 1, 120)
    blur = np.exp(-abs(t[:, None] - t) / 0.1) / len(t)
    jacobian, tao = Counted(blur), PETSc.TAO().create()
    jacobian.multTranspose = lambda mat, x, y: y.setArray((jacobian.matrix.T @ whole(x.array_r))[mine(len(t))])

    def residual(tao, x, r):
        r.array[:] = (blur @ (np.exp(whole(x.array_r)) - np.exp(2 * np.sin(6 * t))))[mine(len(t))]

    def linearize(tao, x, mat, pmat):
        jacobian.matrix = blur * np.exp(whole(x.array_r))

    inner = "tao_brgn_subsolver_tao_bnk_pc_"
    options[f"{inner}type"], options[f"{inner}h2_rtol"], options["tao_gatol"] = "h2", 1e-6, 1e-10
    options["tao_brgn_regularization_type"], options["tao_brgn_regularizer_weight"] = "l2pure", 1e-7
    x, r = (mat := shell(jacobian)).createVecs()
    tao.setType("brgn")
    tao.setSolution(x)
    tao.setResidual(residual, r)
    tao.setJacobianResidual(linearize, mat, mat)
    tao.setFromOptions()
    tao.solve()
    assert tao.getBRGNSubsolver().getConvergedReason() > 0
    assert tao.getBRGNSubsolver().getIterationNumber() <= 12


@pytest.mark.slow
def test_attach_with_first_order_steps_in_between(options):
    """The line search of bnls often fails after those steps, with any PC."""
    expected, solution = run_tao(options, "bntr", "none", bounds=(-0.95, 0.95))
    options["tao_bnk_max_cg_its"] = 2
    objective, found = run_tao(options, "bntr", attach=True, bounds=(-0.95, 0.95))
    assert objective(found)[0] == pytest.approx(expected(solution)[0], rel=1e-7)


def test_attach_refuses_what_it_cannot_use():
    with pytest.raises(TypeError, match="takes a PETSc TAO"):
        petsc_h2.attach(PETSc.KSP().create())
    tao = PETSc.TAO().create()
    tao.setType("blmvm")
    with pytest.raises(ValueError, match="choose a Newton solver"):
        petsc_h2.attach(tao)
    tao.setType("bnls")
    with pytest.raises(ValueError, match="call attach after setHessian"):
        petsc_h2.attach(tao)


@pytest.mark.parametrize("kind", ["cg", "gmres"])
def test_snes(options, kind):
    def products(pc):
        options["pc_type"], options["ksp_type"], options["ksp_gmres_restart"] = pc, kind, 200
        objective, snes = Objective(), PETSc.SNES().create()
        x, residual = objective.pmat.createVecs()
        snes.setFunction(objective.evaluate, residual)
        snes.setJacobian(objective.linearize, objective.amat, objective.pmat)
        snes.setTolerances(atol=1e-6, rtol=0, stol=0)
        snes.setFromOptions()
        snes.solve(None, x)
        assert np.linalg.norm(objective(whole(x.array_r))[1]) <= 1e-6
        return objective.operator.products

    assert products("h2") < products("none")


@pytest.mark.filterwarnings("ignore:petsc-h2 found no coordinates")  # the shell hides them, unless it is attached
@pytest.mark.parametrize("attach", [False, True])
def test_the_masked_shell_of_tron(options, attach):
    options["tao_subset_type"] = "matrixfree"
    plain, expected = run_tao(options, "tron", "none", bounds=(-0.97, 0.97), cut_at=100)
    ours, solution = run_tao(options, "tron", attach=attach, bounds=(-0.97, 0.97))
    assert ours(solution)[0] <= plain(expected)[0] + 1e-7 * abs(plain(expected)[0])
    assert ours.operator.products < plain.operator.products
