"""A strongly partitioned matrix from a kernel's entries. No dense intermediate is formed.

The matrix comes from nested skeletons (skeletons.py), which see only a sample of each node's far field. A sample can
miss a feature of the kernel, so the result is checked against exact entries (survey.py), and is built again if it
fails. Only a survey of all entries needs all points on one rank.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from petsc_h2.backend.blocks import Blocks, batches
from petsc_h2.backend.dense import transposed
from petsc_h2.backend.threads import one_blas_thread
from petsc_h2.compression.entries import Guarded, Kernel, points_at
from petsc_h2.compression.far_field import FarField, Sampled, Witnessed, pieces, spread
from petsc_h2.compression.interpolative import UNDERFLOW
from petsc_h2.compression.report import Report
from petsc_h2.compression.skeletons import Thresholds, skeletonize
from petsc_h2.compression.survey import Survey, sampled_error
from petsc_h2.matrix.composite import Composite
from petsc_h2.tree.partition import Partition

# The attempts that take the far field to be smooth. Each samples more, and is more accurate, than the one before.
_ATTEMPTS = 3
_FIRST_SAMPLES, _MORE_SAMPLES = 12, 3  # the columns of a far node two levels up, and their factor for each attempt
# The errors of all nodes and levels add up, so the skeletons are this many times more accurate than the tolerance.
_FIRST_MARGIN, _MORE_MARGIN = 100, 5
_SURVEYED_MARGINS = (100, 2500)  # the same after a survey: those of the first and of the last attempt
_FLOOR_MARGIN = 100  # a faint block is resolved down to the accuracy times the largest entry, divided by this
# Before those attempts comes a thrifty one, with few samples, that aims at the tolerance by an estimate of the norm.
# With this margin, the error of a smooth kernel is about half of what would leave a doubt.
_THRIFTY_MARGIN, _THRIFTY_SAMPLES = 24, 4
_DOUBTFUL = 0.1  # of the target; smooth kernels stay below it, and above it other columns may be far worse
_NEAR_MISS = 10  # times the target; a larger error means that the samples pass over some feature of the kernel

# When all entries are surveyed, by the number of points.
_ALWAYS_SURVEYED = 1 << 12  # up to here, all entries take about as long as the build
_MOST_SURVEYED = 1 << 16  # here they take minutes

# Whether the kernel is symmetric.
_FIRST_POINTS = 256  # spread over the domain for a first look; their block costs as much as a few leaves do
_ROUNDING = 1e-12  # of a block's largest entry; a smaller difference from its transpose is rounding error
_SKEW_MARGIN = 10  # a survey allows a skew part of the tolerance divided by this, which leaves the rest to the fit


class _FirstLook(NamedTuple):
    """What the diagonal blocks and a spread of points show of a kernel."""

    diagonal: Blocks
    symmetric: bool
    size: float  # an estimate of ``|1ᵀ K 1| / n``, which is at most the 2-norm


def build_from_entries(
    kernel: Kernel, points: np.ndarray, partition: Partition, rtol: float
) -> tuple[Composite, Report, str]:
    """Build the matrix of a kernel to `rtol` in the 2-norm. Collective.

    The far field is first taken to be smooth. A thrifty attempt stands only if its check leaves no doubt, and else more
    accurate ones follow. If exact entries refute those, no sample is trusted again: one that finds most of a narrow
    ridge would pass a check on a few columns. Then every block is surveyed. Half of the tolerance goes to the
    skeletons, and half to a recompression that makes their bases orthogonal and smaller.

    Args:
        kernel: gives the block of any points.
        points: ``(local rows, dim)``, in tree order.
        partition: a strong partition. It is refined where the kernel proves rough.
        rtol: the bound on the relative error.

    Returns:
        The matrix, its report, and the cause and the remedy to give if it has not converged.

    Raises:
        ValueError: the kernel's values are not finite, or are of an extreme scale.
    """
    tree = partition.tree
    kernel = guard = Guarded(kernel, tree.communicator)
    diagonal, symmetric, size = _first_look(kernel, points, partition)
    largest = tree.communicator.max(guard.largest)
    survey = Survey(kernel, points, tree) if tree.n <= _ALWAYS_SURVEYED else None

    def built(on: Partition, thresholds: Thresholds, far: FarField) -> tuple[Composite, float]:
        with one_blas_thread():
            on_host, missed = skeletonize(kernel, points, on, diagonal, symmetric, thresholds, far)
        return Composite(on_host.on(tree.backend)), missed

    def attempted(attempt: int, samples: int, residual: float = 0.0) -> tuple[Composite, float, float]:
        """The matrix of a smooth kernel, its norm and its error."""
        accuracy = rtol / _FIRST_MARGIN / _MORE_MARGIN**attempt
        far = Sampled(partition, points, samples)
        matrix, missed = built(partition, Thresholds(accuracy, accuracy * largest / _FLOOR_MARGIN, residual), far)
        error = survey.error(matrix) if survey else max(missed, sampled_error(kernel, matrix, points, attempt))
        guard.require_not_tiny()
        return matrix, matrix.two_norm(), error

    matrix, norm, error = attempted(0, _THRIFTY_SAMPLES, rtol * size / np.sqrt(tree.n) / _THRIFTY_MARGIN)
    trusted = error <= (1 if survey else _DOUBTFUL) * rtol * norm / 2
    for attempt in range(0 if trusted else _ATTEMPTS):
        matrix, norm, error = attempted(attempt, _FIRST_SAMPLES * _MORE_SAMPLES**attempt)
        if survey is None and tree.n <= _MOST_SURVEYED and error > _DOUBTFUL * rtol * norm / 2:
            survey = Survey(kernel, points, tree)
            error = survey.error(matrix)
        if not rtol * norm / 2 < error <= _NEAR_MISS * rtol * norm / 2:
            break

    shortfall = "the kernel's entries are too noisy for that; raise rtol"
    if error > rtol * norm / 2 and survey is None:
        shortfall = (
            f"the kernel is not smooth away from the diagonal, and over {_MOST_SURVEYED:,} points are too many to "
            "search all its entries; place points that it couples side by side (those of a period on a circle), "
            "lower eta, or raise rtol"
        )
    elif error > rtol * norm / 2 and survey is not None:
        size = survey.size()
        symmetric = symmetric and survey.skew() <= rtol * size / _SKEW_MARGIN
        for margin in _SURVEYED_MARGINS:
            accuracy = rtol / margin
            floor = accuracy * size / np.sqrt(tree.n)
            with one_blas_thread():
                refined, witnesses = survey.refined(partition, symmetric, floor)
            matrix, _ = built(refined, Thresholds(accuracy, floor), Witnessed(witnesses))
            norm = matrix.two_norm()
            error = survey.error(matrix)
            if error <= rtol * norm / 2:
                break

    matrix, change = matrix.recompressed(rtol * norm / 2)
    norm = max(norm, error)  # if all was missed, the matrix is zero
    relative = float((error + change) / norm) if norm else 0.0
    return matrix, Report(0, relative, relative <= rtol, norm, matrix.hierarchy.largest_ranks(), "kernel"), shortfall


def _first_look(kernel: Kernel, points: np.ndarray, partition: Partition) -> _FirstLook:
    """Evaluate the diagonal blocks, and the block of some points from all over the domain. Collective."""
    tree = partition.tree
    count = min(_FIRST_POINTS, tree.n)
    scattered = points_at(tree, points, spread(np.array([0]), np.array([tree.n]), np.array([count])))
    sizes = partition.leaf_sizes[: partition.points.owned]
    diagonal = Blocks(sizes, sizes)
    with tree.communicator.agree():
        for leaf, start in zip(pieces(points, sizes), diagonal.offsets.tolist(), strict=True):
            diagonal.data[start : start + len(leaf) ** 2] = kernel(leaf, leaf).ravel()
        sample = kernel(scattered, scattered)
    stacks = [sample[None], *(diagonal.view(members) for members, _ in batches(sizes**2, sizes))]
    symmetric = not tree.communicator.any(any(map(_is_skewed, stacks)))
    size = tree.n * abs(sample.sum() - sample.trace()) / count**2
    return _FirstLook(diagonal, symmetric, size)


def _is_skewed(stack: np.ndarray) -> bool:
    """Whether some of these blocks differs from its transpose by more than rounding."""
    if np.array_equal(stack, transposed(stack)):
        return False
    skews, sizes = (np.abs(each).max(axis=(1, 2)) for each in (stack - transposed(stack), stack))
    return bool((skews > _ROUNDING * sizes + UNDERFLOW).any())
