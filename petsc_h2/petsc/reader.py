"""From the matrices of a PC to the `System` that the policies see."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from petsc_h2.api.checks import chosen_backend, resolve_communicator
from petsc_h2.api.compress import make_partition
from petsc_h2.api.operators import block_function, in_tree_order, is_sparse_mat, local_rows
from petsc_h2.api.systems import KnownPart
from petsc_h2.compression.approximation import Approximation
from petsc_h2.krylov.operators import Operator
from petsc_h2.petsc.bounds import free_rows, whole_operators
from petsc_h2.petsc.coordinates import KEY, given_coordinates, inferred_coordinates
from petsc_h2.petsc.least_squares import regularizer_of
from petsc_h2.petsc.mat import matrix_inside, version_of
from petsc_h2.petsc.nullspace import null_space_removal
from petsc_h2.petsc.reporting import logged_sampling
from petsc_h2.petsc.unwrapped import object_id
from petsc_h2.precondition import stored
from petsc_h2.precondition.settings import PCSettings
from petsc_h2.precondition.system import System, spread
from petsc_h2.tree.partition import Partition


class Reader:
    """Makes a `System` of a PC's matrices. It keeps the tree while the unknowns stay, and counts the products."""

    def __init__(self) -> None:
        self.products = 0
        self._partition: Partition | None = None
        self._points = np.empty((0, 1))  # in the order of its tree
        self._has_points = False  # whether those are the user's own
        self._geometry: object = None  # what `_partition` was made from
        self._known = KnownPart("Pmat")
        self._functions: dict[str, Operator] = {}  # all that refers to the user's matrices
        self._masked: tuple[object, np.ndarray | None] = None, None  # a shell's version, and its rows that are not zero

    def forget(self) -> None:
        """Make the next read build its tree again."""
        self._geometry = None

    def release(self) -> None:
        """Let go of the user's matrices. The systems so far can make no product until the next is read."""
        self._functions.clear()

    def read(self, pc: Any, settings: PCSettings, rhs: Any = None) -> System:
        """The system of a PC's operators. The free rows of an attached TAO are found from `rhs`. Collective."""
        amat, pmat = pc.getOperators()
        self.release()
        if matrix := matrix_inside(pmat) or matrix_inside(amat):
            system = System.of_matrix(matrix)
        else:
            system = self._read_part(pc, amat, pmat, settings, rhs)
            if _is_explicit(amat, pmat):
                system = replace(system, matrix=Approximation.of_sparse(system.partition, system.known.sparse))
        if (remove := null_space_removal(amat)) is None:
            return system

        def project(x: np.ndarray) -> np.ndarray:
            return system.enter(remove(system.leave(x)))

        return replace(system, project=project, product=lambda x: project(system.product(x)))

    def read_whole(self, pc: Any, amat: Any, pmat: Any, settings: PCSettings) -> System:
        """The system of these matrices with all rows free. `pc` serves only to find a DM, and may be None."""
        pmat = regularizer_of(amat) or pmat
        partition = self._partition_for(pc, amat, pmat, settings)
        tree = partition.tree
        hessian = in_tree_order(tree, self._counted("whole", block_function(tree.communicator, amat, tree.user_size)))
        sparse = pmat if is_sparse_mat(pmat) else None
        system = self._known.system(partition, self._points, hessian, sparse, settings.precision == "single")
        opaque = not (is_sparse_mat(amat) or "dense" in amat.getType())
        return replace(system, is_part=amat.getType() == "submatrix", opaque=opaque, has_points=self._has_points)

    def has_positive_curvature(self, amat: Any) -> bool:
        """Whether the Mat has positive curvature along a random vector. It costs a product. Collective."""
        probe, image = self._random_product(amat)
        return bool(resolve_communicator(None, amat).sum(probe @ image) > 0)

    def check_mask(self, amat: Any, system: System) -> bool:
        """Look again at a shell that had zero rows, and return whether they are now others. Collective.

        It costs a product. The PC is zero in those rows, so an old mask would pass a wrong solution as converged.
        """
        if not system.masked or system.chosen is None:
            return False
        self._find_mask(amat)
        rows = self._masked[1]
        return rows is None or resolve_communicator(None, amat).any(not np.array_equal(rows, system.chosen))

    def _read_part(self, pc: Any, reduced: Any, reduced_pmat: Any, settings: PCSettings, rhs: Any) -> System:
        """The system of matrices that a bound-constrained solver may have reduced to their free rows."""
        communicator = resolve_communicator(pc.getComm())
        whole = whole_operators(pc)
        chosen = self._unmasked_rows(reduced, rhs)
        masked = chosen is not None
        if whole and whole[0].getSize() != reduced.getSize():
            chosen = None if rhs is None else free_rows(communicator, pc, rhs)
            masked = False
            whole = None if chosen is None else whole
        amat, pmat = whole or (reduced, reduced_pmat)
        system = self.read_whole(pc, amat, pmat, settings)
        if chosen is None:
            return system

        tree = system.partition.tree
        function = self._counted("part", block_function(communicator, reduced, reduced.getLocalSize()[0]))
        rows = tree.backend.asarray(chosen)
        product = in_tree_order(tree, function if masked else lambda x: spread(function(x[rows]), rows, tree.user_size))
        shift = 0.0
        if system.has_exact and is_sparse_mat(reduced_pmat) and not masked:
            gains = reduced_pmat.getDiagonal().array - pmat.getDiagonal().array[chosen]
            shift = max(communicator.min(gains.min(initial=np.inf)), 0.0)
        return replace(system, product=product, chosen=chosen, shift=shift, masked=masked)

    def _unmasked_rows(self, amat: Any, rhs: Any) -> np.ndarray | None:
        """The free rows under ``-tao_subset_type matrixfree``, or None if the Mat is no such shell.

        That shell has zeros in the other rows, and TAO wants zeros there in the step too. A new shell costs a product,
        unless the right-hand side has no zero.
        """
        communicator = resolve_communicator(None, amat)
        if amat.getType() != "shell" or not (rhs is None or communicator.any(not rhs.array_r.all())):
            return None
        if communicator.any(self._masked[0] != version_of(amat)):
            self._find_mask(amat)
        return self._masked[1]

    def _find_mask(self, amat: Any) -> None:
        communicator = resolve_communicator(None, amat)
        image = self._random_product(amat)[1]
        masked = communicator.any(not image.all()) and communicator.any(image.any())
        self._masked = version_of(amat), np.flatnonzero(image) if masked else None

    def _random_product(self, amat: Any) -> tuple[np.ndarray, np.ndarray]:
        communicator = resolve_communicator(None, amat)
        rows = amat.getLocalSize()[0]
        probe = np.random.default_rng(communicator.rank).standard_normal((rows, 1))
        return probe[:, 0], self._counted("probe", block_function(communicator, amat, rows))(probe)[:, 0]

    def _partition_for(self, pc: Any, amat: Any, pmat: Any, settings: PCSettings) -> Partition:
        communicator = resolve_communicator(None, amat)
        vecs = [vec for mat in (amat, pmat) if (vec := mat.query(KEY)) is not None]
        # A new submatrix of the old size may have other rows. The pattern of Pmat shows that, if there is one.
        identity = object_id(amat) if amat.getType() == "submatrix" else None
        if identity is not None and is_sparse_mat(pmat):
            identity = hash(local_rows(pmat).indices.tobytes())
        geometry = amat.getSizes(), identity, [hash(vec.array_r.tobytes()) for vec in vecs[:1]]
        if communicator.any(geometry != self._geometry) or self._partition is None:
            points = given_coordinates(communicator, amat, pmat, pc=pc)
            self._has_points = points is not None
            rows = amat.getLocalSize()[0]
            state = settings.state if self._partition is None and identity is None else None
            if state is not None and stored.exists(state, communicator):
                backend = chosen_backend(communicator, settings)
                self._partition, self._points = stored.partition_of(Path(state), communicator, rows, points, backend)
            else:
                points = inferred_coordinates(communicator, amat, pmat) if points is None else points
                self._partition = make_partition(communicator, points, settings.with_tolerance())
                self._points = self._partition.tree.from_user(points)
            self._geometry = geometry
        return self._partition

    def _counted(self, role: str, function: Operator) -> Operator:
        """The function, with its products counted and timed.

        The result calls the newest function of that `role`, so an old system keeps no old matrix alive.
        """
        self._functions[role] = function

        def apply(x: np.ndarray) -> np.ndarray:
            self.products += x.shape[1]
            return self._functions[role](x)

        return logged_sampling(apply)


def is_known(amat: Any, pmat: Any) -> bool:
    """Whether the PC can invert these matrices without any product of them."""
    return _is_explicit(amat, pmat) or bool(matrix_inside(pmat) or matrix_inside(amat))


def _is_explicit(amat: Any, pmat: Any) -> bool:
    return amat == pmat and is_sparse_mat(amat)
