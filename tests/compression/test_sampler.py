"""The parts of a build, each through its own interface."""

import gc
import weakref

import numpy as np
import pytest
import scipy.sparse as sp

import petsc_h2
from petsc_h2.api.checks import resolve_communicator
from petsc_h2.api.compress import make_partition
from petsc_h2.api.operators import in_tree_order
from petsc_h2.compression.acceptance import LANCZOS_STEPS, NormAcceptance, guessed_error
from petsc_h2.compression.growth import Growth
from petsc_h2.compression.peeling import Peeling
from petsc_h2.compression.sampler import HELD_OUT, Sampler
from petsc_h2.compression.settings import Settings
from petsc_h2.compression.task import Task
from support import Counted, cloud, covariance

POINTS = cloud(600)
MATRIX = covariance(POINTS)


def sampler_of(operator):
    partition = make_partition(resolve_communicator(None), POINTS, Settings())
    return Sampler(Task(in_tree_order(partition.tree, operator), partition), Settings(), reserved=LANCZOS_STEPS)


def silent(line):
    pass


def test_only_starting_and_running_spend_products():
    sampler = sampler_of(operator := Counted(MATRIX))
    assert operator.products == 0
    sampler.sketch.charge(5)
    sampler.start()
    acceptance = NormAcceptance(sampler, silent)
    Growth(sampler, acceptance, silent)
    Peeling(sampler, acceptance)
    assert (operator.products, sampler.sketch.products) == (HELD_OUT, HELD_OUT + 5)
    assert sampler.size == pytest.approx(np.linalg.norm(MATRIX), rel=0.5)


class FrobeniusAcceptance:
    """Another `Acceptance`, which trusts the held-out columns and spends no product."""

    def __init__(self, sampler, rtol):
        self.sampler = sampler
        self.norm = sampler.size
        self.tolerance = rtol * sampler.size
        self.best = sampler.first_candidate()

    def likely_error(self, candidate):
        return guessed_error(self.sampler.communicator, candidate)

    def check(self, candidate):
        self.best = min(self.best, candidate, key=lambda each: each.frobenius_error)
        return candidate.frobenius_error <= self.tolerance


@pytest.mark.parametrize("method", [lambda *parts: Growth(*parts, silent), Peeling], ids=["growth", "peeling"])
def test_a_method_works_with_another_acceptance_test(method):
    sampler = sampler_of(Counted(MATRIX))
    sampler.start()
    acceptance = FrobeniusAcceptance(sampler, 1e-3)
    method(sampler, acceptance).run()
    found = acceptance.best.assemble(sampler.threshold_for(acceptance.tolerance))(np.eye(600), user_order=True)
    assert np.linalg.norm(found - MATRIX) < 1.5e-3 * np.linalg.norm(MATRIX)
    assert sampler.sketch.products < 400


@pytest.mark.parametrize(
    "build",
    [
        *(
            pytest.param(lambda a, method=method: petsc_h2.compress(a, POINTS, rtol=1e-2, method=method), id=method)
            for method in ("auto", "sketch", "lowrank", "hybrid", "peeling")
        ),
        pytest.param(lambda a: petsc_h2.compress(a, POINTS, rtol=1e-2, precondition=sp.eye_array(600)), id="in a norm"),
        pytest.param(lambda a: petsc_h2.Laplace.from_operator(0.0, a, sp.eye_array(600), POINTS), id="posterior"),
    ],
)
def test_no_cycle_keeps_the_operator_after_a_build(build):
    operator = Counted(MATRIX)
    seen = weakref.ref(operator)
    gc.disable()
    try:
        result = build(operator)
        del operator
        assert (seen(), result.report.converged) == (None, True)
    finally:
        gc.enable()
