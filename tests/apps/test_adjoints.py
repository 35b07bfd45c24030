"""Gradients and Hessians of every application, against Taylor's theorem."""

import argparse

import numpy as np
import pytest

from optional import skip_if_maxwell
from petsc_h2_apps import advection as advection_app
from petsc_h2_apps import diffusion as diffusion_app
from petsc_h2_apps import maxwell as maxwell_app
from petsc_h2_apps.advection import discretization as advection
from petsc_h2_apps.advection.model import SourceMisfit, true_source
from petsc_h2_apps.common.transient.misfit import TraceMisfit
from petsc_h2_apps.diffusion import model as diffusion
from petsc_h2_apps.helmholtz.model import Experiment
from petsc_h2_apps.helmholtz.velocity import faulted_layers
from petsc_h2_apps.maxwell.survey import Survey
from support import cloud

pytestmark = pytest.mark.mpi
SURVEYS = {"maxwell": Survey(2, 0.5, 2.0, 1.5, 3, 4, 12), "maxwell 3D": Survey(3, 1.0, 1.0, 2.0, 2, 2, 6)}


def make(name, gauss_newton=False, noise=0.01):
    """The misfit, and the truth."""
    if name == "advection":
        model = advection.Discretization(8, 1e-2)
        truth = true_source(model.triangles.points)
        return SourceMisfit(model, truth, 600, noise), truth
    if name == "diffusion":
        truth = np.log(diffusion.true_porosity(x := np.linspace(-1, 1, 40)))
        return TraceMisfit(diffusion.discretize(x, 20), truth, noise, gauss_newton), truth
    if name in SURVEYS:
        skip_if_maxwell(name)
        from petsc_h2_apps.maxwell.model import problem_of

        problem = problem_of(SURVEYS[name], noise, 1.0, 1.0, gauss_newton)
    else:
        problem = Experiment(faulted_layers(), 3 if name == "helmholtz" else None, noise, 1.0).problem([6.0])
    return problem.misfit, problem.truth


def orders(remainders):
    return np.log2(np.abs(remainders[0] / remainders[1]))


@pytest.mark.parametrize("name", ["diffusion", "maxwell", "maxwell 3D", "helmholtz", "supersource"])
def test_taylor_remainders(name):
    misfit, truth = make(name)
    m, step = 0.3 * truth, cloud(len(truth), 1)[:, 0]
    value, gradient = misfit.value_and_gradient(m)
    curvature, lengths = step @ misfit.hessian(m)(step[:, None])[:, 0], np.array([2e-3, 1e-3])
    first = [misfit.value_and_gradient(m + t * step)[0] - value - t * gradient @ step for t in lengths]
    assert orders(first) == pytest.approx(2, abs=0.05)
    if isinstance(misfit, TraceMisfit):
        assert orders(first - lengths**2 / 2 * curvature) == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("name", ["advection", "diffusion", "maxwell", "helmholtz", "supersource"])
def test_gauss_newton_is_the_hessian_where_the_residual_vanishes(name):
    misfit, truth = make(name, gauss_newton=True, noise=1e-9)
    step, h = cloud(len(truth), 1)[:, 0] - 0.5, 1e-4
    change = (misfit.value_and_gradient(truth + h * step)[1] - misfit.value_and_gradient(truth - h * step)[1]) / (2 * h)
    assert np.linalg.norm(misfit.hessian(truth)(step[:, None])[:, 0] - change) < 1e-5 * np.linalg.norm(change)


@pytest.mark.parametrize("name", ["advection", "diffusion", "maxwell", "maxwell 3D", "helmholtz"])
def test_blocks_are_symmetric_and_the_truth_fits_to_the_noise(name):
    misfit, truth = make(name)
    block, product = np.random.default_rng(0).standard_normal((len(truth), 5)), misfit.hessian(0.3 * truth)
    assert misfit.value_and_gradient(truth)[0] == pytest.approx(misfit.data_count / 2, rel=0.3)
    core = block.T @ product(block)
    assert np.abs(core - core.T).max() < 1e-9 * np.abs(core).max()
    assert np.allclose(block.T @ product(block[:, 3:4]), core[:, 3:4], rtol=0, atol=1e-9 * np.abs(core).max())


@pytest.mark.parametrize(
    "chosen",
    [
        "-state_pc_type cholesky",
        "-state_ksp_type cg -state_pc_type bjacobi -state_sub_pc_type icc "
        "-state_sub_pc_factor_levels 3 -state_ksp_guess_type pod",
    ],
)
def test_other_solvers_of_the_time_steps(options, chosen):
    misfit, truth = make("maxwell")
    expected = misfit.traces(truth)
    options.insertString(chosen)
    assert np.abs(misfit.traces(truth) - expected).max() < 1e-7 * np.abs(expected).max()
    assert misfit._stepper(truth)[0].solver.getPC().getType() in chosen


@pytest.mark.parametrize(
    ("application", "words"),
    [(diffusion_app, "--size 200 --steps 80"), (advection_app, "--small"), (maxwell_app, "--small")],
)
def test_data_from_a_finer_mesh_differ_and_the_truth_still_fits_them(application, words):
    def misfits(more):
        application.add_arguments(parser := argparse.ArgumentParser())
        problem = application.make_problem(parser.parse_args(f"{words} {more}".split()))
        return [problem.misfit.value_and_gradient(m)[0] for m in (problem.truth, 0 * problem.truth)]

    skip_if_maxwell(application.__name__)
    (same, _), (finer, of_nothing) = misfits(""), misfits("--finer-data")
    assert finer != pytest.approx(same, rel=0.01)
    assert finer < of_nothing / 5
