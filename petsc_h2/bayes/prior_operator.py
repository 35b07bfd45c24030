"""A prior whose precision ``R`` is an operator, such as ``K M⁻¹ K`` with a consistent mass matrix.

A sparse approximation ``S``, such as that with the lumped mass, differs from it by a bounded factor on most modes. So
``R − S`` is not of low rank, but it is nearly local, and its products are not those of the misfit. It is compressed
first, as if it were the misfit of a posterior with the prior ``S``, until the factor of ``S + H`` has

    ‖W⁻¹ R W⁻ᵀ − I‖₂ ≤ rtol / 10.

That sum then stands for the prior in all matrices, and the posterior's error is still measured against ``R`` itself.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from petsc_h2.api.operators import block_function, in_tree_order, is_sparse, sparse_term
from petsc_h2.backend.base import Array
from petsc_h2.bayes.known import KnownPrior
from petsc_h2.bayes.refine import Hints, sample_precision
from petsc_h2.bayes.units import units_of
from petsc_h2.compression.settings import Settings
from petsc_h2.compression.task import Task
from petsc_h2.factor.factorize import factorize_approximation
from petsc_h2.krylov.operators import Operator, column_size
from petsc_h2.matrix.norms import two_norm
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.partition import Partition
from petsc_h2.tree.random import gaussian_columns

_PRIOR_SHARE = 0.1  # of the tolerance; this error is of full rank, so low rank could not make up for a larger one
_USABLE_SHARE = 0.5  # of the tolerance; a prior that stops above this is refused before the misfit is sampled
# An error in the 2-norm counts against the least eigenvalue. But little of it falls on the few smooth modes, so the
# first fit may exceed that bound by this times √n. A fit is dear here, so it pays to start near the right tolerance.
_SPREAD = 5.0
_SAME = 1e-13  # images that agree to this share are of one operator; a looser test would not see the smooth modes
_STREAM = 1 << 45  # keeps the fingerprint apart from a sketch
_MOST_PRODUCTS = 16384  # of the prior; they are cheap, so this only bounds the time


def known_part(
    partition: Partition,
    prior: Any,
    approximation: Any,
    name: str,
    rtol: float,
    say: Callable[[str], None],
    earlier: KnownPrior | None = None,
) -> KnownPrior:
    """The user's `prior`, for a posterior of that tolerance. Collective.

    Args:
        partition: the weak partition of the posterior.
        prior: a sparse matrix, or an operator as `compress` takes them.
        approximation: for an operator, a sparse matrix near it, as the user's or as a `SparseTerm`.
        name: what error messages call the prior.
        rtol: the tolerance of the posterior.
        say: gets a line of progress after each fit.
        earlier: a prior that has been compressed, and serves again if it is the same operator.
    """
    tree = partition.tree
    communicator = tree.communicator
    if is_sparse(communicator, prior, "the prior"):
        return KnownPrior.of_sparse(_symmetric(sparse_term(tree, prior, name), name))
    if earlier is not None and earlier.fingerprint is not None:
        product, fingerprint = _operator_of(tree, prior)
        change = column_size(communicator, fingerprint - earlier.fingerprint)
        if change <= _SAME * column_size(communicator, fingerprint):
            return replace(earlier, product=product)
    if communicator.any(approximation is None):
        raise TypeError(
            f"{name} is not a sparse matrix; pass a SciPy sparse matrix or a sparse PETSc Mat, or else an operator "
            "with a sparse matrix near it as approximation=, such as the same prior with a lumped mass"
        )
    if not isinstance(approximation, SparseTerm):
        approximation = sparse_term(tree, approximation, "the approximation")
    sparse = _symmetric(approximation, "the approximation")
    product, fingerprint = _operator_of(tree, prior)
    task = Task(lambda x: product(x) - sparse @ x, partition, subtracted=sparse.__matmul__)
    settings = Settings(_PRIOR_SHARE * rtol, _MOST_PRODUCTS, method="sketch")
    units = units_of(task.operator, sparse, _MOST_PRODUCTS)[0]
    known = KnownPrior.of_sparse(sparse)
    balanced = known if units is None else known.scaled(tree.backend.asarray(1 / units))
    inverse = factorize_approximation(balanced.matrix(partition), name).sweeps.solve
    hints = Hints(None, tolerance=_SPREAD * np.sqrt(tree.n) * settings.rtol / two_norm(tree, inverse))
    try:
        sampled = sample_precision(task, known, settings, lambda line: say(f"the prior, {line}"), units, hints)
    except np.linalg.LinAlgError:
        raise ValueError(f"{name} must be positive definite, and a product shows that it is not; check it") from None
    except ValueError as error:
        raise ValueError(f"in {name}, {error}") from error
    if sampled.error > _USABLE_SHARE * rtol:
        raise ValueError(
            f"{name} could be compressed only to error {sampled.error:.1e} in its own norm, too much for rtol "
            f"{rtol:g}; it must be positive definite, with accurate solves inside it. The cause: {sampled.shortfall}"
        )
    matrix = sampled.balanced.matrix
    if sampled.units is not None:
        sides = tree.backend.asarray(sampled.units)
        matrix = matrix.diagonally_scaled(sides, sides)
    return KnownPrior(product, sparse, matrix.hierarchy, fingerprint)


def _operator_of(tree: ClusterTree, prior: Any) -> tuple[Operator, Array]:
    """The user's operator in tree order, and its `KnownPrior.fingerprint`. Collective."""
    product = in_tree_order(tree, block_function(tree.communicator, prior, tree.user_size))
    return product, product(gaussian_columns(tree, 1, _STREAM))


def _symmetric(term: SparseTerm, name: str) -> SparseTerm:
    if not term.symmetric:
        raise ValueError(f"{name} is not symmetric; pass (R + R.T) / 2")
    return term
