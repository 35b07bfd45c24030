"""Lanczos's method on what a factor ``F`` misses of the precision ``A``, and what that shows of the posterior.

A *round* is one run of it (krylov/lanczos.py) from a random unit vector ``v``:

    E = F⁻¹ A F⁻ᵀ − I,    E Vₖ = Vₖ Tₖ + βₖ vₖ₊₁ eₖᵀ.

It measures ``‖E‖₂``, and stops early once the Lanczos polynomial shows that a larger eigenvalue is improbable (van
Dorsselaer, Hochstenbach and van der Vorst, Computing probabilistic bounds for extreme eigenvalues of symmetric matrices
with the Lanczos method, SIAM J. Matrix Anal. Appl. 22, 2000).

Eigenvalues of ``E`` that are too small to matter to a variance still add up in a determinant. Their *tail* is

    log det A − log det F Fᵀ = trace log(I + E) = n · mean of vᵀ log(I + E) v,

and each round gives one such term by quadrature (Ubaru, Chen and Saad, Fast estimation of tr(f(A)) via stochastic
Lanczos quadrature, SIAM J. Matrix Anal. Appl. 38, 2017). The same quadrature gives that term's variance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from petsc_h2.backend.base import Array
from petsc_h2.bayes.acceptance import POSTERIOR_STEPS
from petsc_h2.bayes.known import KnownPrior
from petsc_h2.compression.sampler import Sampler
from petsc_h2.factor.woodbury import Root
from petsc_h2.krylov.lanczos import LANCZOS_MARGIN, Lanczos
from petsc_h2.tree.random import gaussian_columns

_RISK = 1e-3  # the probability that a check which stops early has missed an eigenvalue beyond its estimate
_NEGLIGIBLE = 1e-7  # of the tolerance; a check need not tell such an error from zero
_LOGDET_ERROR = 0.5  # nats, and half as many in an evidence; no more products are spent on the tail below this
_SETTLED = 0.3  # a round has enough steps for the tail once its quadrature errs by less than this share of its noise
_UNSEEN = 0.1  # the most by which the least eigenvalue is taken to lie below both zero and the least Ritz value
_STREAM = 1 << 44  # keeps the random starts apart from a sketch of the same seed


@dataclass(frozen=True)
class Tail:
    """What a factor ``F`` misses of sums over the whole spectrum of the precision ``A``.

    Attributes:
        logdet: the estimate of ``log det A − log det F Fᵀ``.
        error: its standard error.
        probes: columns ``P`` and ``Q`` for which ``P Qᵀ`` is ``Fᵀ A⁻¹ F − I`` on average, or None.
    """

    logdet: float = 0.0
    error: float = np.inf
    probes: tuple[Array, Array] | None = None


def absolute_error(root: Root, basis: Array, hessenberg: np.ndarray) -> float:
    """The largest ``‖(A − F Fᵀ) x‖ / ‖x‖`` among the directions of a run of Lanczos on ``E``. Collective."""
    images = root.sqrt(basis @ root.tree.backend.asarray(hessenberg))
    after, before = (
        root.tree.communicator.sum(np.square(each).sum(axis=0)) for each in (images, root.inv_sqrt(basis[:, :-1]))
    )
    return float(np.sqrt((after / before).max(initial=0.0)))


class Round:
    """One run of Lanczos on ``E``. Methods that spend products or return vectors are collective."""

    def __init__(self, sampler: Sampler, known: KnownPrior, root: Root, *seeds: int) -> None:
        self.root = root
        self._sampler = sampler
        self._known = known
        self._tree = tree = sampler.tree
        self._rtol = sampler.settings.rtol
        start = gaussian_columns(tree, 1, sampler.settings.seed, _STREAM, len(root.values), *seeds)
        self._lanczos = Lanczos(tree.communicator, start, tree.n)

    @property
    def steps(self) -> int:
        return self._lanczos.steps

    @property
    def error(self) -> float:
        """The estimate of ``‖E‖₂``."""
        return LANCZOS_MARGIN * self._lanczos.norm if self.steps else np.inf

    def step(self) -> None:
        """Spend one product."""
        self._lanczos.advance(self._missed(self._lanczos.last))

    def measure(self, enough: float = np.inf) -> None:
        """Take the steps of a check, within the budget. They end early if `error` passes `enough`."""
        while self._can_step():
            self.step()
            if self.error > enough or self._excludes(max(self.error, _NEGLIGIBLE * self._rtol)):
                return

    def ritz_values(self) -> np.ndarray:
        """The eigenvalues of ``Tₖ``."""
        alphas, betas = self._lanczos.tridiagonal
        return scipy.linalg.eigvalsh_tridiagonal(alphas, betas[:-1])

    def absolute_error(self) -> float:
        """The largest ``‖(A − F Fᵀ) x‖ / ‖x‖`` among the directions ``x`` of this round."""
        return absolute_error(self.root, self._lanczos.basis, self._lanczos.hessenberg)

    def tail(self) -> Tail:
        """The tail, from this round, and from more if it is uncertain. Those take at most the products of a check."""
        sampler = self._sampler
        found: list[tuple[float, float, float, Array, Array]] = []
        left = min(POSTERIOR_STEPS, POSTERIOR_STEPS + sampler.spare_products)
        while True:
            run = Round(sampler, self._known, self.root, len(found)) if found else self
            while left > 0 and run._can_step() and not run._settled():
                Round.step(run)  # which only measures, whatever kind of round this is
                left -= 1
            if not run._definite():
                return Tail()
            if not found or run._settled() or left > 0:  # a round that the budget has cut short would only add error
                found.append((*run._quadrature(), run._lanczos.basis[:, :1] * self._tree.n))
            values, variances, biases, changes, starts = zip(*found, strict=True)
            error = float(np.sqrt(np.mean(variances) / len(found) + np.mean(biases) ** 2))
            if error <= _LOGDET_ERROR or left <= 0:
                return Tail(float(np.mean(values)), error, (np.hstack(starts) / len(found), np.hstack(changes)))

    def _definite(self) -> bool:
        """Whether there are products, and they show a precision that has a determinant."""
        return bool(self.steps and self.ritz_values()[0] > _NEGLIGIBLE - 1)

    def _settled(self) -> bool:
        """Whether more steps would not improve this round's term of the tail."""
        if not self._definite():
            return bool(self.steps)
        _, variance, bias, _ = self._quadrature()
        return bias <= _SETTLED * max(variance**0.5, _LOGDET_ERROR)

    def _quadrature(self) -> tuple[float, float, float, Array]:
        """``n vᵀ log(I + E) v``, its variance over ``v``, the error of the quadrature, and ``(I + E)⁻¹ v − v``.

        Gauss's rule bounds it from above, and Radau's, with a node at the bottom of the spectrum, from below (Golub and
        Meurant, Matrices, Moments and Quadrature with Applications, 2010). Radau's is the closer, and counts double.
        """
        alphas, betas = self._lanczos.tridiagonal
        ritz, vectors = self._lanczos.spectrum()
        bottom = (1 + min(ritz[0], 0.0)) * np.exp(-np.clip(betas[-1], _NEGLIGIBLE, _UNSEEN)) - 1
        corner = bottom + betas[-1] ** 2 * (vectors[-1] ** 2 / (ritz - bottom)).sum()
        radau = scipy.linalg.eigh_tridiagonal([*alphas, corner], betas)
        n, rules = self._tree.n, []
        for values, basis in ((ritz, np.vstack([vectors, 0 * ritz])), radau):
            logs = np.log1p(np.maximum(values, bottom))
            mean = basis[0] ** 2 @ logs
            rules.append([mean, basis[0] ** 2 @ (logs - mean) ** 2, *basis @ (basis[0] * np.expm1(-logs))])
        mean, spread, *weights = np.average(rules, axis=0, weights=[1, 2])
        change = self._lanczos.basis @ self._tree.backend.asarray(np.array(weights)[:, None])
        return n * mean, 2 * n * spread, n * abs(rules[0][0] - rules[1][0]) / 2, change

    def _can_step(self) -> bool:
        """Whether a check has steps left, and the budget a product for one."""
        unfinished = self.steps < POSTERIOR_STEPS and not self._lanczos.exhausted
        return unfinished and self._sampler.spare_products + POSTERIOR_STEPS > 0

    def _missed(self, vector: Array) -> Array:
        """``E vector``."""
        x = self.root.inv_sqrt(vector)
        return self.root.whiten(self._product(x) + self._known.product(x)) - vector

    def _product(self, x: Array) -> Array:
        return self._sampler.sketch.apply(x)

    def _excludes(self, size: float) -> bool:
        """Whether an eigenvalue beyond ``±size`` is improbable.

        The unit vector ``vₖ₊₁`` is ``p(E) v₁``, so ``v₁`` has a component of at most ``1 / |p(λ)|`` along the
        eigenvector of ``λ``. A random unit vector has one below ``δ / √n`` with a probability below ``δ``.
        """
        values, betas = self.ritz_values(), self._lanczos.tridiagonal[1]
        least = min(np.prod(1 - values / size), np.prod(1 + values / size))
        return bool(least * _RISK >= np.sqrt(self._tree.n) * np.prod(betas / size))
