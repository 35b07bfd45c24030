"""The PC through any history of changes, failures and resets, with any of the KSP's settings."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc

import petsc_h2
from support import (
    Counted,
    aij,
    covariance,
    entries,
    grid_laplacian,
    grid_points,
    mine,
    relative_error,
    shell,
    whole,
)

SIDE = 13
N, POINTS, RTOL = SIDE**2, grid_points(SIDE), 1e-7
NORMS = {
    "cg": ["preconditioned", "unpreconditioned", "natural"],
    "stcg": ["unpreconditioned", "preconditioned", "natural"],
    "nash": ["unpreconditioned"],
    "gltr": ["unpreconditioned"],
    "fcg": ["preconditioned", "unpreconditioned", "natural"],
    "pipecg": ["preconditioned", "unpreconditioned", "natural"],
    "gmres": ["preconditioned", "unpreconditioned"],
    "fgmres": ["unpreconditioned"],
    "minres": ["preconditioned"],
}
STOP_AT_NEGATIVE_CURVATURE = ("cg", "stcg", "nash", "gltr", "fcg")
EVENTS = ("same", "new misfit", "secret misfit", "new penalty", "indefinite", "nan", "exception", "reset", "matrix")


@dataclass
class Case:
    kind: str
    norm: str
    singular: bool
    guess: bool
    rough: bool  # whether the right-hand side is random, and not the image of a random solution
    scale: float
    storage: str | None  # of Pmat
    tolerance: bool
    events: list
    seed: int


@st.composite
def cases(draw):
    kind = draw(st.sampled_from(sorted(NORMS)))
    return Case(
        kind,
        draw(st.sampled_from(NORMS[kind])),
        draw(st.booleans()),
        draw(st.booleans()) and kind != "minres",  # which then tests its tolerance in two norms at once, with any PC
        draw(st.booleans()),
        draw(st.sampled_from([1.0, 1e-9, 1e9])),
        draw(st.sampled_from(["aij", "baij", "sbaij", "sell", None])),
        draw(st.sampled_from([False, False, True])),
        draw(st.lists(st.sampled_from(EVENTS), min_size=1, max_size=4)),
        draw(st.integers(0, 1000)),
    )


class Fallible(Counted):
    fault = None

    def mult(self, mat, x, y):
        super().mult(mat, x, y)
        if self.fault == "exception":
            raise OSError("the state solver has failed")
        if self.fault == "nan":
            y.set(np.nan)


class Problem:
    def __init__(self, case):
        self.case, self.rng, self.operator = case, np.random.default_rng(case.seed), Fallible(np.eye(N))
        self.centre = np.eye(N) - case.singular / N
        self.penalty = sp.csr_array(case.scale * (grid_laplacian(SIDE) + 0.01 * (not case.singular) * sp.eye_array(N)))
        self.amat = shell(self.operator, POINTS)
        if case.singular:
            self.amat.setNullSpace(constants := PETSc.NullSpace().create(constant=True))
            self.amat.setTransposeNullSpace(constants)
        self.pmat = self.amat
        if case.storage:
            self.pmat = aij(self.penalty)
            self.pmat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self.pmat = self.pmat.convert(case.storage)
        self.draw_misfit()

    def draw_misfit(self):
        half = covariance(POINTS, self.rng.uniform(0.03, 0.2)) @ self.centre
        self.misfit = self.case.scale * 10 ** self.rng.uniform(-2, 2) * half.T @ half
        self.operator.matrix = self.misfit + self.penalty

    def ksp(self):
        ksp = PETSc.KSP().create()
        ksp.setOperators(self.amat, self.pmat)
        ksp.setType(self.case.kind)
        ksp.setNormType(getattr(ksp.NormType, self.case.norm.upper()))
        ksp.setTolerances(rtol=RTOL, max_it=1000)
        ksp.setInitialGuessNonzero(self.case.guess)
        ksp.pc.setType("h2")
        ksp.setFromOptions()
        return ksp

    def errors(self, x, rhs, truth):
        """The relative error of x, and its relative residual."""
        error, residual = (np.linalg.norm(self.centre @ each) for each in (x - truth, self.operator.matrix @ x - rhs))
        return np.array([error / np.linalg.norm(truth), residual / np.linalg.norm(rhs)])

    def steps_of_cg(self, inverse, rhs, start, truth, errors):
        """The products that CG with this preconditioner takes to be as accurate, in both ways."""
        matrix, x = self.operator.matrix, start
        r = self.centre @ (rhs - matrix @ x)
        p = z = inverse @ r
        for step in range(20 * N):
            if (self.errors(x, rhs, truth) <= np.maximum(errors, 1e-3 * RTOL)).all():
                return step
            q, slope = matrix @ p, r @ z
            x, r = x + slope / (p @ q) * p, self.centre @ (r - slope / (p @ q) * q)
            z = inverse @ r
            p = z + r @ z / slope * p
        return np.inf

    def solve(self, ksp, rhs, start):
        """The solution and the products."""
        (x, b), before = self.amat.createVecs(), self.operator.products
        x.array[:], b.array[:] = start[mine(N)], rhs[mine(N)]
        ksp.solve(b, x)
        return whole(x.array_r), self.operator.products - before


def check(case):
    problem, options = Problem(case), PETSc.Options()
    operator, rng = problem.operator, problem.rng
    if case.tolerance:
        options["pc_h2_rtol"] = 1e-8
    try:
        ksp = problem.ksp()
        for event in ["same", *case.events]:
            rhs = rng.standard_normal(N)  # with a part in the null space
            happen(event, problem, ksp, rhs)
            rhs = rhs if case.rough else operator.matrix @ rhs
            truth = np.linalg.pinv(operator.matrix, 1e-12, hermitian=True) @ rhs
            start = case.guess * (truth + 0.01 * rng.standard_normal(N) * abs(truth).max())
            x, products = problem.solve(ksp, rhs, start)
            assert ksp.getConvergedReason() > 0, event
            error, residual = errors = problem.errors(x, rhs, truth)
            # A norm that has the PC in it comes close to the error. With a tolerance, it alone decides.
            assert error <= (30 if case.norm == "unpreconditioned" else 3) * RTOL, event
            assert residual <= (5 if case.tolerance else 1.05) * RTOL, event
            if not case.tolerance:
                rivals = [np.eye(N), *[np.linalg.pinv(problem.penalty.toarray(), 1e-10)] * bool(case.storage)]
                best = min(problem.steps_of_cg(each, rhs, start, truth, errors) for each in rivals)
                assert products <= 1.1 * best + 20 < np.inf, event
    finally:
        options.delValue("pc_h2_rtol")


def happen(event, problem, ksp, rhs):
    operator, zero = problem.operator, np.zeros(N)
    if event in ("new misfit", "secret misfit", "matrix"):
        problem.draw_misfit()
    if event == "new misfit":
        problem.amat.assemble()
    elif event == "matrix":
        assert relative_error(entries(petsc_h2.get_matrix(ksp.pc)), operator.matrix) <= 2e-4
    elif event == "new penalty":
        problem.penalty = 5 * problem.penalty
        operator.matrix = problem.misfit + problem.penalty
        problem.pmat.scale(5) if problem.case.storage else problem.amat.assemble()
    elif event == "reset":
        ksp.reset()
        ksp.setOperators(problem.amat, problem.pmat)
    elif event in ("nan", "exception"):
        operator.fault = event
        for _ in range(3):  # PETSc counts the solves that never ended, and allows two
            with suppress(PETSc.Error):
                problem.solve(ksp, rhs, zero)
                assert ksp.getConvergedReason() < 0
        operator.fault = None
    elif event == "indefinite" and problem.case.kind in STOP_AT_NEGATIVE_CURVATURE:
        sound, (values, vectors) = operator.matrix, np.linalg.eigh(operator.matrix)
        which = problem.rng.integers(1, N)
        operator.matrix = sound - 1.2 * values[which] * np.outer(vectors[:, which], vectors[:, which])
        problem.amat.assemble()
        rhs = problem.centre @ rhs + problem.rng.choice([0, 30]) * vectors[:, which]
        assert rhs @ problem.solve(ksp, rhs, zero)[0] > 0
        operator.matrix = sound
        problem.amat.assemble()


@settings(max_examples=30)
@given(cases())
@pytest.mark.slow
def test_the_answer_the_descent_and_the_count(case):
    check(case)


@pytest.mark.mpi
def test_one_long_history_on_any_ranks():
    check(Case("cg", "preconditioned", True, True, True, 1e9, "sbaij", False, ["exception", "indefinite", "reset"], 0))
