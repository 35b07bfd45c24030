"""A source inversion on a grid, as a user with a Newton loop of their own would hand it to `HessianSolver`."""

from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp

import petsc_h2
from support import COMM, Counted, grid_laplacian, grid_points, mine, whole


class Problem:
    def __init__(self, side=20):
        self.n, self.points = side**2, grid_points(side)
        self.penalty = sp.csr_array(1e-6 * (grid_laplacian(side) + 0.1 * sp.eye_array(self.n)))
        blur = np.linalg.inv((4 * grid_laplacian(side) + sp.eye_array(self.n)).toarray())
        self.misfit = blur @ blur

    def solver(self, **options):
        return petsc_h2.HessianSolver(self.points[mine(self.n)], comm=COMM, **options)

    def hessian(self, step=0):
        """The whole Hessian and its sparse part, which both change a little from step to step."""
        scales = 1 + 0.05 * step * self.points[:, 0]
        penalty = (1 + step / 4) * self.penalty
        return scales[:, None] * self.misfit * scales + penalty, penalty

    def rhs(self, seed=0):
        return self.hessian()[0] @ np.random.default_rng(seed).standard_normal(self.n)

    def products(self, solver, step=0, seed=None, rtol=1e-6, **more):
        """Solve the system of that step, check the true residual, and return the count of products."""
        (matrix, penalty), b, rows = self.hessian(step), self.rhs(step if seed is None else seed), mine(self.n)
        operator = Counted(matrix)
        x = whole(
            solver.solve(
                SimpleNamespace(matvec=lambda v: operator(v[:, None])), b[rows], penalty[rows], rtol=rtol, **more
            )
        )
        free = whole(more["free"]) if "free" in more else slice(None)
        assert np.linalg.norm((matrix @ x - b)[free]) <= rtol * np.linalg.norm(b[free])
        assert solver.report.converged
        assert solver.report.products == operator.products
        return operator.products
