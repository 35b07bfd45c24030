"""Lanczos's method with full reorthogonalization, and the 2-norm that it finds.

After ``k`` steps it has an orthonormal basis ``V`` of a Krylov space of ``A``, with

    A Vₖ = Vₖ₊₁ H,    which for a symmetric A is    A Vₖ = Vₖ Tₖ + βₖ vₖ₊₁ eₖᵀ.

All of the Hessenberg matrix ``H`` is kept, as in Arnoldi's method, so the first form holds for noisy products too. Then
``‖H‖₂ = ‖A Vₖ‖₂ ≤ ‖A‖₂``. Kuczyński and Woźniakowski (SIAM J. Matrix Anal. Appl. 13, 1992) bound how slowly that can
converge from a random start.
"""

from __future__ import annotations

import numpy as np
import scipy

from petsc_h2.backend.base import Array
from petsc_h2.backend.devices import backend_of
from petsc_h2.krylov.operators import Operator, column_size
from petsc_h2.krylov.tall import with_room
from petsc_h2.parallel.communicator import Communicator

LANCZOS_MARGIN = 1.1  # a few steps approach the norm from below
_BREAKDOWN = 1e-14  # if orthogonalization leaves less than this share of an image, the rest is rounding error


class Lanczos:
    """The recurrence, for a caller who makes the products. Vectors are ``(local rows, 1)``.

    Attributes:
        hessenberg: ``H``, ``(steps + 1, steps)`` on the host.
        exhausted: whether the space is invariant. Then `last` is zero, and no step can follow.
    """

    def __init__(self, communicator: Communicator, start: Array, most_steps: int) -> None:
        """Collective. The memory grows with the steps that are taken, up to that of `most_steps`."""
        self._communicator, self._backend, self._most = communicator, backend_of(start), most_steps + 1
        length = column_size(communicator, start)
        self._rows = start.T / (length or np.inf)  # the basis, then room to spare
        self.hessenberg = np.zeros((1, 0))
        self.exhausted = not length

    @property
    def steps(self) -> int:
        return self.hessenberg.shape[1]

    @property
    def basis(self) -> Array:
        """``Vₖ₊₁``, as a ``(local rows, steps + 1)`` view."""
        return self._rows[: self.steps + 1].T

    @property
    def last(self) -> Array:
        """The newest vector of the basis, whose image the next step needs."""
        return self._rows[self.steps][:, None]

    @property
    def tridiagonal(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal ``α₁ … αₖ`` of ``H``, and ``β₁ … βₖ`` below it."""
        return np.diagonal(self.hessenberg), np.diagonal(self.hessenberg, -1)

    @property
    def norm(self) -> float:
        """``‖A Vₖ‖₂``, which is a lower bound on ``‖A‖₂``."""
        return float(np.sqrt(np.linalg.eigvalsh(self.hessenberg.T @ self.hessenberg).max(initial=0.0)))

    def spectrum(self, steps: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and vectors of ``Tₖ``, after that many `steps` or all of them."""
        alphas, betas = (each[:steps] for each in self.tridiagonal)
        return scipy.linalg.eigh_tridiagonal(alphas, betas[:-1])

    def advance(self, image: Array) -> None:
        """Take a step, given the `image` of `last`. Collective."""
        basis, count = self.basis, self.steps + 1
        column = np.zeros(count)
        for _ in range(2):  # Gram-Schmidt twice is orthogonal to rounding
            weights = self._communicator.sum(basis.T @ image)
            image = image - basis @ self._backend.asarray(weights)
            column += weights[:, 0]
        beta = column_size(self._communicator, image)
        self.exhausted = not beta > _BREAKDOWN * np.linalg.norm(column)
        self._rows = with_room(self._rows, count, self._most)
        self._rows[count] = 0.0 if self.exhausted else image[:, 0] / beta
        self.hessenberg = np.pad(self.hessenberg, (0, 1))
        self.hessenberg[:, -1] = [*column, 0.0 if self.exhausted else beta]


def lanczos_norm(
    communicator: Communicator,
    apply: Operator,
    transpose: Operator | None,
    images: Array,
    steps: int,
    enough: float = np.inf,
) -> float:
    """A lower bound on ``‖A‖₂`` from at most `steps` steps, from the dominant direction of `images`. Collective.

    They stop once it passes `enough`. A step is one product. If ``A`` is not symmetric, one with its `transpose` builds
    a second basis for ``A`` to act on: the bidiagonalization of Golub and Kahan (SIAM J. Numer. Anal. 2, 1965).
    """
    dominant = np.linalg.eigh(communicator.sum(images.T @ images))[1][:, -1:]
    left = Lanczos(communicator, images @ backend_of(images).asarray(dominant), steps)
    right = left if transpose is None else Lanczos(communicator, transpose(left.last), steps)
    while left.steps < steps and not right.exhausted:
        left.advance(apply(right.last))
        if left.exhausted or left.norm > enough:
            break
        if transpose is not None and left.steps < steps:
            right.advance(transpose(left.last))
    return left.norm
