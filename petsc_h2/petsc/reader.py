"""From the matrices of a PC to the `System` that the policies see."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np

from petsc_h2.api.checks import resolve_team
from petsc_h2.api.compress import make_partition
from petsc_h2.api.operators import block_function, check_mat, in_tree_order, is_sparse_mat, sparse_term
from petsc_h2.build.settings import Settings
from petsc_h2.matrix.product import Operator
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.petsc.bounds import free_rows, whole_operators
from petsc_h2.petsc.coordinates import KEY, find_coordinates
from petsc_h2.petsc.reporting import logged_sampling
from petsc_h2.petsc.unwrapped import object_id
from petsc_h2.precondition.settings import PCSettings
from petsc_h2.precondition.system import System, spread
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.partition import Partition
from petsc_h2.tree.random import gaussian_columns


class Reader:
    """Makes a `System` of a PC's matrices. It keeps the tree while the unknowns stay, and counts the products."""

    def __init__(self) -> None:
        self.products = 0
        self._partition: Partition | None = None
        self._points = np.empty((0, 1))  # in the order of its tree
        self._geometry: object = None  # what `_partition` was made from
        self._exact: SparseTerm | None = None
        # Dirichlet rows of Pmat whose columns were not cleared, and Pmat with them cleared.
        self._constrained: tuple[np.ndarray, SparseTerm] | None = None
        self._digest: object = None  # of what `_exact` was made from

    def forget(self) -> None:
        self._geometry = None

    def read(self, pc: Any, settings: PCSettings, rhs: Any = None) -> System:
        """Collective. The free rows of an attached TAO are found from the right-hand side."""
        reduced, reduced_pmat = pc.getOperators()
        whole = None if rhs is None else whole_operators(pc)
        chosen = free_rows(resolve_team(pc.getComm()), pc, rhs) if whole else None
        amat, pmat = whole if whole and chosen is not None else (reduced, reduced_pmat)
        system = self.read_whole(pc, amat, pmat, settings)
        tree, team = system.partition.tree, system.partition.tree.team
        if chosen is None:
            return system

        function = self._counted(block_function(team, reduced, len(chosen)))
        rows = tree.backend.asarray(chosen)
        product = in_tree_order(tree, lambda x: spread(function(x[rows]), rows, tree.user_size))
        shift = 0.0
        if system.has_exact and is_sparse_mat(reduced_pmat):
            gains = reduced_pmat.getDiagonal().array - pmat.getDiagonal().array[chosen]
            shift = max(-team.max(-gains.min(initial=np.inf)), 0.0)
        return replace(system, product=product, chosen=chosen, shift=shift)

    def read_whole(self, pc: Any, amat: Any, pmat: Any, settings: PCSettings) -> System:
        """With all rows free. `pc` may be None; it serves only to find a DM. Collective."""
        partition = self._partition_for(pc, amat, pmat, settings)
        tree = partition.tree
        hessian = in_tree_order(tree, self._counted(block_function(tree.team, amat, tree.user_size)))
        exact = self._exact_for(tree, pmat)
        if self._constrained is not None and _keeps_zero(hessian, tree, self._constrained[0]):
            pinned, exact = self._constrained
            hessian = _without_columns(hessian, tree, pinned, exact.diagonal())
        return System(
            partition, hessian, exact, is_sparse_mat(pmat), hessian, self._points, settings.precision == "single"
        )

    def _partition_for(self, pc: Any, amat: Any, pmat: Any, settings: Settings) -> Partition:
        team = resolve_team(None, amat)
        vecs = [vec for mat in (amat, pmat) if (vec := mat.query(KEY)) is not None]
        # A new submatrix of the old size may have other rows. The pattern of Pmat shows that, if there is one.
        identity = object_id(amat) if amat.getType() == "submatrix" else None
        if identity is not None and pmat.getType().endswith("aij"):
            identity = hash(pmat.getValuesCSR()[1].tobytes())
        geometry = amat.getSizes(), identity, [hash(vec.array_r.tobytes()) for vec in vecs[:1]]
        if team.any(geometry != self._geometry) or self._partition is None:
            points = find_coordinates(team, amat, pmat, pc=pc)
            with team.agree():
                check_mat(team, amat, len(points))
            self._partition, self._geometry = make_partition(team, points, settings), geometry
            self._points = self._partition.tree.from_user(points)
        return self._partition

    def _exact_for(self, tree: ClusterTree, pmat: Any) -> SparseTerm:
        """The same object while the entries stay, as many programs assemble a constant ``Pmat`` at each step."""
        sparse, digest = is_sparse_mat(pmat), None
        if not sparse:
            digest = []
        elif pmat.getType() in ("seqaij", "mpiaij") and pmat.isAssembled():
            digest = [hashlib.sha1(each, usedforsecurity=False).hexdigest() for each in pmat.getValuesCSR()]
        changed = tree.team.any(digest is None or digest != self._digest)
        if changed or self._exact is None or self._exact.tree is not tree:
            exact = sparse_term(tree, pmat, "Pmat") if sparse else SparseTerm.identity(tree, 0)
            self._constrained = None
            if (pinned := exact.one_sided_constraints()) is not None:
                diagonal = SparseTerm.of_diagonal(tree, pinned * exact.diagonal())
                self._constrained = (
                    pinned,
                    (exact.diagonally_scaled(1.0 - pinned, 1.0 - pinned) + diagonal).symmetric_part(),
                )
            # The identity A = (A − P) + P holds for any P, so one that is not symmetric gives its symmetric part.
            self._exact, self._digest = exact.symmetric_part(), digest
        return self._exact

    def _counted(self, function: Operator) -> Operator:
        def apply(x: np.ndarray) -> np.ndarray:
            self.products += x.shape[1]
            return function(x)

        return logged_sampling(apply)


def _keeps_zero(hessian: Operator, tree: ClusterTree, pinned: np.ndarray) -> bool:
    """Whether they are Dirichlet rows of the Hessian too. It costs a product."""
    mask = tree.backend.asarray(pinned[:, None])
    return not tree.team.any((hessian(gaussian_columns(tree, 1, 0) * ~mask) * mask).any())


def _without_columns(hessian: Operator, tree: ClusterTree, pinned: np.ndarray, diagonal: np.ndarray) -> Operator:
    """Symmetric again, and the same on vectors that vanish in the `pinned` rows, as a Newton step's do."""
    free, entries = (tree.backend.asarray(each[:, None]) for each in (1.0 - pinned, pinned * diagonal))
    return lambda x: free * hessian(free * x) + entries * x
