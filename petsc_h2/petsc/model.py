"""What the adaptive PC takes the Hessian for, and its factor."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from petsc_h2.invert.factorize import Factorization, factorize
from petsc_h2.invert.recycle import Memory
from petsc_h2.invert.structured import inverse_after_bfgs
from petsc_h2.matrix.arithmetic import add_diagonal
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.format import Hierarchy
from petsc_h2.matrix.product import Operator
from petsc_h2.petsc.reporting import logged
from petsc_h2.petsc.samples import Sampled
from petsc_h2.petsc.scaling import Scaling
from petsc_h2.petsc.system import System

_DEPENDENT = 1e-8  # a combination of unit vectors with this curvature may be rounding error


class Model:
    """``share · Pmat + diagonal + samples``, on the free rows. All is collective."""

    def __init__(self, system: System, scaling: Scaling, sampled: Sampled | None = None) -> None:
        self.system, self.scaling, self.sampled = system, scaling, sampled
        self._updated: list[Operator | None] = []  # the result of `updated_inverse`, once it is known

    @property
    def is_diagonal(self) -> bool:
        return self.sampled is None and not (self.system.has_exact and self.scaling.share)

    @property
    def ready(self) -> bool:
        """Whether a solve needs no factorization first."""
        return self.is_diagonal or "factors" in vars(self)

    def solve(self, x: np.ndarray) -> np.ndarray:
        return x / self.scaling.diagonal[:, None] if self.is_diagonal else self.factors.sweeps.solve(x)

    def updated_inverse(self, memory: Memory) -> Operator | None:
        """After the memory's BFGS updates of all but ``Pmat``. It is kept until `forget_updates`."""
        if not self._updated:
            team, sparse = self.system.partition.tree.team, self.system.exact_product
            solve = self.factors.sweeps.solve  # not our own method, whose cycle would keep an old factor alive
            with logged("H2Factor"):
                self._updated = [inverse_after_bfgs(team, memory, sparse, self.apply_without_pmat, solve)]
        return self._updated[0]

    def forget_updates(self) -> None:
        self._updated = []

    def apply_without_pmat(self, x: np.ndarray) -> np.ndarray:
        diagonal = self.scaling.diagonal[:, None] * x
        return diagonal if self.sampled is None else diagonal + self.system.on_free(self.sampled.matrix(x))

    def mismatch(self, directions: np.ndarray, images: np.ndarray, solved: np.ndarray) -> tuple[float, float]:
        """On columns of unit curvature: a condition number that is 1 for any multiple of the Hessian, and the multiple.

        It is the product of the mean Rayleigh quotients of the model and of its inverse, so it costs no product.
        `solved` is `solve` of the images.
        """
        pairs = (directions, self._apply(directions)), (images, solved)
        dots = np.stack([np.einsum("ij,ij->j", *pair) for pair in pairs])
        above, below = np.abs(self.system.partition.tree.team.sum(dots)).mean(axis=1)
        return (above * below, np.sqrt(above / below)) if 0 < above * below < np.inf else (np.inf, 1.0)

    def least_mismatch(self, directions: np.ndarray, images: np.ndarray, guesses: np.ndarray) -> float:
        """A lower bound on `mismatch` with no factor, from `guesses` at the solves.

        The Galerkin solution in any subspace underestimates ``zᵀ M⁻¹ z``, if ``M`` is positive definite.
        """
        team, basis = self.system.partition.tree.team, np.hstack([directions, guesses])
        core, loads = team.sum(basis.T @ self._apply(basis)), team.sum(basis.T @ images)
        curvatures = np.diag(core)
        if not (np.isfinite(core).all() and (curvatures > 0).all()):
            return 0.0
        scales = curvatures[:, None] ** -0.5
        values, vectors = np.linalg.eigh(scales * core * scales.T)
        if values[0] < -_DEPENDENT:
            return 0.0
        below = np.square(vectors.T @ (scales * loads)).T @ (1 / (values + 2 * _DEPENDENT))
        return float(curvatures[: images.shape[1]].mean() * below.mean())

    @cached_property
    def factors(self) -> Factorization:
        norm, error = (self.sampled.norm, self.sampled.error) if self.sampled else (0.0, 0.0)
        diagonal, team = self.scaling.diagonal, self.system.partition.tree.team
        norm += team.max(diagonal.max() if len(diagonal) else 0.0)
        with logged("H2Factor"):
            matrix, free = self._assembled(), self.system.free
            return factorize(
                matrix if free is None else matrix.restricted(free), norm, error, error, self.system.single
            )

    def describe(self) -> list[str]:
        sampled, factors = self.sampled, self.factors
        ranks = " ".join(map(str, sampled.matrix.hierarchy.largest_ranks())) if sampled else "none, with no samples"
        error = f"{sampled.relative_error:.2e}" if sampled else "none, with no samples"
        return [
            f"largest ranks by level, from the top: {ranks}",
            f"estimated relative error: {error}",
            f"factor memory: {factors.nbytes / 1e6:.3g} MB",
            f"lifted pivots: {factors.lifted}",
        ]

    def _apply(self, x: np.ndarray) -> np.ndarray:
        rest = self.apply_without_pmat(x)
        if self.system.has_exact and self.scaling.share:
            rest += self.scaling.share * self.system.exact_product(x)
        return rest

    def _assembled(self) -> Composite:
        system, scaling = self.system, self.scaling
        sparse = system.shifted_exact() if scaling.share == 1 else system.shifted_exact().scaled(scaling.share)
        # The diagonal joins the dense blocks, where it is. The sparse term then stays the same from model to model.
        matrix = self.sampled.matrix if self.sampled else Composite(Hierarchy.zeros(system.partition))
        return Composite(add_diagonal(matrix.hierarchy, scaling.diagonal), matrix.sparse).plus_sparse(sparse)
