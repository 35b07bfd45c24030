"""What must be undone when a KSP's solve ends, even by an error, so that the solver can be used again."""

from __future__ import annotations

from typing import Any

from petsc_h2.petsc.unwrapped import post_solve


class Guard:
    """Brackets one solve. It keeps a failure until the end: raised at once, that would leave ``b`` locked."""

    def __init__(self) -> None:
        self.in_solve = False
        self.failure: BaseException | None = None  # in this solve, which the PC is bringing to an end
        self._limits: tuple[int, int] | None = None  # the user's limit on iterations, and what `deduct` has made of it

    def enter(self, pc: Any, ksp: Any) -> None:
        """Begin a solve, after closing the last one if it ended in an error.

        PETSc still counts such a solve as open, and allows no third one inside two others.
        """
        if self.in_solve:
            self.in_solve = False
            self.failure = None
            post_solve(pc, ksp)
        self.in_solve = True

    def deduct(self, ksp: Any, products: int) -> None:
        """Count the PC's own `products` against the KSP's limit on iterations, for this solve."""
        limit = ksp.getTolerances()[3]
        if products and limit > 1:
            self._limits = limit, max(limit - products, 1)
            ksp.setTolerances(max_it=self._limits[1])

    def leave(self, ksp: Any) -> None:
        """End the solve, and raise its failure if it had one."""
        failure, limits = self.failure, self._limits
        self.in_solve, self.failure, self._limits = False, None, None
        if limits is not None and ksp.getTolerances()[3] == limits[1]:
            ksp.setTolerances(max_it=limits[0])
        if failure is not None:
            raise failure
