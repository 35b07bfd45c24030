"""Signs that a Gaussian is not the posterior that the user means: a prior that counts twice, or too crude a matrix."""

from __future__ import annotations

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.bayes.acceptance import NOT_A_MINIMUM
from petsc_h2.bayes.gaussian import Gaussian
from petsc_h2.bayes.known import KnownPrior
from petsc_h2.bayes.tempering import tempered
from petsc_h2.compression.approximation import Approximation
from petsc_h2.factor.factorize import faithful_factor
from petsc_h2.krylov.operators import Operator, column_size
from petsc_h2.matrix.norms import two_norm
from petsc_h2.matrix.sparse import SparseTerm

POSTERIOR_RTOL = 0.05  # on every variance, which is 2.5% on a standard deviation and does not show in an error bar
# A bound on the error of the variances above which a given matrix earns a warning. It is looser than the default
# tolerance, because the variances at points are several times closer than the bound.
_DOUBTFUL = 0.1
_SAME_IMAGE = 0.25  # of the prior's image; a misfit that is this near to the solver's Hessian has the prior in it
_HALF = 0.475, 0.525  # the prior's largest share of a precision that has it twice
_OR_ELSE = "or call Laplace.from_operator, which finds the accuracy that it takes"


def refuse_whole_hessian(misfit: Operator, prior: SparseTerm, directions: Array, images: Array) -> None:
    """Spend a product on the solver's direction that shows the prior best, to see that the misfit lacks it."""
    communicator = prior.tree.communicator
    pulls, wholes = (communicator.sum(np.square(each).sum(axis=0)) for each in (prior @ directions, images))
    j = int(np.argmax(pulls / np.where(wholes > 0, wholes, np.inf)))
    if (
        column_size(communicator, misfit(directions[:, j : j + 1]) - images[:, j : j + 1])
        < _SAME_IMAGE * pulls[j] ** 0.5
    ):
        raise ValueError(
            "misfit is the whole Hessian that the solver was given, so the regularization would count twice; pass the "
            "Hessian of the data misfit alone, or leave out solver if its Hessian had no regularization"
        )


def prior_twice(gaussian: Gaussian, prior: SparseTerm | None, name: str) -> str | None:
    """A warning if the precision is twice the prior where the data say least, and nowhere less; or None. Collective."""
    if prior is None or not _HALF[0] < gaussian.largest_share(prior, _HALF[1]) < _HALF[1]:
        return None
    return (
        f"{name} seems to include the regularization already, as the precision is twice that where the data say least; "
        "if so, variances are down to half of the truth, so take the Hessian of the data misfit alone"
    )


def made_definite(H: Approximation) -> tuple[Approximation, str]:
    """What stands for an `H` that only its error keeps from being positive definite, and a warning. Collective."""
    faithful_factor(H, f"{NOT_A_MINIMUM} and that the prior is proper")
    sparse = H.matrix.sparse
    found = sparse and H.absolute_error and tempered(H.matrix.with_sparse(None), H.report, KnownPrior.of_sparse(sparse))
    cause = f"the precision is not positive definite, which its error, {H.report.error:.1e} of its norm, can explain"
    if not found:
        raise np.linalg.LinAlgError(
            f"{cause}; add a proper prior as a sparse term, compress it more tightly, {_OR_ELSE}"
        )
    weight, weaker = found
    return H.derived(weaker.matrix, H.absolute_error + (1 - weight) * H.report.norm), (
        f"{cause}, so the data were given the weight {weight:.2g}, and the variances err towards the prior's; "
        f"compress it more tightly, {_OR_ELSE}"
    )


def too_crude(gaussian: Gaussian, H: Approximation) -> str | None:
    """Why the variances may not be those of the operator that `H` stands for, and what to do; or None. Collective."""
    tree = gaussian.tree
    scales = H.error_scales * np.ones(tree.local_size)
    # The error of H is S E S, and ‖W⁻¹ S E S W⁻ᵀ‖₂ ≤ ‖E‖₂ ‖S H⁻¹ S‖₂.
    sides = tree.backend.asarray(scales[:, None] * np.sqrt(H.absolute_error))
    bound = H.absolute_error and two_norm(tree, lambda x: sides * gaussian.covariance_times(sides * x))
    if bound <= _DOUBTFUL:
        return None
    return (
        f"the error of H, {H.report.error:.1e} of its norm, is large beside its least eigenvalues, so variances may "
        f"be off by {f'{bound:.0%}' if bound < 1 else 'any factor'}; compress it with rtol below "
        f"{H.report.error * POSTERIOR_RTOL / bound:.1e}, {_OR_ELSE}"
    )
