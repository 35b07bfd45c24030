"""The Laplace approximation at the end of a TAO solve.

This file reads the solver's operators, and finds what its preconditioner has paid for that still holds. The sampling
itself is in bayes/refine.py.
"""

from __future__ import annotations

import os
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from petsc_h2.api.checks import agreed, is_petsc, require_same, require_supported_petsc, resolve_communicator
from petsc_h2.api.vectors import one_vector
from petsc_h2.backend.base import Array
from petsc_h2.bayes.known import KnownPrior
from petsc_h2.bayes.laplace import POSTERIOR_RTOL, Laplace, laplace_of_sampled, precision_of
from petsc_h2.bayes.prior_operator import known_part
from petsc_h2.bayes.refine import Hints
from petsc_h2.bayes.unfactored import sample_posterior
from petsc_h2.bayes.units import units_of
from petsc_h2.compression.drift import PROBES, Fingerprint
from petsc_h2.compression.report import monitor_of
from petsc_h2.compression.settings import Settings
from petsc_h2.compression.task import Task
from petsc_h2.krylov.flexible_cg import SOLVER_ASYMMETRY_LIMIT
from petsc_h2.krylov.operators import column_size
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.petsc.bounds import PENALTY
from petsc_h2.petsc.coordinates import KEY
from petsc_h2.petsc.least_squares import newton_solver_of, require_prior
from petsc_h2.petsc.pc import state_inside
from petsc_h2.petsc.reader import Reader
from petsc_h2.petsc.tao import workspace_inside
from petsc_h2.petsc.tao_problem import as_minimized
from petsc_h2.precondition.difference import Difference
from petsc_h2.precondition.settings import PCSettings
from petsc_h2.tree.cluster import ClusterTree

_UNCHANGED = 1e-9  # products that agree to this share of their size are of the same Hessian
_ON_BOUND = 1e-10  # of the largest unknown; one that is this near to its bound lies on it
_FIXING = 1e16  # times the prior's largest diagonal entry, the precision of an unknown whose bounds are equal
_MANY_BOUNDS = 0.1  # with a larger share of the unknowns on their bounds, the posterior is far from any Gaussian


def posterior(
    tao: Any,
    *,
    prior: Any = None,
    rtol: float = POSTERIOR_RTOL,
    max_products: int | None = None,
    seed: int = 0,
    monitor: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Laplace:
    """Make the Laplace approximation at the solution of a TAO solver whose objective is the negative log posterior.

    The Hessian ``A`` is evaluated at the solution. Its sparse part ``Pmat`` stays exact, and ``Amat − Pmat`` is sampled
    until the factor ``W Wᵀ`` satisfies ``‖W⁻¹ A W⁻ᵀ − I‖₂ ≤ rtol``, which bounds the relative error of every variance.
    Low rank in the prior's norm is tried first, and gives way to a hierarchical matrix if that is likely to take fewer
    products. The solver may have any PC. If it has ours, the products that it has kept are used again. After
    ``-tao_h2_misfit``, the penalty has the weight that was found. Collective.

    An unknown that a gradient ``g`` presses on its bound has about the density ``exp(−|g| · distance)``. So ``g²`` is
    added to its precision, which gives it the variance of that density.

    Args:
        tao: A PETSc TAO that has been solved, and that has a Hessian or is of type ``brgn``.
        prior: The precision of the prior that is in ``Amat``, if ``Pmat`` only approximates it: an operator in any form
            that `compress` takes, a sparse matrix or a `Matern`. The posterior is the same without it, but dearer.
        rtol: The bound on the relative error of every variance.
        max_products: The most products of the Hessian to spend, or None for 4096. If they will not meet `rtol`, the
            last of them buy true samples, which correct the variances to within ``report.variance_error``.
        seed: The seed of the random sketch.
        monitor: Whether to print a line after each fit.
        checkpoint: A file that keeps the samples as they come. If it exists, the sampling goes on from it.

    Returns:
        A `Laplace` whose mean is the solution, and whose `report` has the measured error and the count of products.

    Raises:
        TypeError: `tao` is not a TAO.
        ValueError: The TAO has no Hessian or no solution, or only a quasi-Newton matrix, or its Hessian is not
            symmetric or not positive definite.

    Warns:
        RuntimeWarning: The TAO has not converged, or over a tenth of the unknowns lie on their bounds, or `rtol` was
            missed, as when the budget runs out. The message names the cause.

    Example:
        >>> import numpy as np
        >>> from petsc4py import PETSc
        >>> import petsc_h2
        >>> points = np.linspace(0, 1, 100)
        >>> hessian = np.exp(-abs(points[:, None] - points)) + np.eye(100)
        >>> amat = PETSc.Mat().createDense(100, array=hessian, comm=PETSc.COMM_SELF)
        >>> pmat = PETSc.Mat().createAIJ(100, nnz=1, comm=PETSc.COMM_SELF)
        >>> pmat.assemble()
        >>> pmat.shift(1.0)  # the precision of the prior is the identity
        >>> petsc_h2.set_coordinates(amat, points)
        >>> def evaluate(tao, m, gradient):
        ...     offset = m.array_r - 1.0
        ...     gradient.array[:] = hessian @ offset
        ...     return offset @ hessian @ offset / 2
        >>> tao = PETSc.TAO().create(PETSc.COMM_SELF)
        >>> tao.setType("nls")
        >>> tao.setSolution(amat.createVecRight())
        >>> tao.setObjectiveGradient(evaluate, amat.createVecRight())
        >>> tao.setHessian(lambda tao, m, amat, pmat: None, amat, pmat)  # it is constant here
        >>> tao.solve()
        >>> post = petsc_h2.posterior(tao)
        >>> np.allclose(post.variance(), np.diag(np.linalg.inv(hessian)), rtol=0.05)
        True
    """
    if not is_petsc(tao, "TAO"):
        raise TypeError(f"posterior takes a PETSc TAO, not a {type(tao).__name__}; see Laplace.from_operator")
    require_supported_petsc()
    _outer, tao = tao, newton_solver_of(tao)  # brgn's Hessian lives only as long as the outer solver
    communicator = resolve_communicator(tao.getComm())
    amat, pmat = tao.getHessian()[:2]
    solution = tao.getSolution()
    budget = Settings.max_products if max_products is None else max_products
    settings = agreed(
        communicator, Settings, rtol=rtol, max_products=budget, seed=seed, monitor=monitor, checkpoint=checkpoint
    )
    if not amat or not solution:
        raise ValueError("the TAO has no Hessian or no solution; call setHessian, and solve, before posterior")
    require_prior(amat)
    if amat.getType().startswith("lmvm"):
        raise ValueError(
            f"a TAO of type {tao.getType()} has a quasi-Newton matrix in the place of the Hessian; "
            "call Laplace.from_operator with the true one"
        )
    if tao.getConvergedReason() <= 0:
        message = "the TAO has not converged, so the posterior is not centred on a minimum; solve further first"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    pmat = pmat or amat
    tao.computeHessian(solution, amat, pmat)  # the last one was at the step before
    if (points := solution.query(KEY)) is not None and amat.query(KEY) is None:
        amat.compose(KEY, points)

    pc = tao.getKSP().getPC() if tao.getKSP() else None
    state = state_inside(pc) if pc else None
    reader, options = (state.lend_reader(), state.settings) if state else (Reader(), PCSettings())
    system = reader.read_whole(pc, amat, pmat, options.with_tolerance())
    if workspace_inside(tao) is not None:
        system = as_minimized(tao, system, prior is not None)
    before = reader.products
    tree = system.partition.tree
    say = monitor_of(communicator, monitor)
    one_vector(tree, solution, "mean")  # a bad one is refused before any product is spent
    if not system.exact.symmetric:
        raise ValueError("the regularization is not symmetric; pass (R + R.T) / 2")
    require_same(communicator, prior is None, "whether there is a prior")
    known = KnownPrior.of_sparse(system.exact)
    if prior is not None:
        known = known_part(system.partition, precision_of(prior), system.exact, "the prior", rtol, say)

    def hessian(x: Array) -> Array:
        """The Hessian with the sparse approximation in the place of a prior that is an operator."""
        image = system.hessian(x)
        return image if known.hierarchy is None else image - (known.product(x) - known.sparse @ x)

    # Over its units a penalty is no larger than the rest, so no row needs to be left out.
    difference = Difference(hessian, known.sparse, np.inf)
    if (units := units_of(difference, known.sparse, budget)[0]) is None:
        difference = Difference(hessian, known.sparse)
    task = Task(difference, system.partition, subtracted=difference.subtracted, most_asymmetry=SOLVER_ASYMMETRY_LIMIT)
    sketch, matrix = state.preconditioner.bought() if state and prior is None else (None, None)
    # A checkpoint that exists has all that the first attempt took from the PC, and more.
    resumed = checkpoint is not None and communicator.any(os.path.exists(checkpoint))
    if sketch is not None and units is None and not resumed and sketch.tree is tree and budget > PROBES:
        slack = _UNCHANGED * column_size(communicator, sketch.images[0][:, :PROBES])
        if Fingerprint.of(sketch, slack).drift(difference, shifts=False).excess <= 1:
            task = replace(task, sketch=sketch.continued(difference))
    if matrix is not None and matrix.tree is tree:
        task = replace(task, previous=matrix)
    spent = reader.products - before
    settings = replace(settings, max_products=max(budget, spent + 1))
    pairs = state.preconditioner.directions() if state else None
    if pairs and communicator.any(len(pairs[0]) != tree.user_size):  # the PC has since solved for other unknowns
        pairs = None
    bounded = known
    if (held := _held_by_bounds(tao, tree, known.sparse)) is not None:
        bounded, pairs = known.plus(held), None
    hints = Hints(system.points, pairs and (tree.from_user(pairs[0]), tree.from_user(pairs[1])), spent)
    sampled = sample_posterior(task, bounded, settings, say, units, hints)
    return laplace_of_sampled(solution, replace(sampled, products=reader.products - before), known, settings.rtol, held)


def _held_by_bounds(tao: Any, tree: ClusterTree, prior: SparseTerm) -> SparseTerm | None:
    """The precision that the active bounds add, or None if there are none. It warns if there are many. Collective."""
    communicator, solution, bounds = tree.communicator, tao.getSolution(), tao.getVariableBounds()
    if not all(bounds):
        return None
    x, lower, upper = (each.array_r for each in (solution, *bounds))
    active = np.minimum(x - lower, upper - x) <= _ON_BOUND * communicator.max(np.abs(x).max(initial=0.0))
    if not communicator.any(active.any()):
        return None
    if (count := communicator.sum(int((active & (lower < upper)).sum()))) > _MANY_BOUNDS * tree.n:
        message = (
            f"{count} of the {tree.n} unknowns lie on their bounds, so the posterior is far from Gaussian: expect "
            "error bars that are too wide, and samples beyond the bounds; invert for a logarithm or a logit instead"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    gradient = solution.duplicate()
    tao.computeGradient(solution, gradient)  # TAO's own has been cleared in the active rows
    if workspace_inside(tao) is not None and (extra := tao.getPythonContext().weight - 1):
        gradient.array[:] += extra * tao.getAttr(PENALTY).value_and_gradient(x.copy())[1]
    fixing = _FIXING * (communicator.max(prior.diagonal().max(initial=0.0)) or 1.0)
    return SparseTerm.of_diagonal(tree, tree.from_user(np.where(lower < upper, active * gradient.array_r**2, fixing)))
