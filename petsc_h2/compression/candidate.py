"""What a construction method proposes, and how a fitted correction becomes the matrix that is stored."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from petsc_h2.krylov.operators import Operator
from petsc_h2.matrix import arithmetic, bases
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.format import Hierarchy
from petsc_h2.matrix.refine import refine
from petsc_h2.tree.partition import Partition

# Forms the whole matrix of a candidate, which may be costly. It is given the truncation threshold that holds when it
# is called; a fit that has been truncated already ignores that.
Assembler = Callable[[float], Composite]


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fit, and its residual on the held-out columns of the sketch. Make one with `Sampler.screen`.

    Attributes:
        method: the name that the report will carry.
        columns: how many columns of the sketch it was fitted to.
        product: applies the fit, without the previous matrix, to ``(local rows, k)`` vectors.
        assemble: forms the whole matrix. It must not refer to the acceptance test, which keeps the best candidate:
            that cycle would keep the sketch, and the user's operator, alive after the build.
        images: ``(local rows, held out)``, the held-out columns times the whole matrix.
        residual: ``(local rows, held out)``, the operator's images of those columns less `images`.
        frobenius_error: the absolute error in the Frobenius norm, as estimated from `residual`.
    """

    method: str
    columns: int
    product: Operator
    assemble: Assembler
    images: np.ndarray
    residual: np.ndarray
    frobenius_error: float


@dataclass(frozen=True)
class Baseline:
    """The matrix that a build starts from. The methods fit only the operator's difference from it.

    Attributes:
        previous: a matrix near the operator, or None to start from zero.
        stored: the partition on which the result is to be stored.
    """

    previous: Composite | None
    stored: Partition

    def difference(self, x: np.ndarray, images: np.ndarray, side: int = 0) -> np.ndarray:
        """``(A − previous) x`` from ``images = A x``, or for side 1 the same of the transposes. Collective."""
        if self.previous is None:
            return images
        return images - (self.previous.transposed if side else self.previous)(x)

    def plus(self, fitted: Hierarchy, threshold: float) -> Composite:
        """The previous matrix plus a fit, on the partition to store. Collective.

        A fit that needs neither the sum nor another partition is returned as it is. Any other result is truncated at
        `threshold`.
        """
        previous = self.previous
        if previous is None and fitted.partition.refines(self.stored):
            return Composite(fitted)
        fitted = refine(fitted, self.stored.merged(fitted.partition))
        if previous is not None:
            fitted = arithmetic.concatenate(previous.hierarchy, fitted)
        return Composite(bases.truncate(bases.orthogonalize(fitted), threshold), previous.sparse if previous else None)
