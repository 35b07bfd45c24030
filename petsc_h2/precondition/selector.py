"""The choice among the models: the splines, a diagonal, the known part ``R`` alone, and the identity.

A model ``M`` is rated on directions ``s`` and their images ``z``, scaled to ``s·z = 1``, by its *mismatch*

    mean(s·M s) · mean(z·M⁻¹ z).

For positive definite ``M`` that is at least 1, by the Cauchy-Schwarz inequality, and is 1 for any multiple of the
Hessian. It is at most the condition number of the preconditioned Hessian, and costs no product. Each pair rates the
models before any is fitted to it, so the many weights of the splines earn them nothing. The best running mean wins.
"""

from __future__ import annotations

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.compression.approximation import Approximation
from petsc_h2.factor.pivots import NotPositiveDefinite
from petsc_h2.model.known import Known
from petsc_h2.model.learner import Learner
from petsc_h2.model.models import Model, Shifted
from petsc_h2.model.monitor import Monitor
from petsc_h2.model.pairs import Pairs, column_dots
from petsc_h2.model.snapshot import Snapshot
from petsc_h2.model.tuning import Tuning

SPLINES, DIAGONAL, SPARSE, IDENTITY = "the fitted H² matrix", "a fitted diagonal", "Pmat alone", "the identity"
_HOPELESS = 700.0  # the score of a model that has no positive definite factor
_DEPENDENT = 1e-8  # a combination of unit vectors with this curvature may be rounding error


class Selector:
    """Holds the models, and judges them on each new pair. All methods are collective.

    Attributes:
        winner: the name of the model in use.
        multiple: the factor on its inverse that best matches the Hessian.
        scores: for each model that has been judged, the running mean of the logarithm of its mismatch.
        fixed: the models that are not fitted, by name.
        softest: ``R`` alone, below which no Hessian lies. It is shifted a little, as ``R`` may be singular.
    """

    def __init__(self, known: Known, monitor: Monitor, tuning: Tuning) -> None:
        self._monitor, self._tuning = monitor, tuning
        self._communicator = known.partition.tree.communicator
        self._learner = Learner(known, monitor, tuning)
        self._make_fixed_models(known)
        self.winner, self.multiple = SPARSE if known.has_sparse else IDENTITY, 1.0
        self.scores: dict[str, float] = {}

    @property
    def models(self) -> dict[str, Model]:
        """The candidates by name, the likeliest winner first. A new kind of model joins here."""
        learner = self._learner
        fitted = {name: model for name, model in ((SPLINES, learner.splines), (DIAGONAL, learner.diagonal)) if model}
        return fitted | (self.fixed if not fitted or (self._tuning.rivals and not self.softest.known.is_exact) else {})

    @property
    def is_factored(self) -> bool:
        """Whether a review would need no new factor."""
        return self._leader().ready

    def model(self) -> Model:
        """The winner, factored."""
        if self.winner == SPLINES and self._learner.splines is not None:
            try:
                self._learner.splines.solve  # noqa: B018
            except NotPositiveDefinite:
                self._give_up_splines()
        return self.models[self.winner]

    def follow(self, known: Known) -> None:
        """Move to another known part."""
        self._learner.follow(known)
        self._make_fixed_models(known)
        if self.winner not in self.models:
            self.winner, self.multiple = next(iter(self.models)), 1.0

    def use(self, sampled: Approximation) -> None:
        """Add a compressed ``B`` to the diagonal, and give that model a fresh start."""
        self._learner.use(sampled)
        self.scores.pop(DIAGONAL, None)
        self.winner, self.multiple = DIAGONAL, 1.0

    def review(self, pairs: Pairs, fresh: int, is_long: bool) -> None:
        """Judge the models on the `fresh` newest pairs, and then fit them to all. Splines wait until `is_long`."""
        try:
            self._review(pairs, fresh, is_long)
        except NotPositiveDefinite:
            self._give_up_splines()

    def snapshot(self) -> Snapshot:
        numbers = {"winner": self.winner, "multiple": self.multiple, "scores": self.scores}
        return {"learner": self._learner.snapshot(), **numbers}

    def restore(self, snapshot: Snapshot, sampled: Approximation | None) -> None:
        self._learner.restore(snapshot["learner"], sampled)
        self.scores = snapshot["scores"]
        if snapshot["winner"] in self.models:
            self.winner, self.multiple = snapshot["winner"], snapshot["multiple"]

    def _review(self, pairs: Pairs, fresh: int, is_long: bool) -> None:
        learner, tuning = self._learner, self._tuning
        solved = self._leader().solve(pairs.images[:, : None if learner.splines else tuning.judged])
        multiples = self._judge(pairs, min(fresh, tuning.judged), solved)
        learner.fit_diagonal(pairs)
        if learner.splines is not None:
            learner.fit_splines(pairs, solved)
        elif tuning.splines and is_long and SPLINES not in self.scores and not learner.roughens(pairs):
            self._monitor.say("the solves are long, so an H² matrix is fitted to their products")
            learner.start_splines(pairs)
        if any(name not in self.scores for name in self.models):
            # A new model has no record, so all start afresh, on pairs that it has seen.
            self.scores, newest = {}, pairs.newest(tuning.judged)
            multiples = self._judge(pairs, newest.size, self._leader().solve(newest.images))
        winner = min(self.models, key=self.scores.__getitem__)
        if winner != self.winner:
            listed = ", ".join(f"{np.exp(self.scores[name]):.3g} for {name}" for name in self.models)
            self._monitor.say(f"changing to {winner}, as the mismatch on new directions is {listed}")
        self.winner, self.multiple = winner, multiples[winner] if winner in self.fixed else 1.0

    def _leader(self) -> Model:
        """The model whose solves a review needs anyway."""
        models = self.models
        return models.get(SPLINES) or models.get(self.winner) or models[DIAGONAL]

    def _judge(self, pairs: Pairs, count: int, solved: Array) -> dict[str, float]:
        """Add the mismatch on that many newest pairs to each score, and return each model's best multiple.

        `solved` is the leader's inverse times the newest images.
        """
        directions, images, _ = pairs.newest(count)
        leader, judged = self._leader(), self._tuning.judged
        basis = np.hstack([pairs.directions[:, :judged], solved[:, :judged]])

        def mean(left: Array, right: Array) -> float:
            return float(np.abs(column_dots(self._communicator, left, right)).mean())

        def score(name: str, mismatch: float) -> float:
            new = abs(float(np.log(mismatch))) if 0 < mismatch < np.inf else _HOPELESS
            return new + (1 - count / judged) * (self.scores.get(name, new) - new)

        multiples, best = {}, np.inf
        for name, model in sorted(self.models.items(), key=lambda item: (item[1] is not leader, not item[1].ready)):
            above = mean(directions, model.times(directions))
            below = 0.0 if model.ready else self._least_below(model, basis, images)
            if above * below <= 1 or score(name, above * below) < best:  # a model is not factored only to lose
                below = mean(images, solved[:, :count] if model is leader else model.solve(images))
            self.scores[name] = score(name, above * below)
            best = min(best, self.scores[name])
            multiples[name] = float(np.sqrt(above / below)) if 0 < above * below < np.inf else 1.0
        return multiples

    def _least_below(self, model: Model, basis: Array, images: Array) -> float:
        """A lower bound on ``mean(z·M⁻¹ z)`` with no factor: the Galerkin solutions in a `basis` give one."""
        core, loads = self._communicator.sum(basis.T @ model.times(basis)), self._communicator.sum(basis.T @ images)
        curvatures = np.diag(core)
        if not (np.isfinite(core).all() and (curvatures > 0).all()):
            return 0.0
        scales = curvatures[:, None] ** -0.5
        values, vectors = np.linalg.eigh(scales * core * scales.T)
        if values[0] < -_DEPENDENT:
            return 0.0
        return float((np.square(vectors.T @ (scales * loads)).T @ (1 / (values + 2 * _DEPENDENT))).mean())

    def _give_up_splines(self) -> None:
        self._monitor.say("the fitted H² matrix plus Pmat is not positive definite, so a diagonal replaces it")
        self._learner.drop_splines()
        self.scores[SPLINES] = _HOPELESS
        self.winner, self.multiple = DIAGONAL, 1.0

    def _make_fixed_models(self, known: Known) -> None:
        tree, sizes = known.partition.tree, np.abs(known.sparse.diagonal())

        def model(share: float, diagonal: np.ndarray) -> Model:
            return Shifted(known, self._monitor, share, self._learner.inverter, tree.backend.asarray(diagonal))

        self.fixed = {SPARSE: model(1.0, known.grounding(known.sparse))} if known.has_sparse else {}
        self.fixed[IDENTITY] = model(0.0, np.ones_like(sizes) if known.units is None else known.units**2)
        self.softest = model(
            1.0, np.where(sizes > 0, sizes, self._communicator.max(sizes.max(initial=0.0)) or 1.0) / tree.n
        )
