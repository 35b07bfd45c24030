"""Restarts from a stored state, against the run that was never interrupted."""

from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

import petsc_h2
from newton_problem import run_tao
from own_loop import Problem
from petsc_h2.api import solver as solver_module
from petsc_h2.model.tuning import Tuning
from petsc_h2.precondition.learned import LearnedHessian
from support import COMM, WORLD, Counted, aij, mine, shell

PROBLEM = Problem()
N, ROWS = PROBLEM.n, mine(PROBLEM.n)
RELEASED = Path(__file__).parents[1] / "data" / "version1.state"
EAGER = Tuning(share_for_samples=7.0)  # it buys samples at once


@pytest.fixture
def path(tmp_path):
    return WORLD.bcast(tmp_path) / "state.h5"


def loaded(path, n=N, **options):
    return petsc_h2.HessianSolver.load(path, comm=COMM, local_size=mine(n).stop - mine(n).start, **options)


@pytest.mark.mpi
@pytest.mark.parametrize("case", ["plain", "samples", "bounds"])
def test_a_loaded_solver_goes_on_as_the_saved_one(path, monkeypatch, case):
    if case == "samples":
        monkeypatch.setattr(LearnedHessian, "tuning", EAGER)
    more = {"free": (PROBLEM.points[:, 1] > 0.3)[ROWS]} if case == "bounds" else {}
    solver = PROBLEM.solver(recycle=40)
    counts = [PROBLEM.products(solver, step, **more) for step in range(2)]
    assert (max(counts) > 100) == (case == "samples")
    solver.save(path)
    loaded(path).save(path)
    again = loaded(path)
    for step in (1, 2):
        assert abs(PROBLEM.products(again, step, 7, **more) - PROBLEM.products(solver, step, 7, **more)) <= 1


@pytest.mark.mpi
def test_the_option_serves_other_ranks_another_numbering_and_rounded_points(path, options):
    order = np.random.default_rng(0).permutation(N)
    (matrix, penalty), b, expected = PROBLEM.hessian(), PROBLEM.rhs(1), None
    if WORLD.rank == 0:
        solver = petsc_h2.HessianSolver(PROBLEM.points, comm=PETSc.COMM_SELF, state=path)
        solver.solve(matrix, PROBLEM.rhs(), penalty, rtol=1e-8)
        solver = petsc_h2.HessianSolver.load(path, comm=PETSc.COMM_SELF)
        solver.solve(matrix, b, penalty)
        expected = solver.report.products
    expected = WORLD.bcast(expected)

    def with_the_pc():
        points = PROBLEM.points[order] * (1 + 2e-16 * np.random.default_rng(1).integers(-1, 2, (N, 2)))
        operator, ksp = Counted(matrix[order][:, order]), PETSc.KSP().create()
        ksp.setOperators(shell(operator, points), aij(penalty[order][:, order]))
        ksp.setType("stcg")
        ksp.setTolerances(rtol=1e-6)
        ksp.pc.setType("h2")
        x, rhs = ksp.getOperators()[0].createVecs()
        rhs.array[:] = b[order][ROWS]
        ksp.solve(rhs, x)
        return operator.products

    assert with_the_pc() > expected + 5
    options["pc_h2_state"] = str(path)
    assert abs(with_the_pc() - expected) <= 1
    assert with_the_pc() <= 2  # the file now has this very solve


@pytest.mark.parametrize(("solver", "prefix", "bounds"), [("nls", "nls", None), ("bnls", "bnk", (-0.97, 0.97))])
def test_a_tao_that_restarts_from_its_last_iterate(path, options, solver, prefix, bounds):
    def run(**more):
        objective, x = run_tao(options, solver, attach=True, bounds=bounds, **more)
        return objective.operator.products, x, objective.tao.getIterationNumber()

    whole_run, _, steps = run()
    options[f"tao_{prefix}_pc_h2_state"] = str(path)
    first, x, _ = run(cut_at=steps - 1)
    stored = path.read_bytes()
    assert first + run(start=x)[0] <= whole_run + 5

    # Eisenstat and Walker's first solve can be so loose that it takes three products either way.
    path.write_bytes(stored)
    with_the_state = run(start=x, cut_at=1, ew=False)[0]
    path.unlink()
    assert with_the_state < run(start=x, cut_at=1, ew=False)[0] - 2


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_a_solve_that_ends_in_a_product_loses_nothing(path, error):
    (matrix, penalty), solver = PROBLEM.hessian(), PROBLEM.solver(state=path)
    operator = Counted(matrix)

    def failing(x):
        if operator.products == 15:
            raise error
        return operator(x)

    with pytest.raises(error):
        solver.solve(failing, PROBLEM.rhs(), penalty)
    if error is KeyboardInterrupt:
        solver.save(path)
    assert PROBLEM.products(loaded(path)) <= PROBLEM.products(PROBLEM.solver()) - 10


def test_an_interrupt_elsewhere_does_not_let_an_empty_state_replace_a_file(path, monkeypatch):
    monkeypatch.setattr(solver_module.Preconditioner, "update", Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        PROBLEM.products(solver := PROBLEM.solver())
    with pytest.raises(ValueError, match="left as it is"):
        solver.save(path)


@pytest.mark.mpi
def test_the_released_file_of_version_1():
    """It is of `Problem(9)` after two solves of its first Hessian, the second with samples."""
    problem = Problem(9)
    assert problem.products(loaded(RELEASED, problem.n), seed=1) <= 2
    assert problem.products(loaded(RELEASED, problem.n), seed=2) < problem.products(problem.solver(), seed=2) / 2


def test_a_new_solver_has_its_state_at_once_whatever_its_budget_and_pattern(path):
    PROBLEM.products(PROBLEM.solver(state=path, max_products=60))
    PROBLEM.solver(state=path).save(path)
    assert PROBLEM.products(PROBLEM.solver(state=path, max_products=1000)) <= 3
    corners = sp.eye_array(N, k=21) + sp.eye_array(N, k=-21) + 3 * sp.eye_array(N)
    (solver := PROBLEM.solver(state=path)).solve(PROBLEM.misfit + 1e-6 * corners, PROBLEM.rhs(), 1e-6 * corners)
    assert solver.report.converged


def test_a_solver_with_no_points_spoils_no_file(path):
    with pytest.raises(ValueError, match="shape"):
        petsc_h2.HessianSolver(state=path).solve(lambda v: PROBLEM.misfit @ v, np.ones(N - 1))
    PROBLEM.products(PROBLEM.solver(state=path))
    (solver := petsc_h2.HessianSolver(state=path)).solve(PROBLEM.penalty, PROBLEM.rhs())
    solver.save(path)
    order = np.random.default_rng(0).permutation(N)
    matrix, penalty = (each[order][:, order] for each in PROBLEM.hessian())
    with pytest.raises(ValueError, match="another problem"):
        petsc_h2.HessianSolver(state=path).solve(matrix, PROBLEM.rhs(), penalty)
    assert PROBLEM.products(loaded(path)) <= 3


def test_with_no_points_and_with_less_room(path):
    PROBLEM.products(solver := petsc_h2.HessianSolver(state=path))
    assert PROBLEM.products(petsc_h2.HessianSolver(state=path)) <= 2
    solver.save(path)
    assert PROBLEM.products(loaded(path, recycle=8)) > 2
    order = np.random.default_rng(0).permutation(N)
    matrix, penalty = (each[order][:, order] for each in PROBLEM.hessian())
    with pytest.raises(ValueError, match="another problem"):
        petsc_h2.HessianSolver(state=path).solve(matrix, PROBLEM.rhs(), penalty)


@pytest.mark.mpi
def test_a_file_that_does_not_fit_is_refused_and_left_alone(path):
    PROBLEM.solver().save(path)
    before, moved = path.read_bytes(), Problem()
    moved.points = moved.points**2
    for problem, words in ((Problem(12), "400 unknowns"), (moved, "other points")):
        with pytest.raises(ValueError, match=words):
            problem.products(problem.solver(state=path))
    assert path.read_bytes() == before
    with pytest.raises(ValueError, match="not a petsc-h2 solver state"):
        loaded(RELEASED.with_name("version1.h5"))
    with pytest.raises(ValueError, match="use checkpoint"):
        PROBLEM.solver(state=path, rtol=1e-3)


def test_a_truncated_file_and_a_folder_that_is_missing(path):
    path.write_bytes(RELEASED.read_bytes()[:-2000])
    with pytest.raises(ValueError, match="truncated"):
        loaded(path, 81)
    with pytest.warns(RuntimeWarning, match="state was not kept"):
        PROBLEM.products(PROBLEM.solver(state=path.parent / "missing" / "state.h5"), rtol=0.1)


@pytest.mark.mpi
def test_the_released_file_of_version_2():
    """It is of `Problem(9)` after one solve of its first Hessian."""
    problem, path = Problem(9), RELEASED.with_name("version2.state")
    assert problem.products(loaded(path, problem.n)) <= 2
    assert problem.products(loaded(path, problem.n), seed=2) < 0.8 * problem.products(problem.solver(), seed=2)
