"""The choice between the fitted model and the two preconditioners that it must not lose to."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from petsc_h2.invert.pilot import Pilot
from petsc_h2.invert.recycle import Memory
from petsc_h2.invert.structured import LowRankTest
from petsc_h2.matrix.product import Operator
from petsc_h2.petsc.model import Model
from petsc_h2.petsc.samples import Sampled
from petsc_h2.petsc.scaling import Scaler, Scaling
from petsc_h2.petsc.system import System

_FITTED, _PMAT, _IDENTITY = "the fitted model", "Pmat alone", "the identity"
_FRESH_PAIRS = 4  # between contests, as one may need a factor of Pmat
# A tie goes to Pmat, since the model was fitted to the same directions. The identity is flattered by directions
# that a Pmat has smoothed.
_HANDICAPS = {_PMAT: 1.0, _FITTED: 1.2, _IDENTITY: 2.4}


class Contest:
    """Holds the candidates, and judges them on the last Krylov directions. All is collective."""

    def __init__(self, system: System, say: Callable[[str], None]) -> None:
        self.say, self._scaler, self._team = say, Scaler(system.partition.tree), system.partition.tree.team
        self._candidates = _plain_models(system)
        self.winner, self._multiple = _PMAT if system.has_exact else _IDENTITY, 1.0
        self._first_level = 0.0
        self._judged_at = 0  # a count of the scaler's directions

    @property
    def model(self) -> Model:
        return self._candidates[self.winner]

    @property
    def system(self) -> System:
        return self.model.system

    @property
    def sampled(self) -> Sampled | None:
        return self._candidates.get(_FITTED, self.model).sampled

    @property
    def directions_seen(self) -> int:
        return self._scaler.count

    def solve(self, x: np.ndarray) -> np.ndarray:
        return self._multiple * self.model.solve(x)

    def structured_inverse(self, memory: Memory) -> Operator | None:
        """Of the fitted model with the memory's updates of ``Amat − Pmat``, where that is the winner."""
        model = self.model
        if not (len(memory) and self.winner == _FITTED and model.system.has_exact and model.scaling.share == 1):
            return None
        return model.updated_inverse(memory)

    def forget_updates(self) -> None:
        """The memory has changed."""
        for model in self._candidates.values():
            model.forget_updates()

    def low_rank_inverse(self, test: LowRankTest, pilot: Pilot) -> Operator | None:
        """If a pilot's directions have found all of ``Amat − Pmat``, this beats every candidate."""
        if (pmat := self._candidates.get(_PMAT)) is None or not test.passes(pilot):
            return None
        return test.inverse(pilot, pmat.solve)

    def observe(self, directions: np.ndarray, images: np.ndarray) -> None:
        self._scaler.observe(directions, images, self.system.shifted_exact())

    def level(self) -> float:
        """The usual size of the diagonal that the last directions call for."""
        return self._scaler.level(self._fit(self.system, self.sampled)) if self._scaler.count else self._first_level

    def start_from(self, level: float) -> None:
        """A guess at the diagonal, until there are directions to fit it to."""
        self._first_level = level
        self.use(None)

    def follow(self, system: System) -> None:
        """Factors carry over while ``Pmat`` and the free rows stay, and the diagonal has moved only a little."""
        fitted = self._candidates.get(_FITTED)
        if system.same_known_part(self.system):
            for model in self._candidates.values():
                model.system = system
            if fitted is not None and self._scaler.count:
                self._refit()
            return
        self._candidates = _plain_models(system)
        if fitted is not None:
            self._candidates[_FITTED] = Model(system, self._fit(system, fitted.sampled), fitted.sampled)
        if self.winner not in self._candidates:
            self.winner, self._multiple = _IDENTITY, 1.0

    def use(self, sampled: Sampled | None, exact: bool = False) -> None:
        """Make them the samples of the fitted model. If they are as good as `exact`, it needs no diagonal."""
        if exact:
            self._scaler, self._first_level = Scaler(self.system.partition.tree), 0.0
        self._candidates[_FITTED] = Model(self.system, self._fit(self.system, sampled), sampled)
        self.winner, self._multiple, self._judged_at = _FITTED, 1.0, 0
        self.review()

    def review(self) -> None:
        if not self._scaler.count:
            return
        if self._refit() and self.winner == _FITTED:
            self.say(f"the last directions call for a diagonal of about {self._scaler.level(self.model.scaling):.1e}")
        if self._scaler.count <= _FRESH_PAIRS or self._scaler.count >= self._judged_at + _FRESH_PAIRS:
            self._judge()

    def _refit(self) -> bool:
        """Returns whether the diagonal has moved by enough for a new fitted model."""
        fitted, scaling = self._candidates.get(_FITTED), self._fit(self.system, self.sampled)
        if moved := fitted is None or self._scaler.differ(fitted.scaling, scaling):
            self._candidates[_FITTED] = Model(self.system, scaling, self.sampled)
        return moved

    def _judge(self) -> None:
        directions, images = self._scaler.unit_pairs(self.system.shifted_exact(), self.system.free)
        self._judged_at = self._scaler.count
        if not directions.shape[1]:
            return
        handicaps = _HANDICAPS if _PMAT in self._candidates else _HANDICAPS | {_IDENTITY: 1.0}
        marks = self._marks(directions, images, handicaps)
        winner = min(marks, key=lambda name: marks[name][0] * handicaps[name])
        if winner != self.winner:
            listed = ", ".join(f"{mark:.3g} for {name}" for name, (mark, _) in marks.items())
            self.say(f"changing to {winner}, as the mismatch on the last directions is {listed}")
        self.winner, self._multiple = winner, 1.0 if winner == _FITTED else marks[winner][1]

    def _marks(
        self, directions: np.ndarray, images: np.ndarray, handicaps: dict[str, float]
    ) -> dict[str, tuple[float, float]]:
        """The mismatch of each candidate, less those that would need a factorization only to lose."""
        models = self._candidates
        solved = {name: model.solve(images) for name, model in models.items() if model.ready or name == self.winner}
        marks = {name: models[name].mismatch(directions, images, each) for name, each in solved.items()}
        for name, model in models.items():
            if name not in marks:
                best = min(mark * handicaps[other] for other, (mark, _) in marks.items())
                least = model.least_mismatch(directions, images, solved[self.winner])
                if least * handicaps[name] <= best:
                    marks[name] = model.mismatch(directions, images, model.solve(images))
        return {name: marks[name] for name in models if name in marks}

    def _fit(self, system: System, sampled: Sampled | None) -> Scaling:
        if not self._scaler.count:
            return Scaling(self._first_level * _ones(system))
        return self._scaler.fit(system.shifted_exact(), sampled.matrix if sampled else None, system.free)


def _ones(system: System) -> np.ndarray:
    return system.partition.tree.backend.xp.ones(system.partition.tree.local_size)


def _plain_models(system: System) -> dict[str, Model]:
    ones = _ones(system)
    models = {_PMAT: Model(system, Scaling(0 * ones))} if system.has_exact else {}
    return models | {_IDENTITY: Model(system, Scaling(ones, 0.0))}
