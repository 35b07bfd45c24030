import argparse

import numpy as np
import pytest

from petsc_h2_apps import advection
from petsc_h2_apps.common import perturbed
from petsc_h2_apps.common.whitened import Colouring

pytestmark = pytest.mark.mpi


def make(words):
    advection.add_arguments(parser := argparse.ArgumentParser())
    return advection.make_problem(parser.parse_args(f"--preset 3d --side 8 --observations 600 {words}".split()))


def test_true_samples_give_the_deviations_of_dense_algebra(monkeypatch):
    whole, split = make(""), make("--split domain")
    n, layout = len(whole.truth), split.layout
    root = layout.gathered(layout.local(Colouring(split)(layout.rows(np.eye(n)[layout.names]))))
    covariance = np.linalg.inv(np.linalg.inv(root @ root.T) + whole.misfit.hessian(whole.truth)(np.eye(n)))
    mean = -covariance @ whole.misfit.value_and_gradient(np.zeros(n))[1]

    product, widths = split.misfit.hessian(split.truth), []
    monkeypatch.setattr(split.misfit, "hessian", lambda m: lambda x: widths.append(x.shape[1]) or product(x))
    posterior = perturbed.PerturbedPosterior(split)
    assert posterior.converged
    assert sum(widths) + posterior.count < posterior.mean_products + posterior.sample_products <= perturbed.PRODUCTS
    assert np.allclose(layout.gathered(layout.local(posterior.mean)), mean, atol=1e-3)
    errors = np.sqrt(layout.gathered(layout.local(posterior.variance())) / np.diag(covariance)) - 1
    rms = np.sqrt(np.mean(errors**2))
    assert rms < 0.1
    assert abs(errors.mean()) < 0.03
    assert 0.5 < posterior.error / rms < 2


def test_a_budget_that_makes_no_samples_is_refused(monkeypatch):
    monkeypatch.setattr(perturbed, "PRODUCTS", 20)
    with pytest.raises(ValueError, match="made no samples"):
        perturbed.PerturbedPosterior(make(""))
