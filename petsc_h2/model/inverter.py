"""The choice of a model's inverse, by sizes and weights: the exact factor where that is cheap, and else two levels."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from petsc_h2.backend.devices import to_host
from petsc_h2.factor.frontal import FrontalFactor
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.model.coarse import CoarseSpace, Parts
from petsc_h2.model.embedding import Embedding, SparseFactors
from petsc_h2.model.known import Known
from petsc_h2.model.landmarks import points_and_fields
from petsc_h2.model.root import TwoLevelRoot
from petsc_h2.model.scales import units_shown_by
from petsc_h2.model.snapshot import Snapshot
from petsc_h2.model.splines import Splines
from petsc_h2.model.tuning import Tuning
from petsc_h2.model.two_level import TwoLevel
from petsc_h2.parallel.memory import free_bytes
from petsc_h2.tree.cluster import ClusterTree

_SMALL = 5000  # so few unknowns are factored whatever work that takes for each
# The numbers that a solve with a factor holds at its peak, as measured: for each entry of the top front, and each row.
_PER_ENTRY, _PER_ROW = 30, 1200
_FOR_SPARSE, _FOR_H2 = 2, 6  # multiples of that, for the ULV factor of a posterior and its selected inversion
# Where the data inform the finest scales, two levels cost a sixth more products. A factor is then worth more work.
_WHERE_FINE = 6.0


def factor_fits(sparse: SparseTerm, with_misfit: bool) -> bool:
    """Whether the free memory would hold a posterior's factor: of a sparse term, or of that plus an H² matrix.

    It is collective.
    """
    return (_FOR_H2 if with_misfit else _FOR_SPARSE) * _peak_bytes(sparse.separator, sparse.tree.n) < _room_of(
        sparse.tree
    )


def _room_of(tree: ClusterTree) -> float:
    return free_bytes(tree.communicator, tree.backend) * tree.communicator.size


def _peak_bytes(front: int, n: int) -> float:
    return 8 * (_PER_ENTRY * front**2 + _PER_ROW * n)


class Inverter:
    """Holds the splines, and what the inverses of all models share. Each is made at its first use. It is collective.

    Attributes:
        geometry: the points, the fields and the cell of the splines, once they are known.
    """

    def __init__(self, known: Known, tuning: Tuning) -> None:
        self._partition, self._tree, self._tuning = known.partition, known.partition.tree, tuning
        self._room = _room_of(self._tree)
        self._fronts = SparseFactors(known.partition)
        self._units: tuple[SparseTerm, np.ndarray] | None = None
        self._is_fine = False  # whether a model has had strong atoms below the coarse grid
        self.geometry: Snapshot | None = None

    def splines(self, known: Known) -> Splines:
        if self.geometry is None:
            points, fields = points_and_fields(known)
            self.geometry = {"points": points, "fields": fields, "cell": self._tuning.cell}
        return self._splines

    def units(self, known: Known) -> np.ndarray:
        if known.units is not None:
            return to_host(known.units)
        if self._units is None or self._units[0] is not known.sparse:
            self._units = known.sparse, units_shown_by(known.sparse)
        return self._units[1]

    def is_cheap(self, known: Known, has_atoms: bool, allowance: float = 1.0) -> bool:
        """Whether the exact factor fits, and takes under that multiple of the usual work for each unknown."""
        n = self._tree.n
        front = known.sparse.separator + (self._atoms_on_separator if has_atoms else 0)
        if n <= _SMALL and front <= _SMALL / 2 and self._tuning.front_work:  # many fields can give a larger front
            return True
        return _peak_bytes(front, n) < self._room and front**3 < allowance * self._tuning.front_work * n

    def inverse(self, known: Known, parts: Parts) -> FrontalFactor | TwoLevel:
        has_atoms = parts.atoms is not None
        if not self.is_cheap(known, has_atoms, _WHERE_FINE if has_atoms and self._is_fine else 1.0):
            sides = (1.0 if known.free is None else to_host(known.free)) / self.units(known)
            inverse = TwoLevel(self.splines(known), self._coarse, parts, sides)
            if not (has_atoms and inverse.cycles > 2 and self.is_cheap(known, has_atoms, _WHERE_FINE)):
                return inverse
            self._is_fine = True
        if parts.atoms is None:
            return self._fronts.of(parts.sparse, parts.share, parts.diagonal)
        return self._embedding.factor(parts.sparse, parts.share, parts.diagonal, parts.scales, parts.atoms)

    def root(self, known: Known, parts: Parts) -> TwoLevelRoot:
        """Its coarse grid is the same on any number of ranks, and so then are the samples of one model."""
        splines = self.splines(known)
        return TwoLevelRoot(splines, CoarseSpace(splines, 1), parts, 1 / self.units(known))

    @cached_property
    def _splines(self) -> Splines:
        assert self.geometry is not None
        return Splines(self._tree, *(self.geometry[name] for name in ("points", "fields", "cell")))

    @cached_property
    def _embedding(self) -> Embedding:
        return Embedding(self._partition, self._splines)

    @cached_property
    def _coarse(self) -> CoarseSpace:
        return CoarseSpace(self._splines, self._tree.communicator.size)

    @cached_property
    def _atoms_on_separator(self) -> int:
        tree, splines = self._tree, self._splines
        halves = tree.nodes_of(1, tree.positions)[:, None] == np.arange(2)
        touched = to_host(splines.restrict(tree.backend.asarray(1.0 * halves))) > 0
        return tree.communicator.sum(int((touched.all(axis=1) & splines.sharing.owned).sum()))
