"""From the user's operator to an `H2Matrix`."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from petsc_h2.api.checks import agreed, checked_points, chosen_backend, require_same, resolve_communicator
from petsc_h2.api.factor import Factor, sweeps_of
from petsc_h2.api.matrix import H2Matrix, approximation_of, wrapped
from petsc_h2.api.operators import block_function, in_tree_order, sparse_term, transpose_function
from petsc_h2.api.vectors import reordered
from petsc_h2.compression.approximation import Approximation
from petsc_h2.compression.methods import affordable_leafsize, run_build
from petsc_h2.compression.settings import Settings
from petsc_h2.compression.task import Task
from petsc_h2.krylov.operators import Operator
from petsc_h2.parallel.communicator import Communicator
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.partition import Partition


def compress(
    operator: Any,
    points: ArrayLike,
    *,
    rtol: float = Settings.rtol,
    max_products: int | None = None,
    seed: int = Settings.seed,
    method: str = Settings.method,
    comm: Any = None,
    transpose: Any = None,
    previous: H2Matrix | None = None,
    precondition: Any = None,
    eta: float | None = Settings.eta,
    leafsize: int = Settings.leafsize,
    monitor: bool = Settings.monitor,
    admissibility: str = Settings.admissibility,
    device: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> H2Matrix:
    """Compress a real, square operator into an H² matrix, from its products alone. Collective.

    Args:
        operator: A function of ``(n, k)`` blocks or of ``(n,)`` vectors, a PETSc Mat, a sparse or dense array, or
            anything with ``matvec``, such as an operator of SciPy or PyLops. Under MPI, ``n`` is this rank's rows, and
            a LinearOperator or an array has global columns.
        points: ``(n, dim)`` or ``(n,)``, the position of each local row's unknown, in any number of dimensions.
        rtol: The bound on ``‖A − H‖₂ / ‖A‖₂``.
        max_products: The most products to spend, 4096 if None. A build that runs out warns, and returns its best
            matrix.
        seed: The seed of the random sketch. The same seed gives the same matrix, to rounding, on any number of ranks
            and in any order of distinct points.
        method: "sketch", "lowrank", "hybrid", "auto" for the first of those to meet `rtol`, or "peeling".
        comm: The ranks that share the rows. None means those of a Mat, or else a program of one process.
        transpose: For a nonsymmetric operator, its transpose, or True for that of an array or a LinearOperator.
            A Mat's ``multTranspose`` is used unasked. A transpose doubles the products.
        previous: A matrix near the operator. Its tree is kept, and only the difference from it is fitted.
        precondition: Fit low rank in the norm of a `Factor`, of a sparse positive definite matrix such as the
            regularization, or with True of `previous`.
        eta: Store on a strong partition, where the nodes of a low-rank block have a mean diameter of at most
            `eta` times the distance between their centres.
        leafsize: The most points in a leaf of the tree. A small budget lowers it.
        monitor: Print the error after each fit, and a forecast of the products and the memory.
        admissibility: "weak", whose factor is exact; "strong", whose products do not grow with the mesh; or "auto",
            which turns from weak to strong where a large problem gains by it.
        device: "cpu", or "gpu" for CuPy's current device, whose arrays a function then gets. None means that of
            `previous`, or else "cpu".
        checkpoint: A file that keeps the samples as they come. If it exists, the build goes on from it.

    Returns:
        The matrix, whose ``report`` tells what it cost and how accurate it is.

    Example:
        >>> import numpy as np, petsc_h2
        >>> x = np.linspace(0, 1, 1000)
        >>> A = np.exp(-abs(x - x[:, None]) / 0.1)
        >>> H = petsc_h2.compress(lambda X: A @ X, x, rtol=1e-6)
        >>> H.report.converged, H.report.products < 150
        (True, True)
        >>> np.allclose(H @ x, A @ x, rtol=1e-4)
        True
    """
    communicator = resolve_communicator(comm, operator)
    budget = Settings.max_products if max_products is None else max_products
    if device is None:
        device = approximation_of(previous).tree.backend.name if isinstance(previous, H2Matrix) else Settings.device
    values = {"rtol": rtol, "seed": seed, "method": method, "eta": eta, "leafsize": leafsize, "monitor": monitor}
    settings = agreed(
        communicator,
        Settings,
        max_products=budget,
        admissibility=admissibility,
        device=device,
        checkpoint=checkpoint,
        **values,
    )
    require_same(
        communicator,
        [each is None for each in (transpose, previous, precondition)],
        "leaving out transpose, previous or precondition",
    )
    coordinates = checked_points(communicator, points)
    symmetric = transpose is None or transpose is False
    function = block_function(communicator, operator, len(coordinates))
    flipped = transpose_function(communicator, operator, transpose, len(coordinates))
    if previous is None:
        partition = make_partition(communicator, coordinates, settings, 1 if symmetric else 2)
    else:
        partition = _partition_of(previous, communicator, len(coordinates), device)
    task = Task(
        operator=in_tree_order(partition.tree, function),
        partition=partition,
        transpose=flipped and in_tree_order(partition.tree, flipped),
        previous=approximation_of(previous).matrix if previous else None,
        precondition=_test_vectors(partition, precondition, previous, settings),
        wasted=lambda: function.wasted + (flipped.wasted if flipped else 0),
    )
    result = run_build(task, settings)
    return H2Matrix(result.matrix, result.report)


def make_partition(communicator: Communicator, points: np.ndarray, settings: Settings, sides: int = 1) -> Partition:
    """The weak partition to sample on, for ``(local rows, dim)`` points. `sides` is 2 if a transpose is sampled too."""
    leafsize = affordable_leafsize(settings, communicator.sum(len(points)), sides)
    return Partition(ClusterTree.of_points(communicator, points, leafsize, chosen_backend(communicator, settings)))


def _partition_of(previous: Any, communicator: Communicator, rows: int, device: str) -> Partition:
    """The weak partition on the tree of an earlier matrix, once that is found to have these rows and this device."""
    with communicator.agree():
        if not isinstance(previous, H2Matrix):
            raise TypeError(f"previous is a {type(previous).__name__}; pass an H2Matrix")
        _require_rows(approximation_of(previous).tree, communicator, rows, "previous")
        if (found := approximation_of(previous).tree.backend.name) != device:
            raise ValueError(f"previous is on the {found}, but device is {device!r}; leave device out")
    return approximation_of(previous).matrix.partition.with_eta(None)


def _require_rows(tree: ClusterTree, communicator: Communicator, rows: int, name: str) -> None:
    if tree.communicator is not communicator or tree.user_size != rows:
        raise ValueError(
            f"{name} has {tree.user_size} rows on rank {communicator.rank} and the operator {rows}, "
            "or another communicator; build it for the same rows"
        )


def _test_vectors(
    partition: Partition, precondition: Any, previous: H2Matrix | None, settings: Settings
) -> Operator | None:
    """The map ``W⁻ᵀ`` that `precondition` asks to apply to the Gaussian vectors, or None if it asks for none."""
    tree = partition.tree
    if precondition is None or precondition is False:
        return None
    if settings.method not in ("auto", "lowrank"):
        raise ValueError(f"precondition applies to a low-rank fit, but method is {settings.method!r}; use 'lowrank'")
    if precondition is True:
        if previous is None:
            raise ValueError("precondition=True means the factor of previous, which is None; pass a sparse matrix")
        precondition = previous.factor(lift=True)
    elif not isinstance(precondition, Factor):
        precondition = wrapped(
            Approximation.of_sparse(partition, sparse_term(tree, precondition, "precondition"))
        ).factor()
    sweeps = sweeps_of(precondition)
    with tree.communicator.agree():
        _require_rows(sweeps.tree, tree.communicator, tree.user_size, "precondition")
    return reordered(tree, sweeps.tree, sweeps.inv_sqrt)
