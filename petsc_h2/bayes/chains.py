"""What Markov chains leave behind: their draws, the signs of poor mixing in those, and their checkpoint."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from petsc_h2.matrix.storage import Format, append, opened, write
from petsc_h2.parallel.communicator import Communicator
from petsc_h2.tree.cluster import ClusterTree

_FORMAT = Format("petsc-h2 chains file", 1, "give mcmc a checkpoint of its own")
_LEAST_STEPS = 20  # a shorter chain may reject every proposal by chance, and earns no warning
_STUCK = 0.02  # a chain that moves at no more than this share of its draws is stuck
_UNMIXED = 1.3  # R̂ must be near 1 for a result to be published; this much shows that the draws miss most of the spread


@dataclass
class Run:
    """The state of one chain, and its draws so far.

    Attributes:
        rows: ``(n,)``, this rank's rows of its present point, in the user's order.
        objective: the objective at that point.
        step: its present ``β``.
        steps: how many proposals it has made.
        accepted: how many of those it has accepted.
        draws: what it has kept of each draw.
        statistics: for each draw, the objective and whether the chain had just moved.
    """

    rows: np.ndarray
    objective: float
    step: float
    steps: int = 0
    accepted: int = 0
    draws: list[np.ndarray] = field(default_factory=list)
    statistics: list[tuple[float, bool]] = field(default_factory=list)

    def note_step(self, moved_to: tuple[np.ndarray, float] | None) -> None:
        """Count a proposal. `moved_to` has its rows and its objective if it was accepted."""
        self.steps += 1
        if moved_to is not None:
            self.rows, self.objective = moved_to
            self.accepted += 1

    def scale_step(self, factor: float) -> None:
        """Multiply ``β`` by `factor`, up to its limit of 1."""
        self.step = min(self.step * factor, 1.0)

    def keep(self, draw: np.ndarray, objective: float, moved: bool) -> None:
        """Add a draw and its statistics."""
        self.draws.append(draw)
        self.statistics.append((objective, moved))


@dataclass(frozen=True)
class Chains:
    """The result of `mcmc`, in the shapes that ArviZ reads.

    Attributes:
        draws: ``(chain, draw, k)``, this rank's rows of each point, or the ``k`` numbers that `record` made of it.
        objective: ``(chain, draw)``, the objective at each draw.
        accepted: ``(chain, draw)``, whether the last proposal before the draw was accepted.
        step: ``(chain,)``, the step ``β`` of each chain after its warm-up.
        evaluations: How many times the objective was evaluated, the warm-up included.

    Example:
        >>> import numpy as np
        >>> import scipy.sparse as sp
        >>> import petsc_h2
        >>> gaussian = petsc_h2.Laplace(0.0, petsc_h2.from_sparse(sp.eye_array(5), np.arange(5.0)))
        >>> chains = petsc_h2.mcmc(gaussian, lambda m: m @ m / 2, 30, chains=2, warmup=0, record=np.mean)
        >>> chains.draws.shape, chains.objective.shape, chains.evaluations
        ((2, 30, 1), (2, 30), 62)
    """

    draws: np.ndarray
    objective: np.ndarray
    accepted: np.ndarray
    step: np.ndarray
    evaluations: int

    @classmethod
    def of(cls, runs: list[Run], count: int) -> Chains:
        """Collect the first `count` draws of each run. `mcmc` calls this, and a user has no need to."""
        objective, accepted = np.array([run.statistics[:count] for run in runs]).transpose(2, 0, 1)
        draws, steps = np.array([run.draws[:count] for run in runs]), np.array([run.step for run in runs])
        return cls(draws, objective, accepted > 0, steps, sum(1 + run.steps for run in runs))

    def to_arviz(self) -> Any:
        """Convert the chains for ``arviz.summary``, ``arviz.ess``, ``arviz.rhat`` and ArviZ's plots. Not collective.

        Returns:
            ArviZ's container, with the draws as the variable ``m``, and ``lp`` and ``accepted`` as sample statistics.

        Raises:
            RuntimeError: ArviZ is not installed.
        """
        try:
            import arviz
        except ImportError as error:
            raise RuntimeError('ArviZ cannot be imported; run pip install ".[bayes]"') from error
        groups = {"posterior": {"m": self.draws}, "sample_stats": {"lp": -self.objective, "accepted": self.accepted}}
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)


def poor_mixing(chains: Chains, thin: int, communicator: Communicator) -> str | None:
    """Why the draws clearly do not represent their density, and the remedy; or None. Collective.

    R̂ compares the halves of all chains (Gelman et al., Bayesian Data Analysis, third edition, 2013, section 11.4). It
    is taken of the objective, and on average of the numbers that were kept.
    """
    count = chains.objective.shape[1]
    if (count - 1) * thin < _LEAST_STEPS - 1:
        return None
    moved = (chains.accepted[:, 1:] | (np.diff(chains.objective) != 0)).mean(axis=1)
    if stuck := np.flatnonzero(moved <= _STUCK).tolist():
        return (
            f"the chains {stuck} {'hardly' if moved[stuck].any() else 'never'} moved between their draws; lower step, "
            "or leave it out and give them a warm-up"
        )
    if count < _LEAST_STEPS:
        return None
    factors = []
    for values in (chains.objective[..., None], chains.draws):
        halves = [half for chain in values for half in (chain[: count // 2], chain[-(count // 2) :])]
        within = np.mean([(half - half[0]).var(axis=0) for half in halves], axis=0)
        between = np.var([half.mean(axis=0) for half in halves], axis=0, ddof=1)
        ratios = between[within > 0] / within[within > 0]
        factors.append(np.sqrt(1 + communicator.sum(ratios.sum()) / (communicator.sum(len(ratios)) or 1)))
    if not max(factors) > _UNMIXED:
        return None
    return (
        f"the chains have not mixed, as R̂ is {max(factors):.2g}; take more draws and a longer warm-up, or propose "
        "from a Gaussian that is nearer to the posterior"
    )


def save_runs(path: Path, tree: ClusterTree, identity: dict[str, Any], runs: list[Run]) -> None:
    """Replace the checkpoint by these runs. `identity` has the settings that a resumed run must repeat. Collective."""
    draws = np.array([run.draws for run in runs])  # (chain, draw, k), or with none yet (chain, 0)

    def header(file: Any) -> None:
        file.attrs["settings"] = np.bytes_(json.dumps(identity, default=lambda number: number.item()))
        append(file, "chains", np.array([[run.objective, run.step, run.steps, run.accepted] for run in runs]))
        append(file, "statistics", np.array([run.statistics for run in runs], float))
        if not identity["whole"]:
            append(file, "draws", draws.T)

    def shares() -> Iterator[tuple[str, np.ndarray]]:
        yield "points", np.column_stack([run.rows for run in runs])
        if identity["whole"]:
            yield "draws", draws.T

    write(path, tree.communicator, _FORMAT, header, shares)


def load_runs(path: Path, tree: ClusterTree, identity: dict[str, Any]) -> list[Run]:
    """Read the runs of a checkpoint, and refuse one whose settings differ from `identity`. Collective."""
    with opened(path, tree.communicator, _FORMAT) as source:
        with source.reading():
            stored = json.loads(source.file.attrs["settings"])
            states = source.file["chains"][:].reshape(-1, 4)
            statistics = source.file["statistics"][:].reshape(len(states), -1, 2)
            draws = None if stored["whole"] else source.file["draws"][:]
        for name, value in identity.items():
            if stored.get(name) != value:
                name = {"whole": "record=None", "n": "the count of unknowns"}.get(name, name)
                raise ValueError(f"{name} differs from that of the chains in {path}; repeat it, or name another file")
        chains, count = statistics.shape[:2]
        points = source.share("points", tree.user_size * chains).reshape(-1, chains)
        if draws is None:
            draws = source.share("draws", tree.user_size * count * chains)
    draws = draws.reshape(draws.size // (count * chains or 1), count, chains).T
    return [
        Run(rows, objective, step, int(steps), int(accepted), list(kept), list(map(tuple, history)))
        for rows, (objective, step, steps, accepted), kept, history in zip(
            points.T, states, draws, statistics, strict=True
        )
    ]
