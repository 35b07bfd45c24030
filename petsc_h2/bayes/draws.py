"""True samples of a posterior, which correct the variances and the determinant of a rough factor ``F``.

A standard normal ``z`` gives ``x₀ = F⁻ᵀ z`` from the rough Gaussian, and ``x = F⁻ᵀ T^(−1/2) z`` from the true one,
where ``T = F⁻¹ A F⁻ᵀ``. A few Lanczos steps apply that root (Chow and Saad, Preconditioned Krylov subspace methods for
sampling multivariate Gaussian distributions, SIAM J. Sci. Comput. 36, 2014). The variance ``v₀`` of ``x₀`` is known, so
it serves as a control variate. In each row, least squares fits ``x = a x₀ + e`` over ``N`` draws, and

    v = a² v₀ + r,    with    r = mean(e²),    has the standard error    √((4 a² v₀ r + 2 r²) / N).

That is at most ``v √(2 / N)``, whatever the size and the rank of the problem, and is less the better ``F`` is.

The steps reach the least eigenvalues of ``T`` last. If ``F`` is far too stiff where the data say nothing, as splines
are between strong rays, a draw can seem to have converged while most of its variance is missing. A *scout* looks for
that. It starts from a sample ``y`` of a model that errs towards the prior ``R``, and so is rich in just those
directions. In its Krylov space it forms ``(A⁻¹ R)^(1/2) y``, which is a true sample if ``y`` is one of the prior.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from petsc_h2.backend.base import Array
from petsc_h2.backend.devices import to_host
from petsc_h2.bayes.acceptance import NOT_A_MINIMUM
from petsc_h2.bayes.known import KnownPrior
from petsc_h2.bayes.rounds import Tail, absolute_error
from petsc_h2.compression.sampler import Sampler
from petsc_h2.factor.woodbury import Root
from petsc_h2.krylov.lanczos import LANCZOS_MARGIN, Lanczos
from petsc_h2.parallel.communicator import Communicator
from petsc_h2.tree.random import gaussian_columns

# Draws get half of a budget, up to the second number. With less than the first, they would be too few to help.
LEAST_RESERVE, _MOST_RESERVE = 112, 512
MOST_BIAS = 0.5  # draws that are cut shorter would give variances that are far too small
_LEAST_DRAWS, _MOST_DRAWS = 10, 400  # with fewer the error is half the variance, and more would gain little
_BLOCK = 16  # draws whose products are made together, and whose Lanczos vectors are held at once
_WORK = 12  # more vectors for each, while a product is made
_PROBES = 64  # draws that are kept, which is enough for a trace
FIRST_STEPS, _MOST_STEPS = 8, 64  # of the pilot
_PILOT_SHARE = 0.1  # of the products, at most
# A draw has enough steps once its error is this share of what x₀ does not explain of it. Its bias is about the square.
_TRUNCATION = 0.2
# Where the data say nothing, T is at most about 1, and a run that has yet to come near that only seems to be done. So
# the least Ritz value of a draw is to be below the first number, and that of the pilot below the second.
_REACHED, _PILOT_REACHED = 2.0, 1.25
_LEAST_VALUE = 1e-15  # of the largest Ritz value; a smaller one is rounding error
_UNRESOLVED = 0.1  # no scout is sent if the pilot's least Ritz value stands for less than this share of the spectrum
_BEYOND_NOISE = 10.0  # negative curvature is real if it is this many times the asymmetry of the products
_STREAM = 1 << 47  # keeps the draws apart from a sketch of the same seed
_INDEFINITE = f"products show that the Hessian is not positive definite; {NOT_A_MINIMUM}"
_DROWNED = (
    "the Hessian is not positive definite to within the noise or the rounding of its products; make them more exact, "
    "or strengthen the prior"
)

Function = Callable[[np.ndarray], np.ndarray]


def reserve_of(budget: int) -> int:
    """The products of a budget that are kept back for draws, or zero if it is too small."""
    return min(budget // 2, _MOST_RESERVE) if budget >= 2 * LEAST_RESERVE else 0


@dataclass(frozen=True)
class Correction:
    """What the draws show of the variances. Arrays are ``(local rows,)`` in tree order, on the host.

    Attributes:
        gain: ``a²``.
        rest: ``r``.
        draws: ``N``.
        bias: the relative error that the truncation of the steps is likely to have left.
    """

    gain: np.ndarray
    rest: np.ndarray
    draws: int
    bias: float

    def variance(self, rough: np.ndarray) -> np.ndarray:
        """The true variances, from the `rough` ones."""
        return self.gain * rough + self.rest

    def error(self, communicator: Communicator, rough: np.ndarray) -> float:
        """Their relative error, in the root mean square. Collective."""
        explained = 1 - self.rest / self.variance(rough)
        noise = communicator.sum((1 - explained**2).sum()) / communicator.sum(len(rough))
        return float(np.sqrt(2 * noise / self.draws + self.bias**2))


class Draws:
    """The draws for one factor. The first is a *pilot*, which rates the factor and finds how many steps a draw needs.

    Making one spends a few products on the pilot. A `root` that may be too stiff needs a `wider` one, from which the
    scout starts. All methods are collective.
    """

    def __init__(self, sampler: Sampler, known: KnownPrior, root: Root, wider: Root | None = None) -> None:
        self._sampler, self._known, self._root, self._wider, self._tree = sampler, known, root, wider, sampler.tree
        self._pilot = self._runs(gaussian_columns(self._tree, 1, sampler.settings.seed, _STREAM), _MOST_STEPS)[0]
        self._hidden = 0.0  # the share of the variance that the scout has found
        self._advance([self._pilot], FIRST_STEPS)
        if _is_indefinite(self._pilot):
            raise np.linalg.LinAlgError(_INDEFINITE)

    @property
    def error(self) -> float:
        """The estimate of ``‖T − I‖₂``."""
        return LANCZOS_MARGIN * float(np.linalg.norm(self._missed, 2))

    def absolute_error(self) -> float:
        """The estimate of ``‖A − F Fᵀ‖₂``."""
        return absolute_error(self._root, self._pilot.basis, self._missed)

    @property
    def condition(self) -> float:
        """About the condition number of ``T``. Its least eigenvalue shows last, and is seldom above 1."""
        ritz = self._pilot.spectrum()[0]
        return float(ritz[-1] / np.clip(ritz[0], _LEAST_VALUE, 1.0))

    @property
    def is_too_soft(self) -> bool:
        """Whether the pilot has met no direction in which the rough model is nearly stiff enough."""
        return bool(self._pilot.spectrum()[0][0] > _REACHED)

    @property
    def bias(self) -> float:
        """The share by which the steps that the budget allows are likely to leave a variance too small."""
        return self._plan[1] + (1 - self._plan[1]) * self._hidden

    @property
    def stiffness(self) -> float:
        """About how many times larger the true variances are than the rough ones, on average."""
        return self._size(self._pilot_draw())

    def scout(self) -> None:
        """Add to `bias` the variance that lies below the pilot's reach, for as many products as the pilot took."""
        tree, root, inner, here = self._tree, self._root, self._tree.communicator.sum, self._tree.backend.asarray
        if self._wider is None or self.bias > MOST_BIAS or (pilot := self._pilot).exhausted:
            return
        ritz, vectors = pilot.spectrum()
        if vectors[0, 0] ** 2 < _UNRESOLVED:
            return
        start = root.sqrt_transpose(
            self._wider.inv_sqrt(gaussian_columns(tree, 1, self._sampler.settings.seed, _STREAM + 1))
        )
        self._advance(runs := self._runs(start, pilot.steps), pilot.steps)
        values, rotation = runs[0].spectrum()
        values = np.maximum(values, _LEAST_VALUE * values[-1])
        # These Ritz vectors are orthonormal under A, so the matrix of R between them is that of A⁻¹ R.
        basis = root.inv_sqrt(runs[0].basis[:, :-1] @ here(rotation / np.sqrt(values)))
        shares, axes = np.linalg.eigh(inner(basis.T @ self._known.product(basis)))
        y = np.sqrt(inner(np.square(start).sum()) * values) * rotation[0]
        whole = axes @ (np.sqrt(np.maximum(shares, 0.0)) * (y @ axes))
        # A draw treats all smaller eigenvalues as if they were the pilot's least.
        reached = whole * np.sqrt(np.minimum(values / ritz[0], 1.0))
        missed = max(self._size(basis @ here(whole[:, None])) - self._size(basis @ here(reached[:, None])), 0.0)
        self._hidden = missed / (missed + self.stiffness)

    def parameters(self) -> float:
        """About how many the data fix, for one product: with the misfit ``B``, that is the mean of ``xᵀ B x``."""
        x = self._pilot_draw()
        return float(self._tree.communicator.sum((x * self._sampler.sketch.apply(x)).sum()))

    def correction(self) -> tuple[Correction, Tail]:
        """Spend the rest of the budget on draws."""
        tree, root = self._tree, self._root
        steps, _, logdet_bias = self._plan
        count = min(self._left // steps, _MOST_DRAWS)
        sums, logs, starts, changes = np.zeros((3, tree.local_size)), [], [], []
        # Across a gap in the spectrum, `_function_of` can give a short run a value far below all of the pilot's.
        least = self._pilot.spectrum()[0][0] if 2 * steps <= self._pilot.steps else 0.0
        block = _BLOCK
        while block > 1 and not self._sampler.has_room_for(block * (steps + _WORK) + 4 * _PROBES):
            block //= 2
        for first in range(0, count, block):
            z = gaussian_columns(tree, min(block, count - first), self._sampler.settings.seed, _STREAM, 1 + first)
            self._advance(runs := self._runs(z, steps), steps)
            squares = tree.communicator.sum(np.square(z).sum(axis=0))
            sizes = tree.backend.asarray(np.sqrt(squares))
            true = root.inv_sqrt(sizes * np.hstack([self._applied(run, _inverse_root, least=least) for run in runs]))
            rough = root.inv_sqrt(z)
            sums += [to_host(each.sum(axis=1)) for each in (rough * rough, rough * true, true * true)]
            logs += [tree.n * _function_of(run, np.log, least=least)[0] for run in runs]
            if first < _PROBES:
                starts.append(z)
                changes.append(sizes * np.hstack([self._applied(run, np.reciprocal, least=least) for run in runs]) - z)
        slope = sums[1] / sums[0]
        correction = Correction(slope**2, np.maximum(sums[2] - slope * sums[1], 0.0) / count, count, self.bias)
        probes = np.hstack(starts)
        error = float(np.sqrt(np.var(logs, ddof=1) / count + logdet_bias**2))
        return correction, Tail(float(np.mean(logs)), error, (probes / probes.shape[1], np.hstack(changes)))

    @property
    def _missed(self) -> np.ndarray:
        """The pilot's Hessenberg matrix of ``T − I``."""
        return self._pilot.hessenberg - np.eye(*self._pilot.hessenberg.shape)

    @property
    def _left(self) -> int:
        return self._sampler.settings.max_products - self._sampler.sketch.products

    @cached_property
    def _plan(self) -> tuple[int, float, float]:
        """How many steps a draw is to take, and the bias that they leave in a variance and in the determinant."""
        tree, root, pilot = self._tree, self._root, self._pilot
        inner = tree.communicator.sum
        longest = min(_PILOT_SHARE * self._left, _MOST_STEPS)
        while True:
            stages = [pilot.basis[:, :1], *(self._applied(pilot, _inverse_root, k + 1) for k in range(pilot.steps))]
            draws = root.inv_sqrt(np.hstack(stages)) / self._deviations
            gram = inner(draws.T @ draws)
            errors = np.diag(gram) - 2 * gram[-1] + gram[-1, -1]
            enough = errors[1:] <= _TRUNCATION**2 * max(gram[-1, -1] - gram[0, -1] ** 2 / gram[0, 0], 0.0)
            least = np.array([pilot.spectrum(k + 1)[0][0] for k in range(pilot.steps)])
            least /= max(least[-1], 1.0) if pilot.exhausted else 1.0
            steps = 1 + int(np.argmax([*(enough & (least < _REACHED))[:-1], True]))
            if (2 * steps <= pilot.steps and least[-1] < _PILOT_REACHED) or pilot.steps >= longest or pilot.exhausted:
                break
            self._advance([pilot], 1)
        steps = max(min(steps, self._left // _LEAST_DRAWS), 1)
        seen = steps if pilot.exhausted else min(steps, pilot.steps // 2)  # it can judge only a far shorter run
        logs = [_function_of(pilot, np.log, k)[0] for k in (seen, pilot.steps)]
        bias = abs(gram[seen, seen] / gram[-1, -1] - 1) + errors[seen] / gram[-1, -1]
        unreached = max(1 - 1 / least[-1], 1 - _REACHED / least[steps - 1])
        return steps, float(max(bias, unreached)), tree.n * abs(logs[0] - logs[1])

    @cached_property
    def _deviations(self) -> Array:
        """About those of the rough Gaussian. Draws are divided by them, so that all rows count alike."""
        free = self._root.inv_sqrt(gaussian_columns(self._tree, _BLOCK, _STREAM))
        return np.sqrt(np.square(free).mean(axis=1, keepdims=True))

    def _size(self, draw: Array) -> float:
        """Its mean square, in units of the rough variances."""
        return float(self._tree.communicator.sum(np.square(draw / self._deviations).sum())) / self._tree.n

    def _pilot_draw(self) -> Array:
        return self._tree.n**0.5 * self._root.inv_sqrt(self._applied(self._pilot, _inverse_root))

    def _runs(self, starts: Array, steps: int) -> list[Lanczos]:
        return [Lanczos(self._tree.communicator, starts[:, j : j + 1], steps) for j in range(starts.shape[1])]

    def _advance(self, runs: list[Lanczos], steps: int) -> None:
        for _ in range(steps):
            if runs := [run for run in runs if not run.exhausted]:
                x = self._root.inv_sqrt(np.hstack([run.last for run in runs]))
                images = self._root.whiten(self._sampler.sketch.apply(x) + self._known.product(x))
                for j, run in enumerate(runs):
                    run.advance(images[:, j : j + 1])

    def _applied(self, run: Lanczos, function: Function, steps: int | None = None, least: float = 0.0) -> Array:
        """That function of ``T`` times the run's first vector."""
        weights = _function_of(run, function, steps, least)
        return run.basis[:, : len(weights)] @ self._tree.backend.asarray(weights[:, None])


def _is_indefinite(run: Lanczos) -> bool:
    """Whether it shows more negative curvature than noisy products or rounding can explain."""
    core = run.hessenberg[:-1]
    return bool(-run.spectrum()[0][0] > _BEYOND_NOISE * (abs(core - core.T) + _LEAST_VALUE * abs(core)).sum())


def _function_of(run: Lanczos, function: Function, steps: int | None = None, least: float = 0.0) -> np.ndarray:
    """The first column of a function of the tridiagonal matrix, after that many `steps` or all of them.

    The next Lanczos vector costs no product, so it joins with a guess at its entry: the last pivot is to repeat.
    Eigenvalues are raised to `least`.
    """
    alphas, betas = (each[:steps] for each in run.tridiagonal)
    ritz, vectors = run.spectrum(steps)
    if not ritz[0] > _LEAST_VALUE * ritz[-1]:
        raise np.linalg.LinAlgError(_INDEFINITE if _is_indefinite(run) else _DROWNED)
    pivot = 1 / (vectors[-1] ** 2 / ritz).sum()
    values, vectors = scipy.linalg.eigh_tridiagonal([*alphas, pivot + betas[-1] ** 2 / pivot], betas)
    return vectors @ (vectors[0] * function(np.maximum(values, max(least, _LEAST_VALUE * ritz[0]))))


def _inverse_root(values: np.ndarray) -> np.ndarray:
    return values**-0.5
