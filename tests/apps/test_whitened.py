import argparse

import numpy as np
import pytest

import petsc_h2
from petsc_h2_apps import advection
from petsc_h2_apps.common.whitened import Colouring, WhitenedPosterior

pytestmark = pytest.mark.mpi


def test_the_whitened_posterior_is_that_of_dense_algebra_under_the_matern_prior():
    def make(words):
        advection.add_arguments(parser := argparse.ArgumentParser())
        return advection.make_problem(parser.parse_args(f"--preset 3d --side 8 --observations 150 {words}".split()))

    whole, split = make(""), make("--split domain")
    space, n = whole.space, len(whole.truth)
    stiffness, alone = space.stiffness(space.identity), whole.layout.groups.inside
    matern = petsc_h2.Matern(stiffness, space.lumped_mass, space.points, length=0.25, variance=0.25, comm=alone)
    layout = split.layout
    root = layout.gathered(layout.local(Colouring(split)(layout.rows(np.eye(n)[layout.names]))))
    scales = np.linalg.norm(root, axis=1) / 0.5
    assert scales == pytest.approx(1, abs=0.06)  # the deviation is as asked for, to four standard errors
    prior = matern.precision.toarray() / np.outer(scales, scales)
    assert np.allclose(prior @ root @ root.T, np.eye(n), atol=1e-6)
    covariance = np.linalg.inv(prior + whole.misfit.hessian(whole.truth)(np.eye(n)))
    mean = -covariance @ whole.misfit.value_and_gradient(np.zeros(n))[1]
    gain = (np.sum(prior * covariance) - n + mean @ prior @ mean - np.linalg.slogdet(prior @ covariance)[1]) / 2

    posterior = WhitenedPosterior(split, 0.01)
    assert posterior.converged
    assert np.allclose(layout.gathered(layout.local(posterior.mean)), mean, atol=1e-4)
    assert posterior.information_gain() == pytest.approx(gain, rel=1e-3)
    errors = layout.gathered(layout.local(posterior.variance())) / np.diag(covariance) - 1
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(np.sqrt(2 / 2048), rel=0.25)  # that of the sampling
