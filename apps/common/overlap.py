"""The unknowns of a subdomain, of which neighbouring subdomains share some, as part of a distributed vector."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc


class Overlap:
    """Passes between *local* arrays, with a row for each unknown of the subdomain, and the rows that this rank *owns*.

    Each unknown has one owner, and the owned rows of all ranks, in order, are those of a PETSc vector. Arrays may have
    columns. Everything is collective on `comm`.
    """

    def __init__(self, comm: Any, names: np.ndarray, claimed: np.ndarray | bool = True) -> None:
        """`names` are the unknowns' numbers in the whole mesh. The first rank that has `claimed` one owns it."""
        self.comm = comm
        self.names = names
        # The ranks agree through a directory of the names, of which each keeps one page.
        page = comm.allreduce(names.max(initial=0), MPI.MAX) // comm.size + 1
        directory = _star_forest(comm, page, *np.divmod(names, page))

        def least(proposals: np.ndarray) -> np.ndarray:
            entries = np.full(page, np.inf)
            directory.reduceBegin(MPI.DOUBLE, proposals, entries, MPI.MIN)
            directory.reduceEnd(MPI.DOUBLE, proposals, entries, MPI.MIN)
            return _broadcast(directory, entries, len(names)).astype(int)

        owners = least(np.where(claimed, np.full(len(names), comm.rank), np.inf))
        self.owned = np.flatnonzero(owners == comm.rank)  # the local rows that this rank owns
        places = least(np.where(owners == comm.rank, np.cumsum(owners == comm.rank) - 1, np.inf))
        directory.destroy()
        starts = np.cumsum([0, *comm.allgather(len(self.owned))])
        self.sizes = len(self.owned), int(starts[-1])  # as PETSc takes them
        self.numbers = (starts[owners] + places).astype(PETSc.IntType)  # of the local rows, in the PETSc vector
        self._forest = _star_forest(comm, len(self.owned), owners, places)

    def spread(self, owned: np.ndarray) -> np.ndarray:
        """The local array that has the owners' values."""
        return _broadcast(self._forest, owned, len(self.names))

    def collect(self, partial: np.ndarray) -> np.ndarray:
        """The owned rows of the sum of all ranks' local arrays: the transpose of `spread`."""
        owned = np.zeros((*partial.shape[1:], len(self.owned)))
        for leaves, roots in zip(_columns(partial), np.atleast_2d(owned), strict=True):
            self._forest.reduceBegin(MPI.DOUBLE, leaves, roots, MPI.SUM)
            self._forest.reduceEnd(MPI.DOUBLE, leaves, roots, MPI.SUM)
        return np.ascontiguousarray(owned.T)

    def from_rows(self, rows: sp.csr_array, block_size: int = 1) -> Any:
        """The AIJ matrix of which this rank has these `rows`, whose columns are the local unknowns."""
        rows = sp.csr_array((rows.data, self.numbers[rows.indices], rows.indptr), (rows.shape[0], self.sizes[1]))
        return mat_of_rows(rows, self.comm, self.sizes, block_size)

    def unassembled(self, part: sp.csr_array) -> Any:
        """The MATIS that is the sum of the ranks' local matrices."""
        numbering = PETSc.LGMap().create(self.numbers, comm=self.comm)
        mat = PETSc.Mat().createIS((self.sizes, self.sizes), lgmapr=numbering, lgmapc=numbering, comm=self.comm)
        local = mat_of_rows(part, MPI.COMM_SELF, part.shape)
        mat.setISLocalMat(local)
        mat.assemble()
        local.destroy()
        numbering.destroy()
        return mat


def mat_of_rows(rows: sp.csr_array, comm: Any, column_sizes: Any, block_size: int = 1) -> Any:
    """The AIJ matrix of which this rank has these `rows`. Collective."""
    rows = rows.sorted_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], None), column_sizes), block_size, csr=csr, comm=comm)


def _star_forest(comm: Any, roots: int, ranks: np.ndarray, places: np.ndarray) -> Any:
    """The PetscSF in which leaf ``i`` points to the root at ``places[i]`` on the rank ``ranks[i]``."""
    forest = PETSc.SF().create(comm)
    forest.setGraph(roots, None, np.column_stack([ranks, places]).astype(PETSc.IntType).ravel())
    return forest


def _broadcast(forest: Any, owned: np.ndarray, count: int) -> np.ndarray:
    local = np.empty((*owned.shape[1:], count))
    for roots, leaves in zip(_columns(owned), np.atleast_2d(local), strict=True):
        forest.bcastBegin(MPI.DOUBLE, roots, leaves, MPI.REPLACE)
        forest.bcastEnd(MPI.DOUBLE, roots, leaves, MPI.REPLACE)
    return np.ascontiguousarray(local.T)


def _columns(array: np.ndarray) -> np.ndarray:
    """The columns, which are sent one by one: an older PETSc refuses the type for a row that mpi4py 4 would make."""
    return np.ascontiguousarray(np.atleast_2d(array.T), float)
