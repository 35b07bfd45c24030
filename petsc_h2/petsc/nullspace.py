"""The null space that the user has set on ``Amat``."""

from __future__ import annotations

from typing import Any

import numpy as np

from petsc_h2.api.petsc_vectors import read_vec, write_vec
from petsc_h2.backend.devices import backend_of
from petsc_h2.krylov.operators import Operator
from petsc_h2.petsc.unwrapped import object_id


def null_space_id(amat: Any) -> int | None:
    """The id of the Mat's null space, or None. PETSc does not count setting one as a change of the Mat."""
    space = _null_space(amat)
    return object_id(space) if space else None


def null_space_removal(amat: Any) -> Operator | None:
    """The orthogonal projection off the Mat's null space, for blocks in the user's rows, or None if it has none."""
    if not (space := _null_space(amat)):
        return None
    work = amat.createVecRight()

    def remove(x: np.ndarray) -> np.ndarray:
        y = np.empty_like(x)
        for j in range(x.shape[1]):
            write_vec(work, x[:, j])
            space.remove(work)
            y[:, j] = read_vec(work, backend_of(x))
        return y

    return remove


def _null_space(amat: Any) -> Any:
    """The Mat's right or left null space. The Mat is symmetric, so either will do."""
    return amat.getNullSpace() or amat.getTransposeNullSpace()
