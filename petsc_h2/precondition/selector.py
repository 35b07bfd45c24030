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
_DEPENDENT = 1e-8  # a combination of unit vectors with this curvature may be rounding error


class Selector:
    """Holds the models, and judges them on each new pair. All methods are collective.

    Attributes:
        winner: the name of the model in use.
        multiple: the factor on its inverse that best matches the Hessian.
        scores: for each model that has been judged, the running mean of the logarithm of its mismatch.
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
        fitted = {SPLINES: self._learner.splines, DIAGONAL: self._learner.diagonal}
        return {name: model for name, model in fitted.items() if model is not None} | self._fixed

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
            self.winner, self.multiple = IDENTITY, 1.0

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
        learner, before = self._learner, set(self.models)
        leader = learner.splines or self.models[self.winner]
        solved = leader.solve(pairs.images if learner.splines else pairs.newest(self._tuning.judged).images)
        multiples = self._judge(pairs, min(fresh, self._tuning.judged), leader, solved)
        learner.fit_diagonal(pairs)
        if learner.splines is not None:
            learner.fit_splines(pairs, solved)
        elif is_long and SPLINES not in self.scores and learner.suits_splines(pairs):
            self._monitor.say("the solves are long, so an H² matrix is fitted to their products")
            learner.start_splines(pairs)
        if (
            set(self.models) != before and self._tuning.rejudge
        ):  # a new model has no record, so all start afresh on the pairs that it has seen
            leader = learner.splines or self.models[self.winner]
            self.scores = {}
            multiples = self._judge(
                pairs,
                min(pairs.size, self._tuning.judged),
                leader,
                leader.solve(pairs.newest(self._tuning.judged).images),
            )
            before = set(self.models)
        winner = min(
            self.models,
            key=lambda name: (
                self.scores[name] + self._tuning.bias(name) - (name == self.winner) * np.log(self._tuning.stay)
                if name in before
                else -np.inf
            ),
        )
        if winner != self.winner and winner in before:
            listed = ", ".join(f"{np.exp(self.scores[name]):.3g} for {name}" for name in multiples)
            self._monitor.say(f"changing to {winner}, as the mismatch on new directions is {listed}")
        self.winner, self.multiple = winner, multiples[winner] if winner in self._fixed else 1.0

    def _judge(self, pairs: Pairs, fresh: int, leader: Model, solved: Array) -> dict[str, float]:
        """Add the mismatch on the newest pairs to each score, and return each model's best multiple."""
        directions, images, _ = pairs.newest(fresh)
        count = self._tuning.judged
        basis = np.hstack([pairs.directions[:, :count], solved[:, :count]])
        weight = min(fresh / self._tuning.memory, 1.0)
        multiples, best = {}, np.inf
        for name, model in sorted(self.models.items(), key=lambda item: (item[1] is not leader, not item[1].ready)):

            def score(above: float, below: float, name: str = name) -> float:
                new = abs(float(np.log(above * below))) if 0 < above * below < np.inf else 700.0
                return weight * new + (1 - weight) * self.scores.get(name, new)

            above = np.abs(column_dots(self._communicator, directions, model.times(directions))).mean()
            below = 0.0 if model.ready else self._least_below(model, basis, images)
            if (
                not below or score(above, below) + self._tuning.bias(name) < best
            ):  # a model is not factored only to lose
                answers = solved[:, :fresh] if model is leader else model.solve(images)
                below = np.abs(column_dots(self._communicator, images, answers)).mean()
            self.scores[name] = score(above, below)
            best = min(best, self.scores[name] + self._tuning.bias(name))
            multiples[name] = float(np.sqrt(above / below)) if 0 < above * below < np.inf else 1.0
        if self._tuning.verbose:
            print(fresh, self.winner, {k[:10]: round(float(np.exp(v)), 2) for k, v in self.scores.items()})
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
        self.scores[SPLINES] = 700.0
        self.winner, self.multiple = DIAGONAL, 1.0

    def _make_fixed_models(self, known: Known) -> None:
        tree, sizes = known.partition.tree, np.abs(known.sparse.diagonal())

        def model(share: float, diagonal: np.ndarray) -> Model:
            return Shifted(known, self._monitor, share, self._learner.fronts, tree.backend.asarray(diagonal))

        self._fixed = {SPARSE: model(1.0, known.grounding(known.sparse))} if known.has_sparse else {}
        self._fixed[IDENTITY] = model(0.0, np.ones_like(sizes))
        self.softest = model(
            1.0, np.where(sizes > 0, sizes, self._communicator.max(sizes.max(initial=0.0)) or 1.0) / tree.n
        )
