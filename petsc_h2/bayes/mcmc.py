"""Metropolis-Hastings with proposals that keep a Gaussian invariant.

With ``m = mean + W⁻ᵀ z``, the target is ``exp(−Φ(z))`` times the standard normal density. A proposal is

    z' = ρ z − (1 − ρ) g + β ξ,    with ρ² + β² = 1 and standard normal ξ,

where ``g`` is zero for the preconditioned Crank-Nicolson method (pCN) and ``∇Φ(z)`` for its Langevin form (MALA). pCN
accepts with the probability ``min(1, exp(Φ(z) − Φ(z')))``. Only ``Φ`` enters that, so the rate does not fall as the
mesh is refined (Cotter, Roberts, Stuart and White, MCMC methods for functions: modifying old algorithms to make them
faster, Statistical Science 28, 2013). The nearer the Gaussian is to the target, the less ``Φ`` varies; if they are
equal, every proposal is accepted. ``β`` adapts only in the warm-up, so the draws come from a true Markov chain.
"""

from __future__ import annotations

import math
import os
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from petsc_h2.api.checks import agreed, real_array, require_same
from petsc_h2.api.vectors import one_vector
from petsc_h2.backend.base import Array
from petsc_h2.backend.devices import to_host
from petsc_h2.bayes.chains import Chains, Run, load_runs, poor_mixing, save_runs
from petsc_h2.bayes.gaussian import Gaussian
from petsc_h2.bayes.laplace import Laplace, gaussian_of
from petsc_h2.compression.report import monitor_of
from petsc_h2.compression.settings import Checked, choice, flag, integer, number
from petsc_h2.tree.random import gaussian_columns

# The rates that the warm-up aims at. They are near the classical optima of a random walk and of a Langevin proposal.
_TARGET_ACCEPTANCE = {"pcn": 0.3, "mala": 0.6}
# In the warm-up, log β moves by gain · (chance − target) / step^decay. With a decay between 1/2 and 1 that is a
# Robbins-Monro iteration, which settles but can still travel any distance; the gain lets the first steps travel far.
_ADAPTATION_GAIN, _ADAPTATION_DECAY = 2, 0.6
_CHAIN_STREAM = 1 << 43  # keeps the proposals apart from the sketch and the samples of the same seed
_SAVE_SECONDS, _SAVE_SHARE = 30.0, 0.05  # a checkpoint is written this often, if that takes no more of the time
_PROGRESS_LINES = 10  # that the monitor prints in all
# A resumed chain's objective may differ by this much, relative or absolute: inexact solves depend on the ranks.
_RESUMED_RTOL, _RESUMED_ATOL = 1e-6, 1e-3
_RANKS_TOLERANCE = 1e-9  # between the ranks it may differ only by the rounding of a sum


@dataclass(frozen=True)
class _ChainSettings(Checked):
    """The settings of `mcmc`, which documents them."""

    draws: int = integer(1, "Draws that each chain keeps", 1)
    method: str = choice("pcn", "The proposal", "mala")
    chains: int = integer(4, "Chains", 1)
    warmup: int = integer(0, "Steps before the first draw", 0)
    thin: int = integer(1, "Steps for each draw", 1)
    step: float | None = number(None, "β, from near 0 to 1", below=math.nextafter(1, 2))
    seed: int = integer(0, "Seed", 0)
    monitor: bool = flag("Print progress")


def mcmc(
    gaussian: Laplace,
    objective: Callable[[np.ndarray], Any],
    draws: int,
    *,
    method: str = "pcn",
    chains: int = 4,
    warmup: int = 200,
    thin: int = 1,
    step: float | None = None,
    seed: int = 0,
    start: ArrayLike | None = None,
    record: Callable[[np.ndarray], ArrayLike] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    monitor: bool = False,
) -> Chains:
    """Sample the density ``exp(−objective)`` by Markov chains, with proposals from a Gaussian that is near it.

    The call is collective. The chains take turns, and each step of each chain uses all ranks.

    Args:
        gaussian: The Laplace approximation, which gives generalized pCN or MALA. With the prior, it is plain pCN.
        objective: A function from this rank's rows ``(n,)`` of a point to the negative log posterior, with the prior
            included and the same on all ranks. For "mala" it returns that and this rank's rows of its gradient. A value
            of infinity rejects the point.
        draws: How many draws each chain keeps.
        method: The proposal, "pcn" or "mala".
        chains: How many chains to run.
        warmup: How many steps each chain takes before its first draw. If `step` is None, it adapts during these.
        thin: How many steps each draw takes.
        step: The step ``β`` in (0, 1], or None to adapt it. At 1, pCN proposes independent samples of the Gaussian.
        seed: The seed. The same one gives the same chains on any number of ranks.
        start: The point ``(n,)`` at which all chains start. With None, each starts at a sample of the Gaussian.
        record: A function from a point to the few numbers to keep of it, the same on all ranks. With None, this rank's
            rows of every draw are kept.
        checkpoint: A file for the chains so far. If it exists they go on from it, to the same or more `draws`.
        monitor: Whether to print the progress.

    Returns:
        The draws and their statistics, as `Chains`.

    Raises:
        TypeError: `gaussian` is not a `Laplace`, or "mala" gets no gradient.
        ValueError: The objective is NaN, differs between the ranks or is infinite at the start, a setting is out of
            range, or the checkpoint is of another problem.

    Warns:
        RuntimeWarning: A chain is stuck, or the chains are far from agreeing with each other.

    Example:
        The Gaussian here is the target itself, so every proposal is accepted.

        >>> import numpy as np
        >>> import scipy.sparse as sp
        >>> import petsc_h2
        >>> gaussian = petsc_h2.Laplace(0.0, petsc_h2.from_sparse(4 * sp.eye_array(10), np.arange(10.0)))
        >>> chains = petsc_h2.mcmc(gaussian, lambda m: 2 * m @ m, 100, chains=2, warmup=10)
        >>> chains.draws.shape
        (2, 100, 10)
        >>> print(chains.accepted.mean(), chains.draws.std().round(1))
        1.0 0.5
    """
    if not isinstance(gaussian, Laplace):
        raise TypeError(f"gaussian is a {type(gaussian).__name__}; pass a Laplace or a Matern")
    tree = gaussian_of(gaussian).tree
    communicator = tree.communicator
    values = {"draws": draws, "method": method, "chains": chains, "warmup": warmup, "thin": thin, "step": step}
    settings = agreed(communicator, _ChainSettings, seed=seed, monitor=monitor, **values)
    path = None if checkpoint is None else Path(checkpoint)
    require_same(communicator, (path, record is None, start is None), "checkpoint, and leaving out record or start,")
    identity = {name: value for name, value in asdict(settings).items() if name not in ("draws", "monitor")}
    identity |= {"n": tree.n, "whole": record is None}

    sampler = _MetropolisHastings(gaussian_of(gaussian), objective, record, settings)
    say = monitor_of(communicator, monitor)
    if path is not None and communicator.any(path.exists()):
        runs = load_runs(path, tree, identity)
        points = [sampler.resumed(run, path) for run in runs]
    else:
        points = [sampler.first(chain, start) for chain in range(chains)]
        runs = [Run(point.rows, point.objective, step or 1.0) for point in points]

    total = warmup + draws * thin
    due = 0.0  # the first write is at once, to show a bad path before much is spent
    for index in range(runs[0].steps, total):
        points = [sampler.advance(chain, *each) for chain, each in enumerate(zip(runs, points, strict=True))]
        if (index + 1) % -(-total // _PROGRESS_LINES) == 0:
            rate = np.mean([run.accepted / run.steps for run in runs])
            steps = [f"{run.step:.2g}" for run in runs]
            say(f"mcmc: step {index + 1} of {total}, {rate:.0%} accepted, β {' '.join(steps)}")
        if path is not None and (index + 1 == total or communicator.any(time.monotonic() >= due)):
            now = time.monotonic()
            save_runs(path, tree, identity, runs)
            due = now + max(_SAVE_SECONDS, (time.monotonic() - now) / _SAVE_SHARE)
    result = Chains.of(runs, draws)
    if (fault := poor_mixing(result, thin, communicator)) is not None:
        warnings.warn(fault, RuntimeWarning, stacklevel=2)
    return result


@dataclass(frozen=True)
class _Point:
    """A point of a chain, with all that a step needs to know of it."""

    z: Array  # whitened, (local rows, 1)
    rows: np.ndarray  # m, as the user has it
    objective: float
    potential: float  # Φ
    slope: Array | float  # g


class _MetropolisHastings:
    """The steps of all chains. All methods are collective.

    Random numbers depend only on the seed, the chain and the step, so a chain can stop and go on anywhere.
    """

    def __init__(
        self,
        gaussian: Gaussian,
        objective: Callable[..., Any],
        record: Callable[..., Any] | None,
        settings: _ChainSettings,
    ) -> None:
        self._gaussian = gaussian
        self._objective = objective
        self._record = record
        self._settings = settings
        self._tree = gaussian.tree
        self._communicator = gaussian.tree.communicator

    def first(self, chain: int, start: ArrayLike | None) -> _Point:
        """The point at which a new chain starts."""
        point = self._at(self._noise(chain, 0)) if start is None else self._given(start, "start")
        if point.objective == np.inf:
            raise ValueError(
                f"the objective is infinite where chain {chain} starts; pass a start at which it is finite"
            )
        return point

    def resumed(self, run: Run, path: Path) -> _Point:
        """The point at which a stored chain goes on, once its objective has been found unchanged."""
        point = self._given(run.rows, "the checkpoint")
        if not math.isclose(point.objective, run.objective, rel_tol=_RESUMED_RTOL, abs_tol=_RESUMED_ATOL):
            raise ValueError(
                f"the objective is {point.objective:.8g} where {path} has {run.objective:.8g}, so that file is of "
                "another problem; remove it, or name another"
            )
        return point

    def advance(self, chain: int, run: Run, point: _Point) -> _Point:
        """Take one step from `point`, enter it in `run`, and return the chain's new point."""
        settings = self._settings
        count = run.steps + 1
        beta = run.step
        rho = math.sqrt(1 - beta**2)
        proposed = self._at(rho * point.z - (1 - rho) * point.slope + beta * self._noise(chain, count))
        gain = point.potential - proposed.potential
        if settings.method == "mala" and gain > -np.inf:
            gain += self._drift_term(proposed, point, rho) - self._drift_term(point, proposed, rho)
        chance = math.exp(min(gain, 0.0))
        accepted = bool(np.random.default_rng([settings.seed, chain, count, 1, 1]).random() < chance)
        if accepted:
            point = proposed
        run.note_step((point.rows, point.objective) if accepted else None)
        if count <= settings.warmup:
            if settings.step is None:
                miss = chance - _TARGET_ACCEPTANCE[settings.method]
                run.scale_step(math.exp(_ADAPTATION_GAIN * miss / count**_ADAPTATION_DECAY))
        elif (count - settings.warmup) % settings.thin == 0:
            run.keep(self._recorded(point.rows, run), point.objective, accepted)
        return point

    def _drift_term(self, source: _Point, target: _Point, rho: float) -> float:
        """The logarithm of MALA's density for the proposal from `source` to `target`, over that of pCN."""
        products = (target.z - rho * source.z + (1 - rho) / 2 * source.slope) * source.slope
        return -self._communicator.sum(products.sum()) / (1 + rho)

    def _noise(self, chain: int, step: int) -> Array:
        """The standard normal vector ``ξ`` of that step, ``(local rows, 1)``."""
        return gaussian_columns(self._tree, 1, self._settings.seed, _CHAIN_STREAM + chain, step)

    def _given(self, rows: ArrayLike, name: str) -> _Point:
        """The point with exactly these rows, since a point on a bound must not be moved over it by rounding."""
        x = one_vector(self._tree, rows, name)
        return self._at(self._gaussian.whitened(x), x)

    def _at(self, z: Array, x: Array | None = None) -> _Point:
        """Evaluate the objective at the whitened point `z`. `x` is the same point unwhitened, if that is known."""
        mala = self._settings.method == "mala"
        rows = to_host(self._tree.to_user(self._gaussian.coloured(z) if x is None else x))[:, 0]
        with self._communicator.agree():
            result = self._objective(rows.copy())
            value = real_array(result[0] if isinstance(result, tuple | list) else result, "the objective")
            if value.size != 1 or not value > -np.inf:
                raise ValueError(f"the objective returned {value}; return one number, or infinity to reject the point")
            if mala and value < np.inf and not isinstance(result, tuple | list):
                raise TypeError('for method="mala" the objective must return its value and its gradient')
        values = self._communicator.gather(value.item())
        if not math.isclose(min(values), max(values), rel_tol=_RANKS_TOLERANCE, abs_tol=_RANKS_TOLERANCE):
            raise ValueError(
                f"the objective ranges from {min(values)} to {max(values)} over the ranks; sum it over them"
            )
        slope: Array | float = 0.0
        if mala and values[0] < np.inf:
            slope = self._gaussian.whitened_gradient(one_vector(self._tree, result[1], "the gradient")) - z
        return _Point(z, rows, values[0], values[0] - self._communicator.sum(np.square(z).sum()) / 2, slope)

    def _recorded(self, rows: np.ndarray, run: Run) -> np.ndarray:
        """What is to be kept of the point with these rows."""
        if self._record is None:
            return rows
        with self._communicator.agree():
            numbers = np.array(real_array(self._record(rows.copy()), "the result of record")).ravel()
            if run.draws and len(numbers) != len(run.draws[0]):
                raise ValueError(
                    f"record gave {len(numbers)} numbers, and {len(run.draws[0])} before; keep it the same"
                )
        return numbers
