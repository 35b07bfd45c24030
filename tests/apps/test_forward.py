"""The forward solvers, against closed forms."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.sparse.linalg import spsolve
from scipy.special import hankel1

from petsc_h2_apps.advection import discretization as advection
from petsc_h2_apps.advection.meshes import Mesh
from petsc_h2_apps.common.transient.misfit import TraceMisfit
from petsc_h2_apps.common.transient.model import ricker
from petsc_h2_apps.diffusion import model as diffusion
from petsc_h2_apps.helmholtz import discretization as helmholtz
from support import cloud


def order(errors):
    return np.log2(errors[0] / errors[1])


@pytest.mark.parametrize("kappa", [1e-1, 1e-3])
def test_advection_converges_at_second_order(kappa):
    def exact(points):
        (sx, sy), (cx, cy), (x, y) = np.sin(np.pi / 2 * points.T), np.cos(np.pi / 2 * points.T), points.T
        return sx * sy, (kappa * np.pi**2 / 2 + advection.REACTION) * sx * sy + np.pi / 2 * (x * cx * sy + y * sx * cy)

    errors, points = [], cloud(500)
    for side in (16, 32):
        model = advection.Discretization(side, kappa)
        state = spsolve(model.state_matrix, model.source_matrix @ exact(model.triangles.points)[1])
        errors.append(np.linalg.norm(model.observation_matrix(points) @ state - exact(points)[0]))
    assert order(errors) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("kappa", [1e-1, 1e-3])
def test_advection_in_3d_converges_at_about_second_order(kappa):
    def exact(points):
        waves = np.pi / 2 * np.array([1, 1, 4])
        state = np.sin(waves * points).prod(axis=1)
        transport = (np.cos(waves * points) / np.sinc(waves * points / np.pi)).sum(axis=1)
        return state, (kappa * waves @ waves + advection.REACTION + transport) * state

    errors, points = [], cloud(500, 3) * [1, 1, 0.25]
    for side in (8, 16):
        model = advection.Discretization(Mesh.slab(side), kappa)
        state = spsolve(model.state_matrix, model.source_matrix @ exact(model.points)[1])
        errors.append(np.linalg.norm(model.observation_matrix(points) @ state - exact(points)[0]))
    assert order(errors) == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize(("dim", "is_open"), [(2, False), (2, True), (3, True)])
def test_advection_from_a_side_where_the_flow_enters(dim, is_open):
    """A box less its lowest corner, with no diffusion. From the side ``x = ¼``, the source ``x`` gives this state."""
    box = Mesh.square(32) if dim == 2 else Mesh.slab(16)
    mesh = box.part(np.flatnonzero((box.centres()[:, :2] > 0.25).any(axis=1)))[0]
    model = advection.Discretization(mesh, 1e-9, is_open=is_open)
    points = np.array([[0.4, 0.1, 0.1], [0.7, 0.3, 0.1], [0.9, 0.2, 0.15]])[:, :dim]
    x, entering = points[:, 0], 0.25 / advection.REACTION * is_open
    expected = x / 1.5 + (entering - 0.25 / 1.5) * np.sqrt(0.25 / x)
    state = spsolve(model.state_matrix, model.source_matrix @ model.points[:, 0])
    assert model.observation_matrix(points) @ state == pytest.approx(expected, abs=1e-3 if dim == 2 else 1e-2)
    if is_open:  # a background level is a constant source
        assert np.allclose(spsolve(model.state_matrix, model.source_matrix @ np.ones(len(model.points))), 2)


def test_diffusion_converges_to_the_heat_kernel_at_second_order():
    def exact(distance, t):
        def integrand(s):
            return ricker(t - s, diffusion.PERIOD) * np.exp(-(distance**2) / (4 * s)) / np.sqrt(4 * np.pi * s)

        return quad(integrand, 0, t, epsabs=1e-12, limit=200)[0]

    times, errors = diffusion.DURATION * np.arange(1, 11) / 10, []
    expected = [[[exact(r - s, t) for s in diffusion.SOURCES] for r in diffusion.RECEIVERS] for t in times]
    for cells, steps in ((256, 100), (512, 200)):
        m = np.zeros(cells + 1)
        traces = TraceMisfit(diffusion.discretize(np.linspace(-1, 1, cells + 1), steps), m, 0.01).traces(m)
        errors.append(np.abs(traces[steps // 10 - 1 :: steps // 10] - expected).max())
    assert order(errors) == pytest.approx(2, abs=0.15)
    assert errors[1] < 0.01 * np.abs(expected).max()


def test_helmholtz_converges_to_a_source_and_its_image_at_second_order():
    omega, speed, errors = 6.0, 2.5, []
    for refinement in (1, 2):
        mesh = helmholtz.Discretization(omega, 20.04 * refinement)
        assert (len(mesh.x), len(mesh.z)) == (64 * refinement + 1, 20 * refinement + 1)
        (x, z), across, depth = (mesh.x[-1] / 2, mesh.z[-1] / 4), mesh.x[:: 4 * refinement], 0.75 * mesh.z[-1]
        load = mesh.values_at(np.array([x]), z).toarray()[0]
        state = spsolve(mesh.matrix(np.full(len(mesh.space.points), speed**-2)), load.astype(complex))
        direct, image = (hankel1(0, omega / speed * np.hypot(across - x, depth - sign * z)) for sign in (1, -1))
        expected = -0.25j * (direct - image)
        errors.append(np.linalg.norm(mesh.values_at(across, depth) @ state - expected) / np.linalg.norm(expected))
    assert order(errors) == pytest.approx(2, abs=0.3)
    assert errors[1] < 0.01
