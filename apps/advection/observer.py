"""The map ``J = B A⁻¹ M`` from a source to its observations, by PETSc's solvers on one group of ranks."""

from __future__ import annotations

from typing import Any

import numpy as np
from petsc4py import PETSc

from ..common.direct import use_mumps
from ..common.distribute import has_options, set_defaults
from .discretization import Discretization
from .spike import Spike

SPIKE_RANKS = 4  # beyond them, the dense matrix of the borders would cost as much as the factors
_RTOL = 1e-12  # of an iterative solver; the Hessian is symmetric only to this accuracy
_MOST_ITERATIONS = 5000
_BLOCKS_TRANSPOSED = hasattr(PETSc.PC, "matApplyTranspose")  # an older PETSc takes only one column at a time


class Observer:
    """Applies ``J`` and ``Jᵀ`` to blocks of columns. A rank has the observations that lie in its own cells."""

    def __init__(self, discretization: Discretization, points: np.ndarray, prefix: str = "state_") -> None:
        """Observe at the ``(count, dim)`` points. The KSP takes the options that start with `prefix`. Collective."""
        states = discretization.states
        rows = discretization.observation_matrix(points)
        self.own = np.flatnonzero(np.diff(rows.indptr))  # the numbers of this rank's observations
        self.failed = False  # whether a solve has not converged
        self.observe = states.from_rows(rows[self.own])
        self._source = discretization.source_matrix
        self.solver = _solver(discretization, prefix)

    def forward(self, sources: np.ndarray) -> np.ndarray:
        """This rank's rows of ``J sources``, for a block of sources on its patch."""
        state = self._solve(self._block(self._source @ sources), transposed=False)
        observed = self.observe.matMult(state)
        result = observed.getDenseArray().copy()
        state.destroy()
        observed.destroy()
        return result

    def adjoint(self, residuals: np.ndarray) -> np.ndarray:
        """This rank's part of ``Jᵀ residuals``, on its patch."""
        block = self._block(residuals)
        adjoint = self._solve(self.observe.transposeMatMult(block), transposed=True)
        result = self._source.T @ adjoint.getDenseArray()
        block.destroy()
        adjoint.destroy()
        return result

    def destroy(self) -> None:
        self.solver.destroy()
        self.observe.destroy()

    def _block(self, rows: np.ndarray) -> Any:
        block = PETSc.Mat().createDense(((len(rows), None), (None, rows.shape[1])), comm=self.solver.getComm()).setUp()
        block.getDenseArray()[:] = rows
        return block

    def _solve(self, loads: Any, transposed: bool) -> Any:
        """Solve with ``A`` or ``Aᵀ`` for a dense matrix of `loads`, which this destroys."""
        solutions = loads.duplicate()
        if self.solver.getType() == "preonly" and (_BLOCKS_TRANSPOSED or not transposed):
            (self.solver.matSolveTranspose if transposed else self.solver.matSolve)(loads, solutions)
            self.failed |= self.solver.getConvergedReason() < 0
        else:  # PETSc would loop too, but would report only on the last column
            load, solution = self.solver.getOperators()[0].createVecs()
            for given, found in zip(loads.getDenseArray().T, solutions.getDenseArray().T, strict=True):
                load.array[:] = given
                (self.solver.solveTranspose if transposed else self.solver.solve)(load, solution)
                found[:] = solution.array_r
                self.failed |= self.solver.getConvergedReason() < 0
        loads.destroy()
        return solutions


def _solver(discretization: Discretization, prefix: str) -> Any:
    """The KSP of the state equation. It is an LU factorization, unless its options change that."""
    states, flat = discretization.states, discretization.mesh.dim == 2
    matrix = states.from_rows(discretization.state_matrix, 3 if flat else 1)
    ksp = PETSc.KSP().create(states.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setTolerances(rtol=_RTOL, max_it=_MOST_ITERATIONS)
    if prefix == "data_" and not flat:  # one solve on a finer mesh does not repay a factor in 3D
        set_defaults({"data_pc_type": "bjacobi"})
    if flat and states.comm.size == 1 and PETSc.Options(prefix).getString("pc_type", "lu") == "lu":
        matrix = matrix.convert("baij")  # PETSc's own factor, by blocks, solves faster than MUMPS at such sizes
        ksp.setType("preonly")
        ksp.getPC().setType("lu")
    elif flat and states.comm.size <= SPIKE_RANKS and not has_options(f"{prefix}pc_"):
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(Spike())
    else:
        use_mumps(ksp, "lu")
    ksp.setOperators(matrix)
    matrix.destroy()
    ksp.setFromOptions()
    return ksp
