"""The optimizer on a device."""

import numpy as np
import pytest
import scipy.optimize as so
from optimize.inversion_case import NOISE, N, R, gauss_newton, objective, plus, solved, variation

from petsc_h2.model import coarse
from petsc_h2.model.tuning import Tuning
from petsc_h2.precondition.learned import LearnedHessian


@pytest.mark.parametrize(
    "case",
    [
        lambda: {"function": plus(variation()), "penalty": variation(), "bounds": so.Bounds(-0.3, np.inf)},
        lambda: {"function": plus(variation()), "penalty": variation(), "misfit": N * NOISE**2 / 2},
        lambda: {"regularization": None, "hessp": lambda m, p: (gauss_newton(m) + R) @ p, "bounds": so.Bounds(0, 1)},
        lambda: {"function": lambda m: objective(m, np.float32) if m.max() < 1.1 else (np.nan, m)},
    ],
    ids=["bounds", "misfit", "products", "noise and NaN"],
)
@pytest.mark.slow
def test_it_agrees_with_the_cpu(gpu, case, tmp_path):
    solved(**case(), device="gpu", state=tmp_path / "state", maxfun=5)
    there, here = solved(**case(), device="gpu", state=tmp_path / "state"), solved(**case())
    assert there.success
    assert there.fun == pytest.approx(here.fun, rel=5e-3 if "misfit" in case() else 1e-4)
    assert there.njev + there.nhev < 1.5 * (here.njev + here.nhev)


def test_two_levels_agree_with_the_cpu(gpu, monkeypatch):
    monkeypatch.setattr(LearnedHessian, "tuning", Tuning(front_work=0))
    monkeypatch.setattr(coarse, "_WIDTH", 8)
    there, here = (solved(bounds=so.Bounds(-0.3, np.inf), device=device) for device in ("gpu", "cpu"))
    assert there.success
    assert there.fun == pytest.approx(here.fun, rel=1e-6)
    assert there.njev < 1.25 * here.njev
