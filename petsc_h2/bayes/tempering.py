"""A Gaussian that errs towards the prior, from a fit that is too crude to be positive definite with it.

The error of such a fit ``H`` of the misfit ``B`` exceeds the least eigenvalues of the precision. Lifting the pivots to
that error would pass it off as information, and make the variances far too small. So the fit gets only a weight ``t``
at which the prior ``R`` outweighs its error, as if the data were noisier. Low rank has the rest of the weight:

    A ≈ R + t H + (1 − t) N.

``N`` is Nyström's approximation from all the products (secant.py), which never exceeds a semidefinite ``B``. The error
of ``t H`` has both signs, and since the inverse is convex, on average it raises the variances too.
"""

from __future__ import annotations

from dataclasses import replace

from petsc_h2.bayes.known import KnownPrior
from petsc_h2.compression.approximation import Approximation
from petsc_h2.compression.report import Report
from petsc_h2.factor.factorize import Factorization, factorize_approximation
from petsc_h2.factor.pivots import NotPositiveDefinite
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.sparse import SparseTerm

_OCTAVES, _BISECTIONS = 16.0, 6  # the weight is sought down to 2⁻¹⁶, and is found to within a fifth


def definite_factor(precision: Approximation) -> Factorization | None:
    """The factor of a precision, ready for its variances, or None if it is not positive definite. Collective."""
    try:
        wanted = SparseTerm.identity(precision.tree, 1.0)
        return factorize_approximation(precision, "a Gaussian", wanted=wanted, lift=False)
    except NotPositiveDefinite:
        return None


def tempered(fit: Composite, report: Report, known: KnownPrior) -> tuple[float, Approximation] | None:
    """A safe weight ``t`` for the `fit` that has this `report`, and ``R + t H``; or else None. Collective."""

    def weighted(weight: float) -> Approximation:
        return Approximation(known.added_to(fit.scaled(weight)), replace(report, norm=weight * report.norm))

    sound, unsound = _OCTAVES, 0.0
    for _ in range(_BISECTIONS):
        middle = (sound + unsound) / 2
        sound, unsound = (middle, unsound) if definite_factor(weighted(2**-middle)) else (sound, middle)
    # The sum is nearly singular at the largest weight. A fit that is far off gets half of it, and a close one more.
    weight = 2**-sound / (2 - 2**-sound)
    return None if sound == _OCTAVES else (weight, weighted(weight))
