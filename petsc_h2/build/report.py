"""What a build tells about itself."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Report:
    """The cost and accuracy of a compressed operator ``A``. A sparse term that is added later changes neither.

    Attributes:
        products: every vector that the operator was applied to, the checks included.
        error: an estimate of ``‖A − H‖₂ / ‖A‖₂``, from products that the fit never saw.
        converged: whether `error` met the tolerance.
        norm: an estimate of ``‖A‖₂``.
        ranks: the largest basis on each level, from the children of the root to the leaves.
    """

    products: int
    error: float
    converged: bool
    norm: float
    ranks: tuple[int, ...]
