"""The penalties, against their formulas and finite differences."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from inversion_case import DIFFERENCES, POINTS, SIDE, N, R

import petsc_h2

WEIGHTS = np.linspace(1, 2, DIFFERENCES[0].shape[0])
MAKERS = {
    "quadratic": lambda: petsc_h2.Quadratic(R, POINTS[:, 0]),
    "variation": lambda: petsc_h2.TotalVariation(DIFFERENCES, WEIGHTS, 0.1),
    "matern": lambda: petsc_h2.Matern(1e4 * R, SIDE**-2, POINTS, length=0.3, mean=2.0),
    "sum": lambda: sum([np.float64(2) * MAKERS["variation"](), MAKERS["quadratic"]() / 1e-4]),
}


def test_the_values():
    m = np.sin(9 * POINTS[:, 0]) + POINTS[:, 1]
    values = {name: make().value_and_gradient(m)[0] for name, make in MAKERS.items()}
    assert values["quadratic"] == pytest.approx((m - POINTS[:, 0]) @ R.toarray() @ (m - POINTS[:, 0]) / 2)
    assert values["variation"] == pytest.approx(WEIGHTS @ np.sqrt(sum((each @ m) ** 2 for each in DIFFERENCES) + 0.1))
    assert values["matern"] == pytest.approx((m - 2) @ MAKERS["matern"]().precision @ (m - 2) / 2)
    assert values["sum"] == pytest.approx(2 * values["variation"] + 1e4 * values["quadratic"])


@pytest.mark.parametrize("name", MAKERS)
def test_the_derivatives(name):
    (m, step), penalty, h = np.random.default_rng(0).standard_normal((2, N)), MAKERS[name](), 1e-6
    (above, pull_above), (below, pull_below) = (penalty.value_and_gradient(m + t * step) for t in (h, -h))
    assert penalty.value_and_gradient(m)[1] @ step == pytest.approx((above - below) / (2 * h), rel=1e-6)
    change = (pull_above - pull_below) / (2 * h)
    assert np.linalg.norm(penalty.hessian(m) @ step - change) < 1e-6 * np.linalg.norm(change)


@given(seed=st.integers(0, 999))
def test_the_primal_dual_matrix_is_semidefinite_and_settles(seed):
    penalty, points = MAKERS["variation"](), 5 * np.random.default_rng(seed).standard_normal((3, N))
    for m in points:
        assert np.linalg.eigvalsh(penalty.hessian(m).toarray())[0] > -1e-10
    assert abs(penalty.hessian(points[-1]) - MAKERS["variation"]().hessian(points[-1])).max() < 1e-10


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: petsc_h2.Quadratic(R.toarray()), TypeError, "sparse"),
        (lambda: petsc_h2.Quadratic(DIFFERENCES[0]), ValueError, "has shape"),
        (lambda: petsc_h2.Quadratic(sp.triu(R)), ValueError, "not symmetric"),
        (lambda: petsc_h2.Quadratic(R, np.nan), ValueError, "mean has NaN"),
        (lambda: petsc_h2.TotalVariation([], 1.0, 0.1), ValueError, "is empty"),
        (lambda: petsc_h2.TotalVariation([DIFFERENCES[0], R], 1.0, 0.1), ValueError, r"differences\[1\] has shape"),
        (lambda: petsc_h2.TotalVariation(DIFFERENCES, np.ones(N), 0.1), ValueError, "weights has shape"),
        (lambda: petsc_h2.TotalVariation(DIFFERENCES, -1.0, 0.1), ValueError, "negative"),
        (lambda: petsc_h2.TotalVariation(DIFFERENCES, 1.0, 0), ValueError, "must be positive"),
        (lambda: MAKERS["variation"]().hessian(np.ones(5)), ValueError, "m has 5 entries"),
        (lambda: -1 * MAKERS["quadratic"](), ValueError, "not negative"),
    ],
)
def test_bad_input(make, error, words):
    with pytest.raises(error, match=words):
        make()
