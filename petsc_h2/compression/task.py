"""What a build is asked for, and what it returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from petsc_h2.compression.drift import Fingerprint
from petsc_h2.compression.estimate import ASYMMETRY_LIMIT
from petsc_h2.compression.report import Report
from petsc_h2.compression.sketch import Sketch
from petsc_h2.krylov.operators import Operator
from petsc_h2.matrix.composite import Composite
from petsc_h2.tree.partition import Partition


class NoTranspose(Exception):
    """An operator that was thought to have a transpose has none."""


@dataclass(frozen=True)
class Task:
    """An operator to compress, and what else is known of it. Operators map ``(local rows, k)`` arrays in tree order.

    Attributes:
        operator: applies the operator.
        partition: the weak partition of its tree. Every method starts from this one.
        transpose: applies its transpose. It is used only if the operator proves nonsymmetric.
        previous: a matrix near the operator. Only the difference from it is fitted.
        precondition: applies ``W⁻ᵀ``, for a low-rank fit in the norm of ``W Wᵀ``.
        subtracted: applies what `operator` takes off its products, whose rounding error they still carry.
        trusted: whether its symmetry or its transpose is right by construction, so that any mismatch is rounding.
        most_asymmetry: the size of its skew part, over its norm, beyond which it is refused.
        first_columns: a hint at the width that the sketch will need.
        sketch: an earlier sketch of the same operator, to go on from.
        may_be_continued: whether a later build may go on from this one's sketch, which is then worth keeping.
        may_have_changed: whether a checkpoint of another operator is to be replaced, and is no error.
        wasted: how many further vectors the user's functions were given, to find out what shape they take.
    """

    operator: Operator
    partition: Partition
    transpose: Operator | None = None
    previous: Composite | None = None
    precondition: Operator | None = None
    subtracted: Operator | None = None
    trusted: bool = False
    most_asymmetry: float = ASYMMETRY_LIMIT
    first_columns: int = 0
    sketch: Sketch | None = None
    may_be_continued: bool = False
    may_have_changed: bool = False
    wasted: Callable[[], int] = lambda: 0


@dataclass(frozen=True)
class Build:
    """The result of a build.

    Attributes:
        matrix: the best matrix that was found.
        report: its cost and accuracy.
        fingerprint: a few samples, which can show later whether the operator has changed.
        shortfall: the cause and the remedy if the tolerance was missed, and else None.
        columns: how many columns the matrix was fitted to.
        sketch: the samples, if the task may be continued and memory is plentiful.
    """

    matrix: Composite
    report: Report
    fingerprint: Fingerprint
    shortfall: str | None
    columns: int
    sketch: Sketch | None
