"""The optimizer as a type of TAO, on any count of ranks, against `minimize` in one process and dense algebra."""

from functools import cache

import numpy as np
import pytest
import scipy.optimize as so
from inversion_case import DIFFERENCES, KERNEL, NOISE, POINTS, TRUTH, N, R, by_lbfgsb, gauss_newton, misfit, plus
from mpi4py import MPI
from petsc4py import PETSc

import petsc_h2
from support import aij, messages, mine, run_python, shell, whole

pytestmark = pytest.mark.mpi
Reason, WORLD, ROWS = PETSc.TAO.ConvergedReason, MPI.COMM_WORLD, mine(N)
TARGET = N * NOISE**2 / 2


def quadratic(comm=WORLD):
    return petsc_h2.Quadratic(R[ROWS] if comm is WORLD else R, comm=comm)


def variation(comm=WORLD):
    cells = mine(DIFFERENCES[0].shape[0]) if comm is WORLD else slice(None)
    return petsc_h2.TotalVariation([each[cells] for each in DIFFERENCES], 2e-4, 1e-3, comm) + quadratic(comm) / 100


@cache
def best(make=quadratic, lower=-np.inf):
    return by_lbfgsb(plus(make(MPI.COMM_SELF)), so.Bounds(lower, np.inf))


class Inversion:
    """`hessian` is "whole" for a shell beside ``R``, "sparse" for ``R`` alone, or None."""

    def __init__(self, make=quadratic, hessian="whole", function=misfit, kind="h2"):
        self.gradients = self.products = 0
        self.penalty, self.function = make(), function
        pmat = aij(R.toarray())
        self.x = pmat.createVecRight()
        self.tao = tao = PETSc.TAO().create()
        tao.setType(kind)
        tao.setSolution(self.x)
        tao.setObjectiveGradient(self.evaluate, self.x.duplicate())
        if hessian:
            tao.setHessian(self.linearize, shell(self, POINTS) if hessian == "whole" else pmat, pmat)
        if hessian != "whole":
            petsc_h2.set_coordinates(self.x, POINTS[ROWS])
        if make is not quadratic or not hessian:
            petsc_h2.attach(tao, penalty=self.penalty)
        tao.setTolerances(gatol=0.0, grtol=0.0, gttol=1e-9)

    def evaluate(self, tao, x, gradient):
        self.gradients += 1
        self.last = whole(x.array_r.copy())
        (value, slope), (cost, pull) = self.function(self.last), self.penalty.value_and_gradient(x.array_r)
        gradient.array[:] = slope[ROWS] + pull
        return value + cost

    def linearize(self, tao, x, amat, pmat):
        assert np.array_equal(whole(x.array_r), self.last)  # many programs reuse the state of the last gradient
        self.matrix = gauss_newton(self.last) + R

    matrix = np.eye(N)

    def mult(self, mat, x, y):
        self.products += 1
        y.array[:] = (self.matrix @ whole(x.array_r))[ROWS]

    def solved(self):
        self.tao.setFromOptions()
        self.tao.solve()
        return self.tao.getConvergedReason()


@pytest.mark.parametrize(("make", "hessian"), [(quadratic, "whole"), (quadratic, "sparse"), (variation, None)])
def test_each_way_to_give_the_known_part(make, hessian):
    inversion = Inversion(make, hessian)
    assert inversion.solved() == Reason.CONVERGED_GTTOL
    assert inversion.tao.getObjectiveValue() == pytest.approx(best(make).fun, rel=1e-7)
    assert inversion.products == 0
    assert inversion.gradients < best(make).njev / 2
    assert inversion.tao.getGradient()[0].norm() == pytest.approx(inversion.tao.getSolutionStatus()[2])


def test_one_option_changes_a_newton_program_with_bounds(options):
    options.insertString("-tao_type python -tao_python_type petsc_h2.Tao")
    inversion, values = Inversion(kind="bnls"), []
    inversion.tao.setVariableBounds(lambda tao, lower, upper: (lower.set(0.1), upper.set(PETSc.INFINITY)))
    inversion.tao.setMonitor(lambda tao: values.append(tao.getObjectiveValue()))
    assert inversion.solved() > 0
    assert inversion.x.min()[1] == 0.1
    assert values[-1] == pytest.approx(best(lower=0.1).fun, rel=1e-8)
    assert len(values) == inversion.tao.getIterationNumber() + 1


def test_the_limits_and_a_second_solve():
    inversion = Inversion()
    inversion.tao.setMaximumIterations(5)
    assert (inversion.solved(), inversion.tao.getIterationNumber()) == (Reason.DIVERGED_MAXITS, 5)
    inversion.tao.setMaximumIterations(500)
    assert inversion.solved() > 0
    assert inversion.tao.getObjectiveValue() == pytest.approx(best().fun, rel=1e-7)
    limited = Inversion()
    limited.tao.setMaximumFunctionEvaluations(7)
    assert (limited.solved(), limited.gradients) == (Reason.DIVERGED_MAXFCN, 8)  # TAO stops once it has been passed


def test_a_wrong_gradient_is_named(tmp_path):
    inversion = Inversion(function=lambda m: (misfit(m)[0], -misfit(m)[1]))
    assert inversion.solved() == Reason.DIVERGED_LS_FAILURE
    path = WORLD.bcast(tmp_path / "view")
    viewer = PETSc.Viewer().createASCII(str(path))
    inversion.tao.view(viewer)
    viewer.destroy()
    WORLD.barrier()
    assert "does not fall along its gradient" in path.read_text()


@pytest.mark.parametrize("target", [None, TARGET])
def test_the_posterior_after_it(options, target):
    inversion = Inversion()
    if target:
        options["tao_h2_misfit"] = target
        petsc_h2.attach(inversion.tao, penalty=inversion.penalty)
    assert inversion.solved() > 0
    m, weight = whole(inversion.x.array_r), inversion.tao.getPythonContext().weight
    assert misfit(m)[0] == pytest.approx(target, rel=5e-3) if target else weight == 1
    variance = petsc_h2.posterior(inversion.tao, rtol=0.01).variance()
    assert np.allclose(variance, np.diag(np.linalg.inv(gauss_newton(m) + weight * R))[ROWS], rtol=0.01)


def test_a_posterior_of_the_sparse_part_alone_is_refused():
    inversion = Inversion(hessian="sparse")
    inversion.solved()
    with pytest.raises(ValueError, match="only its sparse part"):
        petsc_h2.posterior(inversion.tao)


def test_a_misfit_that_cannot_be_reached(options):
    options["tao_h2_misfit"] = 1e6
    inversion = Inversion(hessian=None)
    assert inversion.solved() == Reason.DIVERGED_USER
    assert "No weight" in inversion.tao.getPythonContext().message


def test_a_misfit_with_no_penalty(options):
    options["tao_h2_misfit"] = 1.0
    with pytest.raises(PETSc.Error) as error:
        Inversion().solved()
    assert "attach(tao, penalty=" in messages(error.value)


@pytest.mark.mpiexec
@pytest.mark.skipif(WORLD.size > 1, reason="it starts ranks itself")
def test_a_killed_run_goes_on_on_other_ranks(tmp_path):
    program = tmp_path / "invert.py"
    program.write_text(f"""
import os, sys
sys.path[:0] = {[__file__.rsplit("/", levels)[0] for levels in (1, 2)]}
from test_tao import *
PETSc.Options()["tao_h2_state"] = {str(tmp_path / "state")!r}
def dying(m):
    return os._exit(0) if inversion.gradients == int(sys.argv[1]) else misfit(m)
inversion = Inversion(variation, None, dying)
PETSc.Sys.Print(inversion.solved(), inversion.gradients, inversion.tao.getObjectiveValue())
""")
    run_python(program, "31")
    reason, gradients, value = run_python(program, "0", ranks=2)[1].split()
    unbroken = Inversion(variation, None)
    assert int(reason) == unbroken.solved()
    assert float(value) == pytest.approx(best(variation).fun, rel=1e-7)
    assert int(gradients) < unbroken.gradients - 20


def test_the_weight_outlasts_a_new_python_context(options):
    options["tao_python_type"] = "petsc_h2.Tao"
    inversion = Inversion(kind="python", hessian=None)
    inversion.tao.setFromOptions()
    inversion.tao.getPythonContext().misfit = TARGET
    inversion.tao.setFromOptions()
    inversion.tao.solve()
    weight = inversion.tao.getPythonContext().weight
    inversion.tao.setFromOptions()
    assert inversion.tao.getPythonContext().weight == weight != 1


def test_a_sparse_part_is_not_taken_for_the_hessian_where_the_data_miss_the_mean():
    contrasts = KERNEL - KERNEL.mean(axis=1, keepdims=True)

    def function(m):
        residual = contrasts @ (m - TRUTH)
        return residual @ residual / 2 - 2000 * (R @ m).sum(), contrasts.T @ residual - 2000 * R.sum(axis=1)

    inversion = Inversion(hessian="sparse", function=function)
    inversion.tao.setHessian(lambda *_: None, *[aij(R.toarray())] * 2)
    inversion.x.set(2000)
    inversion.tao.setTolerances(gttol=1e-4)
    inversion.tao.solve()
    with pytest.raises(ValueError, match="only its sparse part"):
        petsc_h2.posterior(inversion.tao)
