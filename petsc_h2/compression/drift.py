"""Whether an operator is still the one that was compressed.

A few Gaussian columns ``Ω`` of the sketch are applied again. The mean square length of the columns of ``A_new Ω − Y``
is an unbiased estimate of ``‖A_new − A‖_F²``. A multiple of the identity is fitted to that change by least squares and
reported apart, since it can be added to the matrix exactly.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from petsc_h2.compression.sketch import Sketch
from petsc_h2.krylov.operators import Operator, column_size
from petsc_h2.parallel.communicator import Communicator

PROBES = 2  # every change of the operator costs this many; a single one would too often miss a change of low rank


@dataclass(frozen=True)
class Drift:
    """How an operator has changed since it was compressed.

    Attributes:
        shift: the multiple of the identity that it has gained.
        excess: the Frobenius norm of the rest of the change, over what may be ignored.
        products: how many products the comparison cost.
        images: ``(local rows, products)``, the new images of the probes.
    """

    shift: float
    excess: float
    products: int
    images: np.ndarray


@dataclass(frozen=True)
class Fingerprint:
    """A few columns of the sketch, `omega` and its image `y`, both ``(local rows, probes)``, that outlive the rest."""

    communicator: Communicator
    omega: np.ndarray
    y: np.ndarray
    slack: float  # a change of this Frobenius norm is no worse than the error of the compression

    @classmethod
    def of(cls, sketch: Sketch, slack: float) -> Fingerprint:
        """Copy the first columns of a sketch."""
        return cls(
            sketch.tree.communicator,
            sketch.omega[:, :PROBES].astype(float),
            sketch.images[0][:, :PROBES].astype(float),
            slack,
        )

    def first_of(self, images: np.ndarray) -> Fingerprint:
        """A fingerprint that costs a single product, and compares with these `images` of the probes."""
        return Fingerprint(self.communicator, self.omega[:, :1].copy(), images[:, :1].copy(), self.slack)

    def drift(self, operator: Operator, shifts: bool = True) -> Drift:
        """Spend a product on each probe, and compare with the stored images. Collective.

        The comparison is with the build and not with the last check, so small changes add up. Without `shifts`, a
        multiple of the identity counts like any other change.
        """
        images = operator(self.omega)
        change = images - self.y
        shift = 0.0
        size = column_size(self.communicator, change)
        if shifts and size > self.slack:
            # Newton solvers shift the Hessian after negative curvature.
            shift = self.communicator.sum((self.omega * change).sum()) / self.communicator.sum(
                np.square(self.omega).sum()
            )
            size = column_size(self.communicator, change - shift * self.omega)
        excess = size / self.slack if self.slack else np.inf if size else 0.0
        return Drift(shift, excess, self.omega.shape[1], images)
