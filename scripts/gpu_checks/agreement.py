"""Whether the device gives the CPU's results. Each check yields what it compares, the difference, and its bound."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp

import petsc_h2
from gpu_checks.newton import Deblurring, minimize, optimize
from gpu_checks.problems import RTOL, Covariance, regularized, shifted
from petsc_h2.backend.devices import to_host
from petsc_h2.model.tuning import Tuning
from petsc_h2.precondition.learned import LearnedHessian

Findings = Iterator[tuple[str, float, float]]
DEVICES = "gpu", "cpu"
_ROUNDING = 1e-12  # the same sums in another order
_FACTORED = 1e-9  # a factor multiplies that by the condition number
# Two builds from the same random numbers. Least squares and the choice of singular vectors amplify the last digits
# of the operator, and more on a finer grid: on one CPU, 4e-16 there gives 2e-8 here at 8,100 unknowns.
_REBUILT = RTOL / 1000


def difference(found: Any, expected: Any) -> float:
    return float(np.linalg.norm(to_host(found) - to_host(expected)) / np.linalg.norm(to_host(expected)))


@cache
def _matrices(side: int, admissibility: str = "weak") -> list[tuple[Covariance, petsc_h2.H2Matrix]]:
    """The CPU's matrix on both devices, so that each check sees only the rounding of its own operation."""
    device, host = (Covariance(each, side) for each in DEVICES)
    h = host.compressed(admissibility=admissibility, method="sketch")
    with TemporaryDirectory() as folder:
        h.save(path := Path(folder, "matrix.h5"))
        return [(device, petsc_h2.load(path, device=device.device)), (host, h)]


def _compared(side: int, result: Callable[[Covariance, petsc_h2.H2Matrix], Any], admissibility: str = "weak") -> float:
    return difference(*(result(*each) for each in _matrices(side, admissibility)))


def build(side: int) -> Findings:
    for kind in ("weak", "strong"):
        (operator, _), (_, theirs) = _matrices(side, kind)
        ours = operator.compressed(admissibility=kind, method="sketch")
        yield f"{kind}: products beyond the CPU's", abs(ours.report.products - theirs.report.products), 0
        x = operator.vectors(8)
        error = np.linalg.norm(to_host(ours @ x - operator(x)), 2) / np.linalg.norm(to_host(x), 2)
        yield f"{kind}: error against the operator", error / ours.report.norm, RTOL
        yield f"{kind}: difference from the CPU's", difference(ours @ x, theirs @ to_host(x)), _REBUILT


def product(side: int) -> Findings:
    for kind in ("weak", "strong"):
        yield f"{kind}: one vector", _compared(side, lambda a, h: h @ a.vectors(), kind), _ROUNDING
        yield f"{kind}: 33 vectors", _compared(side, lambda a, h: h @ a.vectors(33), kind), _ROUNDING
    yield "with a sparse term", _compared(side, lambda a, h: regularized(h, a) @ a.vectors()), _ROUNDING


def recompression(side: int) -> Findings:
    # Ranks round up, and where singular values tie, rounding chooses which vectors fill them.
    yield "to 1e-2", _compared(side, lambda a, h: h.recompress(1e-2) @ a.vectors(2)), 1e-5
    yield "of a sum", _compared(side, lambda a, h: (h + h) @ a.vectors(2)), _FACTORED


def factor(side: int) -> Findings:
    yield "log determinant", _compared(side, lambda a, h: regularized(h, a).factor().logdet()), _FACTORED
    yield "with lifted pivots", _compared(side, lambda a, h: h.shift(-1.0).factor(lift=True).solve(a.vectors())), 1e-6
    yield "square root", _compared(side, lambda a, h: regularized(h, a).factor().sqrt(a.vectors(2))), _FACTORED


def solve(side: int) -> Findings:
    operator, h = _matrices(side)[0]
    whole, b = regularized(h, operator), operator.vectors()
    yield "residual", difference(whole @ whole.factor().solve(b), b), 1e-10
    yield "in float32", difference(whole.factor(precision="single").solve(b), whole.factor().solve(b)), 1e-3
    yield "33 vectors", _compared(side, lambda a, h: regularized(h, a).factor().solve(a.vectors(33))), _FACTORED
    yield "strong", _compared(side, lambda a, h: shifted(h).factor(1e-9).solve(a.vectors()), "strong"), 1e-6


def variance(side: int) -> Findings:
    yield (
        "of every unknown",
        _compared(side, lambda a, h: petsc_h2.Laplace(0.0, regularized(h, a)).variance()),
        _FACTORED,
    )
    ours, theirs = (
        petsc_h2.Laplace.from_operator(
            0.0, each, each.laplacian + sp.eye_array(each.n), each.points, device=each.device
        )
        for each, _ in _matrices(side)
    )
    yield "from an operator", np.abs(ours.variance() / theirs.variance() - 1).max(), 0.1  # each is within 5%


def newton(side: int) -> Findings:
    for name, length, weight, loosest in (("short solves", 0.1, 1e-7, 0.1), ("long solves", 0.03, 1e-9, 1e-9)):
        problems = (Deblurring(Covariance(device, side // 2, length), weight) for device in DEVICES)
        ours, theirs = (minimize(each, 1e-10, loosest) for each in problems)
        name += f" ({ours.products} products)"
        yield f"{name}: gradient", ours.reduction, 1e-10
        yield f"{name}: field", difference(ours.field, theirs.field), 1e-4
        yield f"{name}: products over the CPU's", ours.products / theirs.products, 1.25


def two_levels(side: int) -> Findings:
    """The inverse that large 3D meshes get, here on a small square."""
    with patch.object(LearnedHessian, "tuning", Tuning(front_work=0)):
        problems = (Deblurring(Covariance(device, side // 2, 0.1)) for device in DEVICES)
        ours, theirs = (minimize(each, 1e-8, 1e-3) for each in problems)
    yield "gradient", ours.reduction, 1e-8
    yield f"{ours.products} products, over the CPU's", ours.products / theirs.products, 1.25


def optimizer(side: int) -> Findings:
    ours, theirs = (optimize(Deblurring(Covariance(device, side // 2, 0.1))) for device in DEVICES)
    yield "whether it failed", not ours.success, 0
    yield "objective", abs(ours.fun / theirs.fun - 1), 1e-6
    yield f"{ours.njev} gradients, over the CPU's", ours.njev / theirs.njev, 1.25


def other_arrays(side: int) -> Findings:
    """PyTorch's and JAX's, where they are installed for this device."""
    operator, h = _matrices(side)[0]
    x, solver = operator.vectors(), shifted(h).factor()
    for library, convert in (("torch", "torch"), ("jax", "jax.numpy")):
        if find_spec(library) and _has_device(library):
            given = import_module(convert).from_dlpack(x.astype(np.float32))
            for name, apply in (("product", h.__matmul__), ("solve", solver.solve)):
                result: Any = apply(given)
                same_kind = type(result) is type(given) and result.__dlpack_device__() == given.__dlpack_device__()
                found = difference(operator.backend.xp.from_dlpack(result), apply(x)) if same_kind else np.inf
                yield f"{library}: {name}", found, 1e-5


def _has_device(library: str) -> bool:
    module = import_module(library)
    return module.cuda.is_available() if library == "torch" else module.default_backend() == "gpu"


CHECKS = build, product, recompression, factor, solve, variance, newton, two_levels, optimizer, other_arrays
