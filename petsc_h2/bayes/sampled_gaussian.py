"""A Gaussian that has a root and no factor, on vectors in tree order.

Its samples, its density and its solves are exact for that root. What a factor would give by selected inversion is
estimated from *free* samples, which cost no product of the misfit.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.backend.devices import to_host
from petsc_h2.bayes.draws import Draws
from petsc_h2.bayes.gaussian import Gaussian
from petsc_h2.bayes.known import KnownPrior
from petsc_h2.compression.sampler import Sampler
from petsc_h2.compression.settings import Settings
from petsc_h2.compression.task import Task
from petsc_h2.factor.pivots import NotPositiveDefinite
from petsc_h2.factor.woodbury import Root, Term
from petsc_h2.krylov.operators import Operator
from petsc_h2.krylov.tall import groups
from petsc_h2.model.coarse import Parts
from petsc_h2.model.inverter import Inverter
from petsc_h2.model.known import Known
from petsc_h2.model.models import Model
from petsc_h2.model.root import TwoLevelRoot
from petsc_h2.model.tuning import Tuning
from petsc_h2.tree.partition import Partition
from petsc_h2.tree.random import gaussian_columns

_VARIANCE_SAMPLES = 1024  # they err by less than the true samples, which are at most 400
_TRACE_SAMPLES = 64  # as many as the tail has
_PRIOR_PRODUCTS = 512  # for the determinant of a prior; they make about a hundred draws
_SINGULAR = 1e-13  # of its diagonal; a prior with less curvature in some direction is improper to rounding
_STREAM = 1 << 50  # keeps the free samples apart from the true ones


@dataclass(frozen=True)
class RoughModel:
    """The prior that is `known`, with the root `base` of that and any splines, and low-rank `terms` on that root."""

    known: Known
    base: TwoLevelRoot
    terms: tuple[Term, ...] = ()

    @classmethod
    def of(cls, model: Model) -> RoughModel:
        return cls(model.known, model.root())

    @classmethod
    def of_prior(cls, known: Known) -> RoughModel:
        tree = known.partition.tree
        parts = Parts(known.sparse, 1.0, tree.backend.xp.zeros(tree.local_size))
        return cls(known, Inverter(known, Tuning()).root(known, parts))

    @property
    def root(self) -> Root:
        return Root(self.base, self.terms)

    def misfit(self) -> Operator:
        """What it has for the misfit. Terms that take precision away only make up for the root, and are left out."""
        base, inner, here = self.base, self.base.tree.communicator.sum, self.base.tree.backend.asarray
        gains = [columns * here(np.sqrt(np.maximum(values, 0))) for columns, values in self.root.precision_gains()]
        return lambda x: sum((each @ here(inner(each.T @ x)) for each in gains), base.rest(x))


class SampledGaussian(Gaussian):
    """Making one is collective, and so is every method."""

    def __init__(self, mean: Array, model: RoughModel) -> None:
        logdet, self.logdet_error = model.base.logdet
        super().__init__(mean, model.root, logdet)
        self._known = model.known

    def variance(self) -> np.ndarray:
        """It sets `variance_error`, from the scatter of the squares."""
        moments = np.zeros((2, self.tree.local_size))
        for squares in map(np.square, self._free(_VARIANCE_SAMPLES)):
            moments += [to_host(each.sum(axis=1)) / _VARIANCE_SAMPLES for each in (squares, np.square(squares))]
        scatter = self.tree.communicator.sum((moments[1] / moments[0] ** 2 - 1).sum()) / self.tree.n
        self.variance_error = float(np.sqrt(max(scatter, 0.0) / _VARIANCE_SAMPLES))
        return moments[0]

    def prior_logdet(self, prior: KnownPrior, partition: Partition) -> float | None:
        """That of the prior's root, plus the tail that draws from the prior show."""
        inner = self.tree.communicator.sum
        try:
            model = RoughModel.of_prior(replace(self._known, sparse=prior.sparse))
        except NotPositiveDefinite:
            return None
        diagonal = self.tree.backend.asarray(prior.sparse.diagonal()[:, None])
        x = model.root.solve(diagonal * model.root.solve(diagonal**0.5 * gaussian_columns(self.tree, 1, _STREAM)))
        if inner((x * prior.product(x)).sum()) < _SINGULAR * inner((diagonal * x * x).sum()):
            return None
        sampler = Sampler(Task(np.zeros_like, partition), Settings(max_products=_PRIOR_PRODUCTS), 0)
        return model.base.logdet[0] + Draws(sampler, prior, model.root).correction()[1].logdet

    def _trace(self, known: KnownPrior) -> float:
        local = sum((x * known.product(x)).sum() for x in self._free(_TRACE_SAMPLES))
        return float(self.tree.communicator.sum(local)) / _TRACE_SAMPLES

    def _free(self, count: int) -> Iterator[Array]:
        """Blocks of vectors with this covariance. Random signs leave less noise in a trace than normal numbers do."""
        for group in groups(count):
            yield self._root.inv_sqrt(
                np.sign(gaussian_columns(self.tree, group.stop - group.start, _STREAM, group.start))
            )
