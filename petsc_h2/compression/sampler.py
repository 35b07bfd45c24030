"""The source of a build's products: the sketch, its budget, its memory guard and its checkpoint.

A build has three parts. The `Sampler` spends products, and knows how many more it can afford. A construction method
(growth.py, peeling.py or lowrank.py) fits candidates to them. An acceptance test (acceptance.py) says when to stop.

The first samples also check the operator. For Gaussian ``Ω`` and ``Y = A Ω``, the core ``Ωᵀ Y`` is symmetric if the
products are exact and ``A`` is symmetric, so its skew part measures noise and asymmetry for no further product.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from petsc_h2.backend.cpu.backend import CPU
from petsc_h2.backend.tall import in_double
from petsc_h2.compression.candidate import Assembler, Baseline, Candidate
from petsc_h2.compression.checkpoint import Checkpoint
from petsc_h2.compression.estimate import (
    LARGEST_SCALE,
    SMALLEST_SCALE,
    frobenius_mismatch,
    mismatch,
    typical_singular_value,
)
from petsc_h2.compression.memory import room_for
from petsc_h2.compression.settings import Settings
from petsc_h2.compression.sketch import Sketch
from petsc_h2.compression.task import NoTranspose, Task
from petsc_h2.compression.telescope import Telescope
from petsc_h2.krylov.operators import Operator, column_size
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.format import Hierarchy

# The newest columns of the sketch are kept out of a fit, so that they can estimate its error. They join the next fit.
HELD_OUT = 8
# The sketch grows by multiples of this, so that rounding error, which depends on the ranks, seldom changes its width.
COLUMN_STEP = 8
UNLIMITED = int(np.iinfo(np.int32).max)  # stands for the budget once further columns cost no product
# An estimate from a few random columns counts as more than noise only if it is this many times the noise.
NOISE_MARGIN = 3

# A node's truncation threshold, over the tolerance. What all the levels drop adds up to 3 or 4 thresholds.
_THRESHOLD_SHARE = 0.1
# A hierarchical fit on leaves of the usual size takes this many columns, so a build is refused if they do not fit.
_LEAST_COLUMNS = 104
# The sketch is kept for a later build only if this many times its size would fit, which leaves the user the rest.
_PLENTY = 5
SINGLE_ROWS = 1 << 15  # from here on a sketch is most of the memory in use, and float32 halves it
_SINGLE_RTOL, _SINGLE_RANGE = 1e-4, 1e20  # the tightest tolerance and the most extreme size at which float32 serves
_COPIES_TO_CONVERT = 7  # of each column of a low-rank matrix, which its way to H² form holds at once
_COPIES_OF_NEAR_BLOCKS = 4  # that a strong fit holds of a level; they are about as large as that level's sketch
# With fewer products left than this, no method takes a useful step, so the budget is named as the cause of a miss.
_NEARLY_SPENT = 4 * HELD_OUT
_ROUNDING = 10 * np.finfo(float).eps  # the least noise that products are taken to have, over their size
# Sampling the transpose doubles the cost. So it is tried only for a skew part that is above both of these: a multiple
# of the rounding error, and a share of the tolerance.
_SKEW_OVER_ROUNDING = 100
_SKEW_OVER_TOLERANCE = 0.02
# A new estimate of the noise replaces the old one only if it is this many times larger, which chance does not explain.
_NOISE_RISE = 2
# The least-squares problems of a fit amplify noise, so an error of up to this many times the noise is blamed on it.
_NOISE_AMPLIFICATION = 10


class Sampler:
    """Spends the products of one build, within its budget and the free memory. All methods are collective.

    Making one costs no product. Call `start` before anything that reads the sketch.

    Attributes:
        sketch: the Gaussian columns and their images, and the count of products.
        baseline: the previous matrix, if the methods are to fit only the difference from one.
        checkpoint: the file of the samples, if there is one and `start` has opened it.
        reserved: the products of each side that are kept back for the last measurement of the error.
        size: an estimate of the operator's Frobenius norm.
        unsubtracted_size: the same before `Task.subtracted` was taken off. Rounding errors are relative to this.
        norm_guess: a first estimate of the operator's 2-norm, which is often low by half.
        noise: an estimate of the Frobenius norm of the error in the products.
    """

    def __init__(self, task: Task, settings: Settings, reserved: int) -> None:
        self.task = task
        self.settings = settings
        self.reserved = reserved
        self.tree = task.partition.tree
        self.communicator = self.tree.communicator
        self.sketch = task.sketch or Sketch(task.operator, self.tree, settings.seed, task.wasted)
        self.baseline = Baseline(task.previous, task.partition.with_eta(settings.eta))
        self.checkpoint: Checkpoint | None = None
        self.size = 0.0
        self.unsubtracted_size = 0.0
        self.norm_guess = 0.0
        self.noise = 0.0
        self._memory = room_for(self.tree)
        self._out_of_memory = False

    def start(self) -> None:
        """Take the first samples, and learn from them the operator's size, its noise and whether it is symmetric.

        Raises:
            MemoryError: not even a narrow sketch would fit.
            ValueError: the operator is of an extreme scale, or is not symmetric and has no transpose that matches.
            CheckpointMismatch: the checkpoint holds samples of another operator.
        """
        sketch, settings = self.sketch, self.settings
        self._require_memory()
        self._open_checkpoint()
        sketch.grow(HELD_OUT if self.tree.n <= settings.max_products else min(HELD_OUT, settings.max_products))
        self._measure_size()
        self._measure_noise()
        if self.baseline.previous is not None and sketch.sides == 1:  # the difference must be symmetric too
            self.baseline = replace(self.baseline, previous=self.baseline.previous.symmetric_part())

    def use_single_precision(self) -> None:
        """Store a large sketch in float32 if that rounding lies far below the tolerance in the 2-norm.

        A sketch that is kept, or from which a previous matrix is subtracted, may have to serve a far smaller one.
        """
        task, tree = self.task, self.tree
        alone = not (task.previous or task.sketch or task.may_be_continued or self.checkpoint)
        loose = self.settings.rtol >= _SINGLE_RTOL and 1 / _SINGLE_RANGE < self.size < _SINGLE_RANGE
        if alone and loose and tree.n >= SINGLE_ROWS and tree.backend is CPU:
            self.sketch.store_as(np.float32)

    def forget_previous(self) -> None:
        """From now on, have the methods fit the operator itself, and not its difference from the previous matrix."""
        self.baseline = replace(self.baseline, previous=None)

    # Candidates

    def screen(self, method: str, columns: int, product: Operator, assemble: Assembler) -> Candidate:
        """The candidate for a fit, with its residual on the held-out columns. This costs no product."""
        omega = in_double(self.sketch.omega[:, -HELD_OUT:])
        images = in_double(self.sketch.images[0][:, -HELD_OUT:])
        residual = self.baseline.difference(omega, images) - product(omega)
        error = column_size(self.communicator, residual)
        return Candidate(method, columns, product, assemble, images - residual, residual, error)

    def first_candidate(self) -> Candidate:
        """The candidate that needs no fit: the previous matrix, or else zero."""
        previous = self.baseline.previous if self.above_noise else None
        matrix = previous or Composite(Hierarchy.zeros(self.baseline.stored))
        return self.screen("previous" if previous else "zero", 0, np.zeros_like, lambda _: matrix)

    # Noise and symmetry

    @property
    def above_noise(self) -> bool:
        """Whether the operator stands out from the noise in its products, so that there is anything to compress."""
        return self.size > NOISE_MARGIN * self.noise

    @property
    def noise_threshold(self) -> float:
        """The size below which a node's singular values may be noise, and are never worth a basis vector."""
        return NOISE_MARGIN * self.noise / np.sqrt(self.tree.n)

    def threshold_for(self, tolerance: float) -> float:
        """The size below which a node drops singular values, for a matrix with that absolute error in the 2-norm."""
        return max(_THRESHOLD_SHARE * tolerance, self.noise_threshold)

    def update_noise(self) -> None:
        """Estimate the noise again from the whole sketch, since later products may have more than the first ones."""
        noise = frobenius_mismatch(self.sketch.core(), self.sketch.core(-1))
        if noise > _NOISE_RISE * self.noise:
            self.noise = noise

    def noise_explains(self, candidate: Candidate) -> bool:
        """Whether the candidate's error is no more than the noise in the products could cause."""
        return candidate.frobenius_error <= _NOISE_AMPLIFICATION * self.noise

    def require_symmetric(self, skew: float, norm: float) -> None:
        """Refuse the operator if its skew part, beside that norm, is too large to be the noise of inexact solves."""
        if skew > self.task.most_asymmetry * norm and not self.task.trusted:
            remedy = "no transpose that matches it was given" if self.task.transpose else "no transpose was given"
            raise ValueError(
                f"the operator is not symmetric: its skew part is about {skew / norm:.1e} of its norm, and {remedy}; "
                "for a Hessian, check the adjoint, tighten the solves inside it, and clear the columns of Dirichlet "
                "rows too; else call compress with transpose="
            )

    # The budget and the memory

    @property
    def spare_products(self) -> int:
        """How many products may still be spent, with enough left to measure the error. It may be negative."""
        if self.sketch.complete:
            return UNLIMITED
        return self.settings.max_products - self.sketch.products - self.reserved * self.sketch.sides

    @property
    def affordable_columns(self) -> int:
        """The most columns that the budget allows a fit, not counting the held-out ones."""
        sketch = self.sketch
        left = self.settings.max_products - sketch.products
        if sketch.complete or sketch.paid_columns + left // sketch.sides >= self.tree.n:
            return UNLIMITED
        return sketch.paid_columns + self.spare_products // sketch.sides - HELD_OUT

    def products_for(self, columns: int) -> int:
        """The products that a build will have spent in all, if it ends with a sketch of that many columns."""
        sketch = self.sketch
        return sketch.products + sketch.sides * (max(columns - sketch.paid_columns, 0) + self.reserved)

    def bytes_for(self, columns: int) -> float:
        """The memory that a rank needs for a sketch of that many columns, and for a fit to it."""
        return self._memory.needed(columns, self._arrays)

    def record_fit(self, fitted: Telescope, columns: int) -> None:
        """Base the forecast of memory on this matrix, which was fitted to that many columns."""
        self._memory.learn(fitted, columns)

    def has_room_for(self, vectors: int) -> bool:
        """Whether memory holds that many vectors beside the sketch. It is not collective."""
        return self._memory.holds(self.sketch.columns + vectors // self._arrays, self._arrays)

    def can_store(self, rank: int, converted: bool) -> bool:
        """Whether memory allows a low-rank matrix beside the present fit, if need be in H² form. Not collective."""
        copies = _COPIES_TO_CONVERT if converted else 2  # the best so far, and the new one
        return self._memory.holds(self.sketch.columns, self._arrays, copies * self.sketch.sides * rank)

    def can_fit_near_blocks(self, columns: int) -> bool:
        """Whether memory allows a strong fit of that width, by the ranks of the last fit. It is not collective."""
        vectors = _COPIES_OF_NEAR_BLOCKS * self.sketch.sides * self._memory.kept * columns
        return self._memory.holds(columns, self._arrays, int(vectors))

    def limit_to_memory(self, wanted: int, present: int) -> int:
        """Cut the `wanted` columns of the next fit to what memory holds, and note it if they had to be cut.

        The result is at most `present`, the columns of the last fit, if no wider fit has room.
        """
        while wanted > present and not self._memory.holds(wanted + HELD_OUT, self._arrays):
            self._out_of_memory = True
            wanted -= COLUMN_STEP
        return wanted

    def sketch_to_keep(self) -> Sketch | None:
        """The sketch, if a later build may go on from it and memory is plentiful."""
        roomy = self._memory.holds(_PLENTY * self.sketch.columns, arrays=2)
        return self.sketch if self.task.may_be_continued and roomy else None

    def shortfall(self, best: Candidate) -> str | None:
        """The cause and the remedy, if noise, memory or the budget is why no candidate was better than `best`."""
        if self.noise_explains(best):
            return (
                "that is the noise floor, as the products are noisy or nonsymmetric by "
                f"{self.noise / self.size:.1e} of their size; solve more accurately inside the operator, or raise rtol"
            )
        if self._out_of_memory:
            return (
                f"more than {self.sketch.columns} samples would not fit in the {self._memory.free / 1e6:,.0f} MB that "
                "were free on a rank; use more machines, or raise rtol"
            )
        return self.budget_shortfall if self.spare_products < _NEARLY_SPENT else None

    @property
    def budget_shortfall(self) -> str:
        """The cause and the remedy of a miss for which the budget is to blame."""
        return f"it reached its budget of {self.settings.max_products} products; raise max_products or rtol"

    @property
    def _arrays(self) -> int:
        """How many arrays of the sketch's size a fit holds: ``Ω``, and for each side ``Y`` and any differences."""
        return 1 + self.sketch.sides * (3 if self.baseline.previous else 1)

    # The steps of `start`

    def _require_memory(self) -> None:
        memory = self._memory
        least = min(_LEAST_COLUMNS, self.settings.max_products, self.tree.n)
        if not memory.holds(least, self._arrays):
            raise MemoryError(
                f"a build on {memory.rows:,} rows a rank takes {self.bytes_for(least) / 1e6:,.0f} MB "
                f"or more on each, but {memory.free / 1e6:,.0f} MB are free; use more machines, or fewer unknowns"
            )

    def _open_checkpoint(self) -> None:
        if self.settings.checkpoint is None:
            return
        if self.task.precondition is not None:
            raise ValueError("a checkpoint keeps a plain sketch; leave out checkpoint or precondition")
        self.checkpoint = Checkpoint(Path(self.settings.checkpoint), self.tree, self.task.may_have_changed)
        self.sketch.keep_in(self.checkpoint, self.settings.rtol)

    def _measure_size(self) -> None:
        images = self.sketch.images[0]
        largest = self.communicator.max(np.abs(images).max() if self.tree.local_size else 0.0)
        if largest and not SMALLEST_SCALE < largest < LARGEST_SCALE:
            raise ValueError(f"the operator's products are of size {largest:.0e}, too extreme to square; scale it")
        self.size = self.unsubtracted_size = column_size(self.communicator, images)
        self.norm_guess = typical_singular_value(self.communicator, images)
        if self.task.subtracted is not None:
            whole = images + self.task.subtracted(self.sketch.omega)
            self.unsubtracted_size = max(self.size, column_size(self.communicator, whole))

    def _measure_noise(self) -> None:
        """Estimate the noise, and sample the transpose from now on if that explains an asymmetry that matters."""
        sketch = self.sketch
        transpose = self.task.transpose
        rounding = _ROUNDING * self.unsubtracted_size
        tolerance = self.settings.rtol * self.norm_guess
        noise = frobenius_mismatch(sketch.core(), sketch.core())
        matters = noise > max(_SKEW_OVER_ROUNDING * rounding, _SKEW_OVER_TOLERANCE * tolerance)
        affordable = self.settings.max_products >= sketch.products + min(sketch.columns, self.tree.n)
        if transpose and matters and affordable:
            with suppress(NoTranspose):
                images = sketch.spend(transpose, sketch.omega)
                rest = mismatch(self.communicator, sketch.omega, sketch.images[0], images)
                if rest < noise / NOISE_MARGIN:
                    sketch.add_transpose(transpose, images)
                    noise = rest
        self.require_symmetric(noise, self.unsubtracted_size)
        self.noise = max(noise, rounding)
