"""Maxwell's discretization, against closed forms and MFEM's own integrals."""

import numpy as np
import pytest
import scipy.sparse as sp

from optional import HAS_MFEM
from petsc_h2_apps.common.transient.misfit import TraceMisfit
from petsc_h2_apps.common.transient.model import Model

if not HAS_MFEM:
    pytest.skip("needs PyMFEM", allow_module_level=True)

from petsc_h2_apps.common.mfem_support import mfem
from petsc_h2_apps.maxwell import discretization as maxwell


def hanging_mesh(dim, cells):
    return maxwell.Discretization([np.linspace(0, 1, cells + 1)] * dim, np.array([[0.25] * dim, [0.75] * dim]))


def gauss_points(mesh):
    corners = np.indices((2,) * mesh.dim).reshape(mesh.dim, -1)[::-1].T
    places = 0.5 + (corners - 0.5) / np.sqrt(3)
    return (mesh.boxes[:, :1] + places * (mesh.boxes[:, 1:] - mesh.boxes[:, :1])).reshape(-1, mesh.dim)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_cavity_mode_converges_at_second_order_across_hanging_nodes(dim):
    """The mode's amplitude obeys ``σ a' + 2π²/μ a = t``."""
    sigma, duration, errors = 3.0, 0.4, []
    rate = 2 * np.pi**2 / maxwell.PERMEABILITY / sigma
    expected = (duration - (1 - np.exp(-rate * duration)) / rate) / (rate * sigma)
    for cells in (4, 8):
        mesh = hanging_mesh(dim, cells)
        x, y, *z = np.pi * gauss_points(mesh).T
        mode = [np.cos(x) * np.sin(y), -np.sin(x) * np.cos(y)] if dim == 2 else [np.sin(y) * np.sin(z[0]), 0 * x, 0 * x]
        load = sp.csr_array(
            sum(basis.T @ (mesh.weights * part) for basis, part in zip(mesh.basis, mode, strict=True))[None]
        )
        one, step = sp.csr_array(np.ones((len(x), 1))), duration / cells
        times = step * (np.arange(cells) + 0.5)
        model = Model(mesh.stiffness, mesh.basis, mesh.weights, one, load, sp.vstack([load] * dim, "csr"), times, step)
        m = np.log([sigma])
        amplitude = TraceMisfit(model, m, 0.01).traces(m)[-1, 0, 0] / (mesh.weights @ np.square(mode).sum(axis=0))
        errors.append(abs(amplitude - expected))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("dim", [2, 3])
def test_maxwell_tables_agree_with_mfem(dim):
    mesh, unit = hanging_mesh(dim, 4), mfem.ConstantCoefficient(1.0)
    mass = Model(mesh.stiffness, mesh.basis, mesh.weights, *[None] * 5).mass(mesh.weights)
    assert abs(mass - mesh.bilinear_form(mfem.VectorFEMassIntegrator(unit))).max() < 1e-13
    points = gauss_points(mesh)
    for sampled, tabulated in zip(mesh.field_at(points[::7]), mesh.basis, strict=True):
        assert abs(sampled - tabulated[::7]).max() < 1e-12
    space, interpolation = mesh.lagrange_space(np.array([[0.0] * dim, [1.0] * dim]))
    slope = np.arange(1.0, dim + 1)
    assert np.allclose(interpolation @ (space.points @ slope), points @ slope)
    assert np.allclose(space.slope(space.points @ slope).T, slope)
    assert len(space.points) < len(np.unique(mesh.boxes.reshape(-1, dim), axis=0))  # some hang
