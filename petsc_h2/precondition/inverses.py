"""The two ways to invert a matrix that was compressed to a tolerance: a direct factor, or Newton-Schulz iterations."""

from __future__ import annotations

import warnings

from petsc_h2.compression.approximation import Approximation
from petsc_h2.factor.factorize import Factorization, factorize_approximation
from petsc_h2.krylov.operators import Operator
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.model.monitor import Monitor
from petsc_h2.precondition.settings import PCSettings
from petsc_h2.schulz.hyperpower import invert


def invert_matrix(
    matrix: Approximation, settings: PCSettings, guess: Approximation | None, monitor: Monitor
) -> Factorization | Approximation:
    """A factor, or an explicit inverse that starts from `guess`. For a symmetric matrix either is positive definite."""
    if settings.inverse == "schulz":
        with monitor.timed("H2Schulz"):
            # A shift by the compression error undoes any indefiniteness that the compression caused.
            for shift in (0.0, matrix.absolute_error)[: 1 + bool(matrix.absolute_error)]:
                shifted = matrix.plus_sparse(SparseTerm.identity(matrix.tree, shift)) if shift else matrix
                result = invert(
                    shifted.matrix, settings.schulz(), guess.matrix if guess else None, monitor.say, definite=True
                )
                if result.report.converged:
                    return Approximation(result.matrix, result.report)
        message = f"-pc_h2_inverse schulz stopped at residual {result.report.residual:.1e}: {result.shortfall}"
        if not matrix.matrix.symmetric:
            raise ValueError(message)
        warnings.warn(f"{message}. The PC uses the direct factor for this matrix", RuntimeWarning, stacklevel=1)
    with monitor.timed("H2Factor"):
        factor = factorize_approximation(matrix, "factor", single=settings.precision == "single")
    monitor.say(f"factored, with {factor.lifted} pivots lifted")
    return factor


def sweep_of(inverse: Factorization | Approximation, name: str) -> Operator:
    """The map of that `name`: "solve", "transpose", or for a factor ``W Wᵀ`` one of its halves.

    Those are "whiten" for ``W⁻¹``, and "inv_sqrt" for ``W⁻ᵀ``.
    """
    if isinstance(inverse, Factorization):
        return getattr(inverse.sweeps, "solve" if name == "transpose" else name)
    if name not in ("solve", "transpose"):
        raise ValueError(
            "an explicit inverse has no symmetric halves; use -pc_h2_inverse factor, or another -ksp_pc_side"
        )
    return inverse.matrix if name == "solve" else inverse.matrix.transposed


def describe_matrix(matrix: Approximation) -> list[str]:
    report = matrix.report
    return [
        f"largest ranks by level, from the top: {' '.join(map(str, report.ranks)) or 'none'}",
        f"matrix memory: {matrix.nbytes / 1e6:.3g} MB",
        f"products spent on this matrix: {report.products} ({report.method})",
        f"estimated relative error: {report.error:.2e} ({'converged' if report.converged else 'NOT converged'})",
    ]


def describe_inverse(inverse: Factorization | Approximation) -> list[str]:
    if isinstance(inverse, Factorization):
        return [f"factor memory: {inverse.nbytes / 1e6:.3g} MB", f"lifted pivots: {inverse.lifted}"]
    report = inverse.report
    return [
        f"inverse memory: {inverse.nbytes / 1e6:.3g} MB",
        f"inverse: {report.iterations} iterations, residual {report.residual:.1e}",
    ]
