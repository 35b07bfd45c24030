import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.special import hankel1

from petsc_h2_apps.common.inversion import invert
from petsc_h2_apps.common.newton import choose_h2
from petsc_h2_apps.helmholtz.discretization import CompactDiscretization
from petsc_h2_apps.helmholtz.misfit import record
from petsc_h2_apps.helmholtz.model import Experiment
from petsc_h2_apps.helmholtz.velocity import faulted_layers
from support import cloud


@pytest.mark.parametrize("speed", [1.5, 2.5])
def test_compact_stencil_gives_the_exact_traces_of_a_half_space(speed):
    mesh, x, depth = CompactDiscretization(12.0), 4.4, 2.0
    q = np.full(len(mesh.space.points), speed**-2)
    traces = record(mesh, mesh.values_at(np.array([x]), depth), q, mesh.x)[0]
    k, distance, deviation = mesh.omega / speed, np.hypot(mesh.x - x, depth), 0.12 * 2 * np.pi * 2.75 / mesh.omega
    points = 0.5j * mesh.omega**2 * k * depth / distance * hankel1(1, k * distance)  # of the source and its image
    expected = np.exp(-((k * deviation) ** 2)) * points  # a Gaussian array scales a wave by its Fourier transform
    assert np.linalg.norm(traces - expected) < 0.02 * np.linalg.norm(expected)


def test_derivatives_of_the_compact_stencil():
    problem = Experiment(faulted_layers(), 3, 0.01, 1.0, finer_data=True).problem([6.0])
    misfit, m, step, h = problem.misfit, 0.3 * problem.truth, cloud(len(problem.truth), 1)[:, 0] - 0.5, 1e-5
    ahead, behind = (misfit.value_and_gradient(m + t * step)[0] for t in (h, -h))
    assert misfit.value_and_gradient(m)[1] @ step == pytest.approx((ahead - behind) / (2 * h), rel=1e-6)


def test_finer_data_differ_from_those_of_the_mesh_by_little_where_it_resolves_the_model():
    smooth = gaussian_filter(faulted_layers(), 20, mode="nearest")
    problem = Experiment(smooth, 9, 1e-6, 1.0, finer_data=True).problem([12.0])
    share = 1e-6 * np.sqrt(2 * problem.misfit.value_and_gradient(problem.truth)[0] / problem.misfit.data_count)
    assert 1e-3 < share < 0.03


def test_finer_data_are_fitted_to_their_noise():
    problem = Experiment(faulted_layers(), 8, 0.01, 200.0, finer_data=True).problem([8.0, 12.0])
    outcome = invert(problem, choose_h2, say=lambda line: None)
    truth, result = (outcome.problem.view.physical(m) for m in (outcome.problem.truth, outcome.solution))
    assert outcome.converged
    assert outcome.misfit_over_noise == pytest.approx(1, abs=0.15)
    assert np.linalg.norm(result - truth) < 0.06 * np.linalg.norm(truth)


def test_a_later_stage_holds_smooth_changes_about_as_firmly_as_those_it_resolves():
    first = Experiment(faulted_layers(), 1, 0.01, 1.0).problem([8.0, 12.0])

    def stiffening(problem, omega):
        """The penalty of layers that reflect at `omega`, over that of a uniform change of the same mean square."""
        layers = np.sqrt(2) * np.cos(2 * omega / 2.75 * problem.space.points[:, 1])
        rough, smooth = (problem.make_regularizer().value_and_gradient(m)[0] for m in (layers, np.ones_like(layers)))
        return rough / smooth

    assert stiffening(first, 8.0) == pytest.approx(1 + (16 / 2.75) ** 2, rel=0.2)
    assert stiffening(first.next_stage(0 * first.truth), 12.0) == pytest.approx(2, rel=0.2)
