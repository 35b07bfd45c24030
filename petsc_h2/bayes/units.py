"""The scales of unknowns in different units, such as a velocity and a conductivity.

A sketch's error is the same in all rows. Unless they are scaled alike first, it swamps those in the smaller units.
The scales ``u`` come from Ruiz's iteration (A scaling algorithm to equilibrate both rows and columns norms in matrices,
Rutherford Appleton Laboratory, 2001), with the lengths of the rows estimated from a few Gaussian products:

    uᵢ² ← uᵢ² · (length of row i of A / (u uᵀ)).
"""

from __future__ import annotations

import numpy as np

from petsc_h2.backend.devices import to_host
from petsc_h2.krylov.operators import Operator
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.parallel.communicator import Communicator
from petsc_h2.tree.random import gaussian_columns

_EVEN = 1e3  # a diagonal that spans no more than this factor is left as it is
_LEAST_GAIN = 100  # scaling makes a preconditioner's samples useless, so it must even the rows out by this factor
_PROBES = 4  # the products of one pass, since the lengths are needed only to their order of magnitude
_PASSES = 6  # each about halves the orders of magnitude that the rows span
_BUDGET_DIVISOR = 8  # the passes may spend the budget divided by this, which leaves most of it to the sketch
_STREAM = 1 << 43  # keeps the probes apart from the sketch


def units_of(misfit: Operator, exact: SparseTerm, budget: int) -> tuple[np.ndarray | None, int]:
    """Find ``u`` such that ``(misfit + exact) / (u uᵀ)`` has rows of like size. Collective.

    Nothing is spent if the diagonal of `exact` is even. Otherwise that diagonal is the first guess, and the iteration
    corrects it where it says little, as on a field that has no prior.

    Returns:
        ``u`` as ``(local rows,)``, or None if scaling would gain little, and the count of products that were spent.
    """
    tree = exact.tree
    communicator = exact.tree.communicator
    diagonal = np.abs(exact.diagonal())
    least, largest = _extremes(communicator, diagonal)
    passes = min(_PASSES, budget // (_BUDGET_DIVISOR * _PROBES))
    if largest < _EVEN * least or not passes:
        return None, 0
    squares = np.where(diagonal > 0, diagonal, largest or 1.0)
    spent = 0
    for left in reversed(range(passes)):
        shrink = tree.backend.asarray(squares[:, None] ** -0.5)
        images = to_host(shrink * misfit(shrink * gaussian_columns(tree, _PROBES, 0, _STREAM)))
        lengths = np.sqrt(np.square(images).mean(axis=1))
        spent = spent + _PROBES
        sizes = diagonal / squares + lengths
        least, largest = _extremes(communicator, sizes[sizes > 0])
        if largest < _EVEN * least or not left:
            break
        squares = squares * np.where(sizes > 0, sizes, largest)
    # This is about the diagonal of the misfit. A penalty, unlike a change of units, does not make it large.
    informed = squares * np.square(lengths / (communicator.max(lengths.max(initial=0.0)) or 1.0))
    gains = _extremes(communicator, informed)[1] > _LEAST_GAIN * _extremes(communicator, squares)[0]
    return np.sqrt(squares) if gains else None, spent


def _extremes(communicator: Communicator, values: np.ndarray) -> tuple[float, float]:
    """The least and the largest value over all ranks. Collective."""
    return communicator.min(values.min(initial=np.inf)), communicator.max(values.max(initial=-np.inf))
