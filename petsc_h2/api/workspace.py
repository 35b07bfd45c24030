"""What a solver keeps of one problem outside PETSc: the tree on its unknowns, its known part, and what was learned."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from petsc_h2.api.checks import chosen_backend, is_petsc
from petsc_h2.api.compress import make_partition
from petsc_h2.api.functions import BlockFunction, Form, signature_of
from petsc_h2.api.operators import block_function, in_tree_order, is_function, is_sparse_mat, sparse_rows
from petsc_h2.api.systems import KnownPart
from petsc_h2.backend.base import Backend
from petsc_h2.compression.approximation import Approximation
from petsc_h2.compression.report import monitor_of
from petsc_h2.model.monitor import Monitor
from petsc_h2.model.snapshot import Snapshot
from petsc_h2.parallel.communicator import Communicator
from petsc_h2.precondition import stored
from petsc_h2.precondition.preconditioner import Preconditioner
from petsc_h2.precondition.settings import PCSettings
from petsc_h2.precondition.system import System
from petsc_h2.tree.graph import graph_coordinates
from petsc_h2.tree.partition import Partition


class Workspace:
    """It is to `HessianSolver` and the optimizer what a `Reader` is to the PC. All methods are collective.

    Attributes:
        given_points: the user's ``(rows, dim)`` points, or None.
        partition: that of the tree, once it has been made.
        hessian: the Hessian of the last `system`, which counts its products.
    """

    def __init__(self, communicator: Communicator, points: np.ndarray | None, settings: PCSettings) -> None:
        self.communicator, self.given_points, self.settings = communicator, points, settings
        self.monitor = Monitor(monitor_of(communicator, settings.monitor))
        self.preconditioner = Preconditioner(settings, self.monitor)
        self.partition: Partition | None = None
        self.hessian = CountedHessian()
        self._known = KnownPart("regularization")
        self._points = np.empty((0, 1))  # in the order of the tree
        if points is not None and self._has_state:
            self.load(Path(str(settings.state)), len(points))

    def system(self, hessian: Any, regularization: Any, rows: int, rhs: np.ndarray | None = None) -> System:
        """The system of the user's operators, with all rows free but any Dirichlet rows in which `rhs` is zero.

        With no `hessian`, it has only its known part.
        """
        is_sparse = sp.issparse(hessian) or (is_petsc(hessian, "Mat") and is_sparse_mat(hessian))
        is_explicit = is_sparse and (regularization is None or regularization is hessian)
        sparse = hessian if is_explicit else regularization
        if hessian is not None:
            self.hessian.use(self.communicator, hessian, rows)
        partition = self.partition or self.make_tree(sparse, rows)
        product = np.zeros_like if hessian is None else in_tree_order(partition.tree, self.hessian)
        system = self._known.system(partition, self._points, product, sparse, self.settings.precision == "single")
        matrix = Approximation.of_sparse(partition, system.exact) if is_explicit else None
        # The model has symmetric Dirichlet rows, but the solve must be with the user's own. If the step is to vanish
        # there, the two agree on all other rows.
        system = replace(system, has_points=self.given_points is not None, matrix=matrix, product=product)
        if (pinned := self._known.pinned) is not None and rhs is not None:
            held = partition.tree.to_user(1.0 * pinned) > 0
            return system if self.communicator.any(rhs[held].any()) else system.restricted(~held)
        return system

    def make_tree(self, sparse: Any, rows: int) -> Partition:
        """Cluster the unknowns: as in the state's file, by their points, by the graph of `sparse`, or by number."""
        communicator, points = self.communicator, self.given_points
        if self._has_state:
            return self._read_tree(Path(str(self.settings.state)), rows)
        if points is None and sparse is not None:
            matrix = sparse_rows(communicator, sparse, (rows, communicator.sum(rows)), "regularization")
            points = graph_coordinates(communicator, sp.csr_array(matrix))
        if points is None:
            self.monitor.say("there are no points and no graph, so the unknowns are clustered by row number")
            points = communicator.bounds(rows)[communicator.rank] + np.arange(float(rows))[:, None]
        self.partition = make_partition(communicator, points, self.settings.with_tolerance())
        self._points = self.partition.tree.from_user(points)
        return self.partition

    def load(self, path: Path, rows: int) -> None:
        self.preconditioner.load(path, System.of_nothing(self._read_tree(path, rows), self._points))

    def stored_run(self, rows: int) -> Snapshot | None:
        """What an optimizer has left in the state's file, with its arrays in tree order on the device."""
        if not self._has_state:
            return None
        path, tree = Path(str(self.settings.state)), (self.partition or self.make_tree(None, rows)).tree
        if "run" not in stored.read_outline(path, self.communicator):
            return None
        return _placed(stored.read(path, tree, "run"), tree.backend)

    def keep_run(self, snapshot: Callable[[], Snapshot]) -> None:
        """Bring the state's file up to date, if there is one, with the snapshot of an optimizer in it."""
        if self.settings.state is not None:
            self.preconditioner.run = snapshot()
            self.preconditioner.keep()

    def save(self, path: Path) -> None:
        if self.partition is None and self.given_points is None:
            raise ValueError("the solver knows nothing of its unknowns yet; give it points, or solve, first")
        partition = self.partition or self.make_tree(None, len(self.given_points))  # type: ignore[arg-type]
        if self._has_state and self.preconditioner.learned is None:  # no solve has needed it yet
            self.load(Path(str(self.settings.state)), partition.tree.user_size)
        self.preconditioner.save(path, self.partition or partition, self._points)

    @property
    def _has_state(self) -> bool:
        return stored.exists(self.settings.state, self.communicator)

    def _read_tree(self, path: Path, rows: int) -> Partition:
        backend = chosen_backend(self.communicator, self.settings)
        self.partition, self._points = stored.partition_of(path, self.communicator, rows, self.given_points, backend)
        return self.partition


def _placed(item: Any, backend: Backend) -> Any:
    if isinstance(item, dict):
        return {key: _placed(value, backend) for key, value in item.items()}
    return backend.asarray(item) if isinstance(item, np.ndarray) else item


class CountedHessian:
    """The Hessian of the present solve, as a function of blocks that counts its products.

    It costs a product to find out what shape a function takes, so that is kept for later ones with the same code.
    """

    def __init__(self) -> None:
        self.products = 0
        self.is_running = False  # whether a product has begun and not returned
        self._function: BlockFunction | None = None
        self._signature: Hashable = None
        self._forms: dict[Hashable, Form | None] = {}

    def use(self, communicator: Communicator, operator: Any, rows: int) -> None:
        self._signature = signature_of(operator) if is_function(operator) else None
        form = self._forms.get(self._signature)
        self._function = block_function(communicator, operator, rows, None if communicator.any(form is None) else form)

    def release(self) -> None:
        """Let go of the user's operator, which may hold the factors of a PDE."""
        if self._function is not None:
            self._forms[self._signature] = self._function.form
        self._function = None
        self.is_running = False

    def __call__(self, x: np.ndarray) -> Any:
        assert self._function is not None
        wasted = self._function.wasted
        self.is_running = True
        image = self._function(x)
        self.is_running = False
        self.products += x.shape[1] + self._function.wasted - wasted
        return image
