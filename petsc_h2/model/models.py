"""What the Hessian may be taken for, and the inverse of each such model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import suppress
from functools import cached_property

from petsc_h2.backend.base import Array
from petsc_h2.compression.approximation import Approximation
from petsc_h2.factor.factorize import Factorization, factorize
from petsc_h2.factor.frontal import FrontalFactor
from petsc_h2.factor.pivots import NotPositiveDefinite
from petsc_h2.krylov.woodbury import Inverse
from petsc_h2.matrix.arithmetic import add_diagonal
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.format import Hierarchy
from petsc_h2.model.coarse import Parts
from petsc_h2.model.fitting import Weights
from petsc_h2.model.inverter import Inverter
from petsc_h2.model.known import Known
from petsc_h2.model.monitor import Monitor
from petsc_h2.model.root import TwoLevelRoot
from petsc_h2.model.two_level import TwoLevel


class Model(ABC):
    """A stand-in for the Hessian on the free rows: ``share · R``, plus a guess at the rest. It never changes."""

    def __init__(self, known: Known, monitor: Monitor, share: float, inverter: Inverter) -> None:
        self.known, self._monitor, self.share, self._inverter = known, monitor, share, inverter

    @abstractmethod
    def _inverse(self) -> Inverse:
        """Factor the model, and return its solve.

        That must not refer to the model, or the cycle would keep the factor alive.
        """

    @abstractmethod
    def rest(self, x: Array) -> Array:
        """The product of all but ``R`` with a ``(rows, k)`` block."""

    @abstractmethod
    def describe(self) -> list[str]:
        """The lines of ``-ksp_view``."""

    @property
    @abstractmethod
    def is_exact(self) -> bool:
        """Whether `solve` is its inverse to rounding."""

    @property
    @abstractmethod
    def parts(self) -> Parts:
        """Its matrices, without any samples. Rows that are not free keep only their diagonal."""

    def root(self) -> TwoLevelRoot:
        """A square root near that of the `parts`, with all of ``R`` and all rows free. It needs no factor."""
        return self._inverter.root(self.known, self.parts)

    @cached_property
    def solve(self) -> Inverse:
        """The model's inverse, which is factored at the first use."""
        return self._inverse()

    @property
    def ready(self) -> bool:
        """Whether a solve needs no factorization first."""
        return "solve" in vars(self)

    def times(self, x: Array) -> Array:
        """The free rows of the product with a ``(rows, k)`` block."""
        return self.known.on_free(self.rest(x)) + self.share * self.known.times(x)


class Fitted(Model):
    """A model whose rest is an H² matrix on spline bases.

    If ``R`` is indefinite, `solve` may raise `NotPositiveDefinite`.
    """

    def __init__(self, known: Known, monitor: Monitor, share: float, inverter: Inverter, weights: Weights) -> None:
        super().__init__(known, monitor, share, inverter)
        self._splines, self.weights = inverter.splines(known), weights

    @property
    def is_exact(self) -> bool:
        return not isinstance(self._factor, TwoLevel)

    @property
    def parts(self) -> Parts:
        known, weights = self.known, self.weights
        scales = weights.scales if known.free is None else weights.scales * known.free
        return Parts(known.free_sparse, self.share, weights.whole_diagonal, scales, weights.atoms)

    def rest(self, x: Array) -> Array:
        weights = self.weights
        return weights.whole_diagonal[:, None] * x + self._splines.weighted(weights.scales, weights.atoms, x)

    def describe(self) -> list[str]:
        splines, factor = self._splines, self._factor
        ranks = "none" if isinstance(factor, TwoLevel) else " ".join(map(str, factor.ranks)) or "none"
        return [
            f"fitted bases: {splines.sharing.count} splines on {len(splines.levels)} grids",
            f"largest ranks by level, from the top: {ranks}",
            "estimated relative error: none, with no samples",
            *_described(factor),
        ]

    def _inverse(self) -> Inverse:
        return _inverse_by(self._factor)

    @cached_property
    def _factor(self) -> FrontalFactor | TwoLevel:
        with self._monitor.timed("H2Factor"):
            return self._inverter.inverse(self.known, self.parts)


class Shifted(Model):
    """A model whose rest is a diagonal plus any samples. Its factor is positive definite whatever they are."""

    def __init__(
        self,
        known: Known,
        monitor: Monitor,
        share: float,
        inverter: Inverter,
        diagonal: Array,
        sampled: Approximation | None = None,
    ) -> None:
        super().__init__(known, monitor, share, inverter)
        self.diagonal, self.sampled = diagonal, sampled

    @property
    def is_exact(self) -> bool:
        return self._is_diagonal or not isinstance(self._factors, TwoLevel)

    @property
    def ready(self) -> bool:
        return self._is_diagonal or super().ready

    @property
    def parts(self) -> Parts:
        filler = 0.0 if self.known.free is None else 1 - self.known.free  # these rows of a vector are zero
        return Parts(self.known.free_sparse, self.share, self.diagonal + filler)

    def rest(self, x: Array) -> Array:
        scaled = self.diagonal[:, None] * x
        return scaled if self.sampled is None else scaled + self.sampled.matrix(x)

    def describe(self) -> list[str]:
        sampled = self.sampled
        ranks = " ".join(map(str, sampled.report.ranks)) if sampled else "none, with no samples"
        error = f"{sampled.report.error:.2e}" if sampled else "none, with no samples"
        return [
            f"largest ranks by level, from the top: {ranks}",
            f"estimated relative error: {error}",
            *_described(None if self._is_diagonal else self._factors),
        ]

    @property
    def _is_diagonal(self) -> bool:
        return self.sampled is None and not (self.share and self.known.has_sparse)

    def _inverse(self) -> Inverse:
        diagonal = self.diagonal[:, None]
        if self._is_diagonal:
            return Inverse(lambda x: x / diagonal)
        return _inverse_by(self._factors)

    @cached_property
    def _factors(self) -> Factorization | FrontalFactor | TwoLevel:
        """The inverter's choice if that serves, since it is several times quicker, and else the ULV factor."""
        known = self.known
        with self._monitor.timed("H2Factor"):
            if self.sampled is None and not (known.single and self._inverter.is_cheap(known, False)):
                with suppress(NotPositiveDefinite):
                    return self._inverter.inverse(known, self.parts)
            return self._ulv_factor()

    def _ulv_factor(self) -> Factorization:
        known, diagonal = self.known, self.diagonal
        norm, error = (self.sampled.report.norm, self.sampled.absolute_error) if self.sampled else (0.0, 0.0)
        sparse = known.sparse if self.share == 1 else known.sparse.scaled(self.share)
        # The diagonal joins the dense blocks, where it is. The sparse term then stays the same from model to model.
        matrix = self.sampled.matrix if self.sampled else Composite(Hierarchy.zeros(known.partition))
        shifted = add_diagonal(matrix.hierarchy, diagonal)
        matrix = Composite(shifted, matrix.sparse).plus_sparse(sparse)
        matrix = matrix if known.free is None else matrix.restricted(known.free)
        norm += known.partition.tree.communicator.max(diagonal.max() if len(diagonal) else 0.0)
        return factorize(matrix, norm, error, error, known.single)


def _inverse_by(factor: Factorization | FrontalFactor | TwoLevel) -> Inverse:
    if isinstance(factor, FrontalFactor):
        return Inverse(factor.signed, factor.up, factor.down)
    return Inverse(factor.solve if isinstance(factor, TwoLevel) else factor.sweeps.solve)


def _described(factor: Factorization | FrontalFactor | TwoLevel | None) -> list[str]:
    lifted = factor.lifted if isinstance(factor, Factorization) else 0
    last = factor.describe() if isinstance(factor, TwoLevel) else f"lifted pivots: {lifted}"
    return [f"factor memory: {0 if factor is None else factor.nbytes / 1e6:.3g} MB", last]
