"""A program for test_split.py: each way to divide the ranks, against the whole mesh on every rank."""

import argparse
import json
from pathlib import Path

import numpy as np
from petsc4py import PETSc

from optional import HAS_MFEM
from petsc_h2_apps import advection
from petsc_h2_apps.common.distribute import WORLD
from petsc_h2_apps.common.groups import split_into
from petsc_h2_apps.common.penalties import CellPenalty
from petsc_h2_apps.maxwell.survey import Survey

BDDC = "-state_ksp_type cg -state_pc_type bddc -state_ksp_guess_type pod"
FLAT, SOLID = Survey(2, 0.5, 2.0, 1.5, 3, 4, 6), Survey(3, 1.0, 1.0, 2.0, 1, 2, 3)


def source(words):
    def make(groups):
        advection.add_arguments(parser := argparse.ArgumentParser())
        split = f" --groups {groups}" if groups else ""
        return advection.make_problem(parser.parse_args(f"--observations 200 {words}{split}".split()))

    return make


def conductivity(survey):
    from petsc_h2_apps.maxwell.model import problem_of

    return lambda groups: problem_of(survey, 0.01, 1.0, 1.0, False, groups and split_into(groups))


CASES = {
    "advection": (source("--side 9 --finer-data"), ["", "-state_pc_type lu", "-state_pc_type asm"]),
    "advection 3D": (source("--preset 3d --side 7"), [""]),
    "advection, open": (source("--side 5 --boundary open"), [""]),
    "advection 3D, open": (source("--preset 3d --side 5 --boundary open"), [""]),
}
if HAS_MFEM:
    CASES |= {"maxwell": (conductivity(FLAT), ["", BDDC]), "maxwell 3D": (conductivity(SOLID), ["", BDDC])}


def derivatives(problem):
    """Of the misfit and of the penalty, at a point and in directions that do not depend on the numbering."""
    layout, points = problem.layout, problem.space.points
    m, block = 0.3 * problem.truth, np.sin(points @ np.arange(1.0, 1 + 3 * points.shape[1]).reshape(-1, 3))
    value, gradient = problem.misfit.value_and_gradient(m)
    product = problem.misfit.hessian(m)(block)
    penalty = CellPenalty(problem)
    x = penalty.matrix.createVecRight()
    x.array[:] = layout.rows(m)
    cost, slope = penalty.value_and_gradient(x.array_r)
    vectors = layout.summed(gradient), layout.summed(product), slope, (penalty.hessian(x.array_r) * x).array
    return [value, cost, *(layout.gathered(layout.local(each)) for each in vectors)]


errors, shares = {}, {}
for name, (make, solvers) in CASES.items():
    whole = make(None)
    expected = derivatives(whole)
    for groups in (1, 2) if WORLD.size == 4 else (1,):
        for solver in solvers:
            PETSc.Options().insertString(solver)
            problem = make(groups)
            pairs = zip(derivatives(problem), expected, strict=True)
            error = max(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs) for ours, theirs in pairs)
            errors[f"{name}, {groups} group(s) {solver}"] = max(WORLD.allgather(error))
            for option in PETSc.Options().getAll():
                del PETSc.Options()[option]
        if groups == 1:
            shares[name] = WORLD.allreduce(len(problem.space.weights)) / len(whole.space.weights)
if WORLD.rank == 0:
    Path("found.json").write_text(json.dumps([errors, shares]))
