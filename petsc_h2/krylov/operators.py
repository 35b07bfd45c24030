"""An operator that is known only by its products, and the size of those."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.parallel.communicator import Communicator

Operator = Callable[[Array], Array]  # collective, on (local rows, k) in tree order


def column_size(communicator: Communicator, images: Array) -> float:
    """The root mean square of the columns' lengths. For the images of Gaussian columns it estimates ``‖A‖_F``."""
    return float(np.sqrt(communicator.sum(np.square(images).sum()) / images.shape[1]))
