"""What the adaptive PC takes the Hessian for, and its factor."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from petsc_h2.invert.factorize import Factorization, factorize
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.format import Hierarchy
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.petsc.reporting import logged
from petsc_h2.petsc.samples import Sampled
from petsc_h2.petsc.scaling import Scaling
from petsc_h2.petsc.system import System


class Model:
    """``share · Pmat + diagonal + samples``, on the free rows. All is collective."""

    def __init__(self, system: System, scaling: Scaling, sampled: Sampled | None = None) -> None:
        self.system, self.scaling, self.sampled = system, scaling, sampled

    @property
    def is_diagonal(self) -> bool:
        return self.sampled is None and not (self.system.has_exact and self.scaling.share)

    def solve(self, x: np.ndarray) -> np.ndarray:
        return x / self.scaling.diagonal[:, None] if self.is_diagonal else self.factors.sweeps.solve(x)

    def apply_without_pmat(self, x: np.ndarray) -> np.ndarray:
        diagonal = self.scaling.diagonal[:, None] * x
        return diagonal if self.sampled is None else diagonal + self.system.on_free(self.sampled.matrix(x))

    def mismatch(self, directions: np.ndarray, images: np.ndarray) -> tuple[float, float]:
        """On columns of unit curvature: a condition number that is 1 for any multiple of the Hessian, and the multiple.

        It is the product of the mean Rayleigh quotients of the model and of its inverse, so it costs no product.
        """
        applied = self.scaling.share * (self.system.shifted_exact() @ directions) + self.apply_without_pmat(directions)
        dots = np.array(
            [np.einsum("ij,ij->j", *pair) for pair in ((directions, applied), (images, self.solve(images)))]
        )
        above, below = np.abs(self.system.partition.tree.team.sum(dots)).mean(axis=1)
        return (above * below, np.sqrt(above / below)) if 0 < above * below < np.inf else (np.inf, 1.0)

    @cached_property
    def factors(self) -> Factorization:
        norm, error = (self.sampled.norm, self.sampled.error) if self.sampled else (0.0, 0.0)
        with logged("H2Factor"):
            matrix, free = self._assembled(), self.system.free
            return factorize(matrix if free is None else matrix.restricted(free), norm, error)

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

    def _assembled(self) -> Composite:
        system, scaling = self.system, self.scaling
        sparse = system.shifted_exact().scaled(scaling.share)
        sparse += SparseTerm.of_diagonal(system.partition.tree, scaling.diagonal)
        matrix = self.sampled.matrix if self.sampled else Composite(Hierarchy.zeros(system.partition))
        return matrix.plus_sparse(sparse)
