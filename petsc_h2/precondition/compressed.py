"""The compressed Hessian, and the one owner of samples: a compression of ``Amat − Pmat``, made again if that has moved.

After a change of the operators, two products of the old sketch are repeated (`compression/drift.py`). If the sampled
part has moved by less than its own error, or by a multiple of the identity, only the inverse is made again.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.compression.approximation import Approximation
from petsc_h2.compression.drift import Fingerprint
from petsc_h2.compression.methods import build, run_build
from petsc_h2.compression.report import Report
from petsc_h2.compression.sketch import Sketch
from petsc_h2.compression.task import Build, Task
from petsc_h2.factor.factorize import Factorization, factorize_approximation
from petsc_h2.krylov.flexible_cg import SOLVER_ASYMMETRY_LIMIT
from petsc_h2.krylov.operators import Operator
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.model.monitor import Monitor
from petsc_h2.model.snapshot import Snapshot
from petsc_h2.precondition.difference import Difference
from petsc_h2.precondition.inverses import describe_inverse, describe_matrix, invert_matrix, sweep_of
from petsc_h2.precondition.settings import PCSettings
from petsc_h2.precondition.system import System

_QUIET = 0.25  # of the error of the compression; a change that one product puts below this needs no second look
_EXACT = 1e-9  # the tolerance of a build that only its budget is to end


class CompressedHessian:
    """Keeps an inverted approximation of a changing Hessian ``Amat = (Amat − Pmat) + Pmat``. Methods are collective."""

    def __init__(self, settings: PCSettings, monitor: Monitor) -> None:
        self.settings, self._monitor = settings, monitor
        self.matrix: Approximation | None = None  # None while it is out of date
        self._inverse: Factorization | Approximation | None = None
        self._system: System | None = None
        self._builds = self._checks = self._inversions = 0
        self._build: Build | None = None
        self._is_rough = False  # whether the build was bought with a small budget, and so has met no tolerance
        self._witness: Fingerprint | None = None  # one product of the sampled part, as of its last check
        self._age = 0  # of the build, in changes of the operators
        self._unchecked = 0  # uses since the last change
        self._size: float | None = None  # of the sampled part, and its rows that are not pinned
        self._free = np.ones((0, 1), bool)

    @property
    def is_inverted(self) -> bool:
        """Whether it has been used since the last `release`."""
        return self._inverse is not None

    def update(self, system: System) -> None:
        self._system = system
        self.matrix = None
        if self._build is not None and self._build.matrix.tree is not system.partition.tree:
            self._build = None

    def refresh(self, check: bool, most_asymmetry: float = SOLVER_ASYMMETRY_LIMIT) -> None:
        """Check the samples against the operator, build again if they fail, and invert.

        With `check`, it does not trust that nothing has changed since the last call. An operator whose skew part
        exceeds `most_asymmetry` of its norm is refused.
        """
        system = self._system
        assert system is not None
        if self.matrix is not None and not (check and self._changed_unannounced(system)):
            return
        self.matrix = None
        self._unchecked = 0
        if system.matrix is not None:
            return self._invert(system.matrix, system)
        self._age += 1
        exact = system.known.sparse
        shift = self._shift_since_build(system)
        if shift is None or self._is_rough:
            self._rebuild(system, self.settings.with_tolerance(), shift == 0, most_asymmetry)
        elif shift:
            exact += SparseTerm.identity(exact.tree, shift)
        assert self._build is not None
        return self._invert(Approximation(self._build.matrix.plus_sparse(exact), self._build.report), system)

    def widen(self, products: int) -> None:
        """Spend about that many products on the best matrix that they allow, going on from any samples that hold."""
        system = self._system
        assert system is not None
        unmoved = self._shift_since_build(system) == 0
        self._rebuild(
            system, replace(self.settings.with_tolerance(), rtol=_EXACT, max_products=products), unmoved, np.inf
        )

    def apply(self, x: Array) -> Array:
        return self.sweep("solve")(x)

    def sweep(self, name: str) -> Operator:
        """One of the maps of `sweep_of`, for the present inverse."""
        assert self._inverse is not None
        return sweep_of(self._inverse, name)

    def describe(self, products: int) -> list[str]:
        lines = ["not yet set up"]
        if self.matrix is not None and self._inverse is not None:
            lines = describe_matrix(self.matrix) + describe_inverse(self._inverse)
        counts = f"builds {self._builds}, checks {self._checks}, inversions {self._inversions}"
        return [*lines, f"products spent in all: {products} ({counts})"]

    def release(self) -> None:
        self.matrix = self._inverse = None

    def bought(self) -> tuple[Sketch | None, Composite | None]:
        """The sketch and the matrix of the last build."""
        return (self._build.sketch, self._build.matrix) if self._build else (None, None)

    def sampled(self) -> Approximation | None:
        """The last compression of ``Amat − Pmat``."""
        return Approximation(self._build.matrix, self._build.report) if self._build else None

    def snapshot(self) -> Snapshot | None:
        """The last build, with its samples if it has kept them."""
        if (built := self._build) is None:
            return None
        probes = built.fingerprint
        omega, images = (built.sketch.omega, built.sketch.images[0]) if built.sketch else (probes.omega, probes.y)
        numbers = {"norm": built.report.norm, "error": built.report.error, "slack": built.fingerprint.slack}
        return {"matrix": built.matrix, "omega": omega, "images": images, "size": self._size, **numbers}

    def restore(self, snapshot: Snapshot, system: System) -> None:
        """Take the build of a `snapshot`. Its next use checks whether the operator has moved."""
        tree, matrix = system.partition.tree, snapshot["matrix"]
        self._size = snapshot["size"]
        difference = Difference(system.hessian, system.exact, self._size)
        sketch = Sketch(difference, tree, self.settings.seed)
        sketch.adopt(*(tree.backend.asarray(snapshot[name]) for name in ("omega", "images")))
        report = Report(0, snapshot["error"], False, snapshot["norm"], matrix.largest_ranks(), "sketch")
        self._build = Build(matrix, report, Fingerprint.of(sketch, snapshot["slack"]), None, sketch.columns, sketch)
        self._free, self._is_rough = difference.free, True

    def _invert(self, matrix: Approximation, system: System) -> None:
        guess = (
            self._inverse if isinstance(self._inverse, Approximation) and self._inverse.tree is matrix.tree else None
        )
        self._inverse = None  # frees the old factor first
        part = matrix
        grounding = system.known.grounding(matrix.matrix.sparse, matrix.report.norm)
        if system.known.free is not None:
            part = Approximation(matrix.matrix.restricted(system.known.free), matrix.report)
        elif matrix.tree.communicator.any(grounding.any()):
            part = Approximation(
                matrix.matrix.plus_sparse(SparseTerm.of_diagonal(matrix.tree, grounding)), matrix.report
            )
        self._inverse = invert_matrix(part, self.settings, guess, self._monitor)
        self.matrix = matrix
        self._inversions += 1

    def _changed_unannounced(self, system: System) -> bool:
        """Whether one product shows that a shell has changed, though nobody said so.

        A lag spares that product for as many uses as it would spare checks.
        """
        self._unchecked += 1
        if system.matrix is not None or not system.opaque or self._witness is None:
            return False
        if self._unchecked < self.settings.lag:
            return False
        with self._monitor.timed("H2Check"):
            drift = self._witness.drift(Difference(system.hessian, system.exact, self._size), shifts=False)
        self._unchecked = 0
        if drift.excess <= _QUIET:
            return False
        self._monitor.say("a product shows that the operator has changed, though PETSc was not told")
        self._age = max(self._age, self.settings.lag)
        return True

    def _shift_since_build(self, system: System) -> float | None:
        """The multiple of the identity that the sampled part has gained, or None if it must be built."""
        difference = Difference(system.hessian, system.exact, self._size)
        communicator = system.partition.tree.communicator
        if self._build is None or communicator.any(not np.array_equal(difference.free, self._free)):
            return None
        if self.settings.lag:
            self._monitor.say(f"the samples are {self._age} change(s) old, and the lag is {self.settings.lag}")
            return None if self._age >= self.settings.lag else 0.0
        with self._monitor.timed("H2Check"):
            drift = self._build.fingerprint.drift(difference)
        self._checks += 1
        self._witness = self._build.fingerprint.first_of(drift.images)
        verdict = f"moved, by {drift.excess:.2g} times its error" if drift.excess > 1 else "has not moved"
        self._monitor.say(f"{drift.products} products show that the sampled part {verdict}")
        return None if drift.excess > 1 else drift.shift

    def _rebuild(self, system: System, settings: PCSettings, unmoved: bool, most_asymmetry: float) -> None:
        """Build to the tolerance and budget of the `settings`, from the last sketch if the operator is `unmoved`."""
        sketch = self._build.sketch if self._build and unmoved else None
        previous = self._build if self.settings.update else None
        precondition = None
        if self.settings.precondition:
            if previous is not None and isinstance(self._inverse, Factorization):
                precondition = self._inverse.sweeps.inv_sqrt
            elif system.has_exact:
                precondition = factorize_approximation(
                    Approximation.of_sparse(system.partition, system.exact), "factor"
                ).sweeps.inv_sqrt
            else:
                raise ValueError("-pc_h2_precondition needs a sparse Pmat; pass the regularization, or drop the option")
        self._build = None
        difference = Difference(system.hessian, system.exact, self._size if sketch else None)
        old = previous.matrix if previous else None
        with self._monitor.timed("H2Build"):
            task = Task(
                difference,
                system.partition,
                None,
                old,
                precondition,
                difference.subtracted,
                most_asymmetry=most_asymmetry,
                sketch=sketch and sketch.continued(difference),
                may_be_continued=True,
                may_have_changed=True,
            )
            self._is_rough = settings.rtol == _EXACT
            built = (build if self._is_rough else run_build)(task, settings)  # only the second warns of a shortfall
        self._build = replace(built, report=replace(built.report, products=built.report.products + difference.repeated))
        self._size = difference.size
        self._free = difference.free
        self._age = 0
        self._witness = built.fingerprint.first_of(built.fingerprint.y)
        self._builds += 1
