"""Where the parameter lives: in TAO's vector on all ranks, and on the subdomains of each group."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from .distribute import WORLD
from .groups import SINGLE_RANKS, Groups
from .overlap import Overlap


class Layout:
    """Passes between this rank's *rows* of TAO's vector and *local* arrays, which are on the rank's subdomain.

    The ranks that hold one subdomain, one in each group, divide its owned rows among them. So TAO's vectors and the H²
    matrix are spread over all ranks, however many groups there are. If the mesh is not split, a local array is whole,
    and the rows are those of PETSc's default layout. Everything is collective.
    """

    def __init__(self, names: np.ndarray, groups: Groups = SINGLE_RANKS, claimed: np.ndarray | bool = True) -> None:
        """`names` are the numbers of the local unknowns in the whole parameter. See `Overlap` for `claimed`."""
        self.groups, self.names = groups, names
        self._overlap = Overlap(groups.inside, names, claimed)
        self.size = self._overlap.sizes[1]
        self._share = groups.share(len(self._overlap.owned))
        count = self._share.stop - self._share.start
        self.sizes = count, self.size  # as PETSc takes them
        self._numbers = self.local(WORLD.scan(count) - count + np.arange(count)).astype(PETSc.IntType)
        # Every group computes the whole of a matrix, and hands in only the rows that lie on its own ranks.
        self._ours = np.flatnonzero(self.local(np.full(count, groups.across.rank)) == groups.across.rank)

    def local(self, rows: np.ndarray) -> np.ndarray:
        """The local array of a vector, or of a block of vectors, of which this rank has these `rows`."""
        return self._overlap.spread(self.groups.joined(rows))

    def rows(self, local: np.ndarray) -> np.ndarray:
        """The inverse of `local`."""
        return local[self._overlap.owned[self._share]]

    def summed(self, partial: np.ndarray) -> np.ndarray:
        """This rank's rows of the sum over the subdomains, as of a gradient to which each adds its cells' part."""
        return self._overlap.collect(partial)[self._share]

    def gathered(self, local: np.ndarray) -> np.ndarray:
        """The whole array, in the order of the names, on every rank. It is for pictures."""
        whole = np.empty((self.size, *local.shape[1:]))
        owned = self._overlap.owned
        for names, values in self.groups.inside.allgather((self._overlap.names[owned], local[owned])):
            whole[names] = values
        return whole

    def matrix(self, partial: sp.csr_array) -> Any:
        """The AIJ matrix that is the sum over the subdomains of their local matrices."""
        most = self.summed(np.diff(partial.indptr)).astype(PETSc.IntType)  # the entries that each row may get
        room = np.minimum(most, self.sizes[0]), np.minimum(most, self.size - self.sizes[0])  # in our columns, and not
        mat = PETSc.Mat().createAIJ((self.sizes, self.sizes), nnz=room, comm=WORLD)
        self.refill(mat, partial)
        return mat

    def refill(self, mat: Any, partial: sp.csr_array) -> None:
        """Replace the entries of a `matrix` by those of local matrices that fit its pattern."""
        part = partial[self._ours]
        mat.zeroEntries()
        pointers, rows = part.indptr.astype(PETSc.IntType), self._numbers[self._ours]
        mat.setValuesIJV(pointers, self._numbers[part.indices], part.data, addv=True, rowmap=rows)
        mat.assemble()
