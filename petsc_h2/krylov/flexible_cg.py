"""Flexible conjugate gradients with full orthogonalization, whose preconditioner may change at any step.

It is FCG(∞) of Notay, *Flexible conjugate gradients* (SIAM J. Sci. Comput. 22, 2000). With the directions ``sᵢ`` scaled
to ``sᵢ·A sᵢ = 1``, their images ``zᵢ = A sᵢ``, and this step's preconditioner ``P``:

    s = P r − Σᵢ (zᵢ·P r) sᵢ,   z = A s,   α = s·r / s·z,   x ← x + α s,   r ← r − α z.

For positive definite ``A``, each iterate minimizes the ``A``-norm of the error over the span of all directions so far,
whichever preconditioners gave them. A step costs one product, and a pass over the stored directions.
"""

from __future__ import annotations

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.backend.devices import backend_of
from petsc_h2.krylov.operators import Operator, column_size
from petsc_h2.krylov.tall import with_room
from petsc_h2.parallel.communicator import Communicator

NEGATIVE_CURVATURE, NOISE = "negative curvature", "the noise in the products"
# The largest skew part, over the norm. It is more than a compression allows, since a Krylov method still converges on
# such an operator, and no transpose would help.
SOLVER_ASYMMETRY_LIMIT = 1e-2
# A projection that removes this much of a direction, relative to what it leaves, has lost digits and is repeated.
_CANCELLED = 0.5
# The *leftover* is the part of the residual along earlier directions, which is zero in exact arithmetic.
_CLEAN_EVERY = 8  # steps between looks at the leftover, each of which is a pass over all directions
_STALLING = 0.1  # a leftover of this share of a step's weight will soon be all of the residual
_UNCLEAN = 1e-5  # a leftover of this share of a step's weight shows inexact products, so every step is cleaned
# The A-cosine of successive directions should be zero. Above this, the products are mostly noise.
_MOST_COSINE = 0.5


class FlexibleCG:
    """The recurrence of one solve. Its caller makes the products. Vectors are ``(rows,)``, and all is collective.

    Attributes:
        solution: the iterate.
        residual: its residual, from the recurrence.
        steps: how many it has taken.
        operator_norm: a lower bound on the operator's 2-norm.
        noise: the largest relative error in a dot product that the asymmetry of two successive pairs has shown.
    """

    def __init__(self, communicator: Communicator, residual: Array, capacity: int) -> None:
        """It stores at most `capacity` directions, and then merges half of them into one."""
        self._communicator = communicator
        self._backend = backend_of(residual)  # which holds the vectors; their coefficients are on the host
        self._store = [self._backend.xp.empty((0, len(residual))) for _ in range(2)]
        self._weights = np.empty(capacity)  # of the directions in the solution
        self._count = 0
        self._leftover = np.inf  # its size at the last cleaning
        self._last_lengths = np.zeros(2)  # the 2-norms of the last direction and its image
        self.solution, self.residual = np.zeros_like(residual), residual.copy()
        self.steps = 0
        self.operator_norm = self.noise = 0.0

    @property
    def pairs(self) -> tuple[Array, Array]:
        """The directions, which are conjugate and of unit curvature, and their images, as ``(count, rows)`` views."""
        return self._store[0][: self._count], self._store[1][: self._count]

    @property
    def last(self) -> tuple[Array, Array]:
        """The newest of the `pairs`."""
        return self._store[0][self._count - 1], self._store[1][self._count - 1]

    def direction(self, precondition: Operator) -> Array:
        """The next direction: the preconditioned residual, made conjugate to the others by classical Gram-Schmidt.

        A pass over all directions is most of a step's cost. Once the last one is taken out, one pass usually suffices.
        """
        direction, (directions, images) = precondition(self.residual[:, None])[:, 0], self.pairs
        direction = direction - self._backend.asarray(self._communicator.sum(images[-1:] @ direction)) @ directions[-1:]
        for _ in range(2):
            parts = self._communicator.sum(images @ direction)
            direction -= self._backend.asarray(parts) @ directions
            # The parts have unit curvature, and the last direction tells what length goes with that.
            removed = np.linalg.norm(parts) * self._last_lengths[0]
            if removed <= _CANCELLED * column_size(self._communicator, direction[:, None]):
                break
        return direction

    def advance(self, direction: Array, image: Array) -> str | None:
        """Minimize along a direction, given its image, and store the pair. Returns the obstacle if it cannot."""
        directions, images = self.pairs
        dots = [direction @ image, direction @ self.residual, direction @ direction, image @ image]
        across = [(directions[-1:] @ image).sum(), (images[-1:] @ direction).sum()]  # equal in a symmetric operator
        curvature, slope, *squares, forth, back = self._communicator.sum(np.stack(dots + across))
        lengths = np.sqrt(squares)
        self.operator_norm = max(self.operator_norm, lengths[1] / lengths[0] if lengths[0] else 0.0)
        refuse_skew(abs(forth - back), 2 * self.operator_norm * lengths[0] * self._last_lengths[0])
        if not curvature > 0:
            return NEGATIVE_CURVATURE
        scale = 1 / np.sqrt(curvature)
        if abs(forth) * scale > _MOST_COSINE:
            return NOISE
        if self._count:
            self.noise = max(self.noise, abs(forth - back) / (lengths @ self._last_lengths[::-1]))
        if self._count == len(self._weights):
            self._fold()
        for side, vector in enumerate((direction, image)):
            self._store[side] = with_room(self._store[side], self._count, len(self._weights))
            self._store[side][self._count] = scale * vector
        self._weights[self._count] = scale * slope
        self._last_lengths = scale * lengths
        self.residual -= slope / curvature * image
        self.solution += slope / curvature * direction
        self._count += 1
        self.steps += 1
        return None

    def clean(self) -> None:
        """Take the leftover out of the residual, if it is time to. No later direction would remove it."""
        if self._count % _CLEAN_EVERY and self._leftover <= _UNCLEAN * abs(self._weights[self._count - 1]):
            return
        directions, images = self.pairs
        leftover = self._communicator.sum(directions @ self.residual)
        self._weights[: self._count] += leftover
        self.residual -= self._backend.asarray(leftover) @ images
        self.solution += self._backend.asarray(leftover) @ directions
        self._leftover = float(np.linalg.norm(leftover))

    def stalls(self) -> bool:
        """Whether the leftover is about to stop a solve that is never cleaned. It looks every few steps."""
        if self._count % _CLEAN_EVERY:
            return False
        leftover = np.linalg.norm(self._communicator.sum(self.pairs[0] @ self.residual))
        return bool(leftover > _STALLING * abs(self._weights[self._count - 1]))

    def replace_residual(self, residual: Array) -> None:
        """Go on from the true `residual`, which inexact products have moved away from that of the recurrence."""
        self.residual = residual.copy()
        self._leftover = np.inf
        self.clean()

    def _fold(self) -> None:
        """Make room by merging the newer half of the directions, all but the last, into their share of the solution.

        The first half holds the extreme eigenvalues, and the recurrence needs the last direction, so those stay.
        """
        first, last = self._count // 2, self._count - 1
        size = np.linalg.norm(self._weights[first:last])
        weights = self._backend.asarray(self._weights[first:last] / (size or 1))
        for rows in self._store:
            rows[first], rows[first + 1] = weights @ rows[first:last], rows[last]
        self._weights[first : first + 2] = (size, self._weights[last])
        self._count = first + 2


def refuse_skew(skew: float, size: float) -> None:
    """Raise an error if a skew part is too large, beside the `size` of its operator, to be noise."""
    if skew > SOLVER_ASYMMETRY_LIMIT * size > 0:
        raise ValueError(
            f"the operator is not symmetric: its skew part is about {skew / size:.1e} of its norm; "
            "for a Hessian, check the adjoint or tighten the solves inside it; else choose another preconditioner"
        )
