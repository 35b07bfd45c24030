"""The posterior of a linear problem, in variables that the prior has whitened. It is for large problems in 3D.

There the factor of a Matérn precision ``R = L D⁻¹ L`` outgrows everything else. With ``m = T y``, where
``T = S L⁻¹ √D`` and the diagonal ``S`` sets the variance, the prior of ``y`` is white. Its posterior has the precision
``I + Tᵀ H T`` (Bui-Thanh, Ghattas, Martin and Stadler, SIAM J. Sci. Comput. 35, 2013). That is compressed as an H²
matrix with no sparse term, and ``T`` takes only solves with ``L``, whose stencil is half as wide. The price is that the
variances of ``m`` must be sampled.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

import petsc_h2

from .direct import use_mumps
from .distribute import WORLD
from .problem import Problem

VARIANCE_SAMPLES = 2048  # they leave a deviation with a standard error of 1/√4096, or 1.6%
_BLOCK = 64  # samples that are held at once
_MOST_STEPS = 30  # each multiplies the error by at most the posterior's own


def times(mat: PETSc.Mat, rows: np.ndarray) -> np.ndarray:
    """The product of a Mat with the vector of which this rank has these `rows`. Collective."""
    x, y = mat.createVecs()
    x.array[:] = rows
    mat.mult(x, y)
    image = y.array.copy()
    x.destroy()
    y.destroy()
    return image


class Colouring:
    """The map ``T`` for the Matérn field of Lindgren, Rue and Lindström (2011), with natural boundary conditions.

    That field has a larger deviation near a boundary. So it is scaled to the one that is asked for at every point (Daon
    and Stadler, Inverse Probl. Imaging 12, 2018), from `VARIANCE_SAMPLES` samples. Its methods take and return this
    rank's rows of a block of columns, and are collective.
    """

    def __init__(self, problem: Problem) -> None:
        space, layout = problem.space, problem.layout
        dim = space.points.shape[1]
        smoothness = 2 - dim / 2
        kappa = math.sqrt(8 * smoothness) * problem.length_unit / problem.prior_length
        self._root = np.sqrt(layout.summed(space.lumped_mass))[:, None]
        operator = layout.matrix(space.stiffness(space.identity) + sp.diags_array(kappa**2 * space.lumped_mass))
        operator.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp = PETSc.KSP().create(WORLD)
        self._ksp.setOptionsPrefix("prior_")
        self._ksp.setOperators(operator)
        self._ksp.setTolerances(rtol=1e-12)
        self._ksp.setErrorIfNotConverged(True)
        use_mumps(self._ksp, "cholesky")
        self._ksp.setFromOptions()

        # Every rank draws the whole of the noise, so that the prior does not depend on the count of ranks.
        rng, names, squares = np.random.default_rng(0), layout.rows(layout.names), np.zeros_like(self._root)
        for _ in range(VARIANCE_SAMPLES // _BLOCK):
            samples = self._solve(self._root * rng.standard_normal((layout.size, _BLOCK))[names])
            squares += np.square(samples).sum(axis=1, keepdims=True)
        self._scale = problem.prior_deviation / np.sqrt(squares / VARIANCE_SAMPLES)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        return self._scale * self._solve(self._root * y)

    def transposed(self, x: np.ndarray) -> np.ndarray:
        return self._root * self._solve(self._scale * x)

    def precision(self) -> PETSc.Mat:
        """The sparse ``(T Tᵀ)⁻¹``."""
        half = self._ksp.getOperators()[0].copy()
        right, left = half.createVecs()
        left.array[:], right.array[:] = 1 / self._root[:, 0], 1 / self._scale[:, 0]
        half.diagonalScale(left, right)
        return half.transposeMatMult(half)

    def precision_root(self, z: np.ndarray) -> np.ndarray:
        """``T⁻ᵀ z`` for one vector, which takes no solve."""
        return times(self._ksp.getOperators()[0], z / self._root[:, 0]) / self._scale[:, 0]

    def _solve(self, rows: np.ndarray) -> np.ndarray:
        sizes = (len(rows), None), (None, rows.shape[1])
        loads = PETSc.Mat().createDense(sizes, array=np.asfortranarray(rows), comm=WORLD)
        solutions = loads.duplicate()
        self._ksp.matSolve(loads, solutions)
        result = solutions.getDenseArray().copy()
        loads.destroy()
        solutions.destroy()
        return result


class WhitenedPosterior:
    """Making one samples the Hessian, which is constant, and then finds the mean with that for Newton's matrix.

    Attributes:
        mean: this rank's rows of the MAP point.
        gradients: how many it took, and `converged` whether they fell by the problem's `gradient_reduction`.
        misfit: the data term there.
    """

    def __init__(self, problem: Problem, rtol: float) -> None:
        layout = problem.layout
        self._colour = colour = Colouring(problem)
        product = problem.misfit.hessian(0 * problem.truth)

        def hessian(y: np.ndarray) -> np.ndarray:
            return colour.transposed(layout.summed(product(layout.local(colour(y)))))

        rows = layout.sizes[0]
        self._identity = sp.eye_array(*layout.sizes, k=WORLD.scan(rows) - rows, format="csr")
        self._white = petsc_h2.Laplace.from_operator(
            0.0, hessian, self._identity, layout.rows(problem.space.points), rtol=rtol, comm=WORLD, monitor=True
        )
        self.report = self._white.report
        self._find_mean(problem)

    def sample(self, count: int) -> np.ndarray:
        """This rank's rows of that many samples of ``m``."""
        return self.mean[:, None] + self._colour(self._white.sample(count))

    def variance(self) -> np.ndarray:
        """This rank's rows of the variance of ``m``, from `VARIANCE_SAMPLES` samples. They cost no product."""
        blocks = (self._colour(self._white.sample(_BLOCK, seed)) for seed in range(VARIANCE_SAMPLES // _BLOCK))
        return np.sum([np.square(each).sum(axis=1) for each in blocks], axis=0) / VARIANCE_SAMPLES

    def information_gain(self) -> float:
        """The Kullback-Leibler divergence from the prior, in nats, which a change of variables leaves as it is."""
        return self._white.information_gain(self._identity, prior_mean=-self._white_mean)

    def _find_mean(self, problem: Problem) -> None:
        layout, factor = problem.layout, self._white.matrix.factor()
        y = np.zeros((layout.sizes[0], 1))
        norms = []
        while True:
            self.mean = self._colour(y)[:, 0]
            self.misfit, partial = problem.misfit.value_and_gradient(layout.local(self.mean))
            gradient = y + self._colour.transposed(layout.summed(partial)[:, None])
            norms.append(math.sqrt(WORLD.allreduce(np.vdot(gradient, gradient))))
            objective = self.misfit + WORLD.allreduce(np.vdot(y, y)) / 2
            PETSc.Sys.Print(
                f"  step {len(norms) - 1:3d}  objective {objective:.6e}  gradient {norms[-1] / norms[0]:.1e}"
            )
            self.converged = norms[-1] <= problem.gradient_reduction * norms[0]
            if self.converged or len(norms) > _MOST_STEPS:
                break
            y -= factor.solve(gradient)
        self._white_mean = y[:, 0]
        self.gradients = len(norms)
