"""The symmetric square root and its inverse, as H² matrices, by the coupled Newton-Schulz iteration.

From ``Y = A / ‖A‖`` and ``Z = I``, the steps

    Y ← (3 Y − Y Z Y) / 2,    Z ← (3 Z − Z Y Z) / 2

converge quadratically to the square root of the first ``Y`` and to its inverse, for any symmetric positive definite
``A`` (Higham, Functions of Matrices, SIAM, 2008, chapter 6). They do not correct earlier errors, so every iterate is
compressed tightly, and the result is checked against ``A``.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from petsc_h2.compression.methods import columns_for_similar, resample
from petsc_h2.compression.report import Report
from petsc_h2.krylov.lanczos import LANCZOS_MARGIN
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.norms import two_norm
from petsc_h2.schulz.hyperpower import (
    ASYMPTOTIC,
    NORM_MARGIN,
    STEPS,
    TIGHTEST,
    Iterated,
    SchulzSettings,
    apply_residual,
    scaled_identity,
)

# The errors of all steps add up and grow with the condition number, so iterates are this many times tighter than rtol.
_FIRST_MARGIN = 300
_RESTART_MARGIN = 10  # a second run is this many times tighter than the first one's miss asks for, to avoid a third
_GAP_MARGIN = 10  # the iteration ends at ‖I − Z Y‖ this many times below rtol, which leaves the rest to compression
_DIVERGED = 2  # for a positive definite matrix ‖I − Z Y‖ stays below 1
_STALLED = 0.5  # a step in the asymptotic range that keeps more than this share of the gap ends the iteration


def square_root(matrix: Composite, settings: SchulzSettings, inverted: bool, say: Callable[[str], None]) -> Iterated:
    """The square root of a symmetric positive definite matrix, or if `inverted` its inverse. Collective.

    If the result misses the tolerance, the iteration starts again with its iterates compressed more tightly.
    """
    tree = matrix.tree
    norm = NORM_MARGIN * matrix.two_norm()
    if norm == 0:
        raise ValueError("the matrix is zero, not positive definite; add a regularization")
    tolerance = max(settings.rtol / _FIRST_MARGIN, TIGHTEST)
    samples: list[int] = []
    while True:
        y, z, reason = _iterate(matrix.scaled(1 / norm), settings, tolerance, samples, say)
        root = z.scaled(norm**-0.5) if inverted else y.scaled(norm**0.5)

        def misfit(v: np.ndarray, root: Composite = root, z: Composite = z) -> np.ndarray:
            """``Z A Z − I`` or ``Z (Y Y − A) Z``. Either is about twice the relative error, or more."""
            return root(matrix(root(v))) - v if inverted else z(root(root(z(v))) - matrix(z(v))) / norm

        residual = LANCZOS_MARGIN * two_norm(tree, misfit, steps=STEPS)
        if reason:
            residual = max(residual, 1.0)  # it bounds the error only once Z Y is near I
        if reason or residual <= settings.rtol:
            break
        if tolerance == TIGHTEST:
            reason = "the matrix is too ill-conditioned for this tolerance; raise rtol"
            break
        tolerance = max(tolerance * settings.rtol / residual / _RESTART_MARGIN, TIGHTEST)
        say(f"root: residual {residual:.1e}; starting again, with iterates compressed to {tolerance:.0e}")
    converged = bool(residual <= settings.rtol)
    ranks = root.hierarchy.largest_ranks()
    report = Report(0, min(residual, 1.0), converged, root.two_norm(), ranks, "schulz", residual, tuple(samples))
    return Iterated(root, report, None if converged else reason)


def _iterate(
    y: Composite, settings: SchulzSettings, tolerance: float, samples: list[int], say: Callable[[str], None]
) -> tuple[Composite, Composite, str | None]:
    """Iterate from `y`, and append each step's count of products to `samples`.

    Returns:
        ``Y``, ``Z``, and the cause and the remedy if the iteration failed.
    """
    z = scaled_identity(y, 1.0)
    columns = 0
    gap = 1.0
    for _ in range(settings.max_iterations):
        built = [resample(partial(_step, a, b), None, y.partition, tolerance, columns) for a, b in ((y, z), (z, y))]
        y, z = (each.matrix for each in built)
        columns = min(map(columns_for_similar, built))
        samples.append(sum(each.report.products for each in built))
        before = gap
        gap = two_norm(y.tree, partial(apply_residual, y, z), partial(apply_residual, z, y), steps=STEPS)
        say(f"root: iteration {len(samples)}, {samples[-1]} samples, ‖I − Z Y‖ {gap:.2e}")
        if gap > _DIVERGED or built[1].report.norm > TIGHTEST**-0.5:
            return y, z, "the iteration diverged, so the matrix is not positive definite; regularize it"
        if gap <= settings.rtol / _GAP_MARGIN or (before < ASYMPTOTIC and gap > _STALLED * before):
            return y, z, None
    return y, z, f"it reached its limit of {settings.max_iterations} iterations; raise max_iterations"


def _step(a: Composite, b: Composite, v: np.ndarray) -> np.ndarray:
    """``(3 A − A B A) v / 2``: the next ``Y`` for ``(A, B) = (Y, Z)``, and the next ``Z`` for ``(Z, Y)``."""
    image = a(v)
    return (3 * image - a(b(image))) / 2
