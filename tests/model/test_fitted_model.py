"""The parts of the H² matrix that the PC fits to Krylov products, against closed forms and dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from meshes import POINTS, Mesh
from scipy.interpolate import BSpline
from scipy.spatial.distance import pdist

from petsc_h2.factor.pivots import NotPositiveDefinite
from petsc_h2.model.embedding import Embedding
from petsc_h2.model.fields import fields_of
from petsc_h2.model.fitting import Fitter, Weights
from petsc_h2.model.landmarks import graph_points
from petsc_h2.model.pairs import Pairs
from petsc_h2.model.scales import smoothing_scales, units_shown_by
from support import cloud, graph_laplacian, grid_laplacian, grid_points

pytestmark = pytest.mark.mpi


def test_the_atoms_are_b_splines():
    x = np.arange(64.0)
    mesh, expected = Mesh(x[:, None]), 0
    for cell in 2.0 ** np.arange(1, 7):
        basis = BSpline.design_matrix(x + 0.5, cell * np.arange(-2, 64 / cell + 3), 2).toarray()
        expected += basis @ basis.T
    splines = mesh.splines()
    assert np.allclose(mesh.dense(lambda v: splines.prolong(splines.restrict(v))), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", POINTS)
def test_the_factor_inverts_the_model_with_any_sparse_term(name):
    mesh, rng = Mesh(POINTS[name]()), np.random.default_rng(0)
    splines, n = mesh.splines(), mesh.n
    weights, (diagonal, scales) = np.exp(3 * np.sin(splines.sharing.numbers)), np.exp(rng.standard_normal((2, n)))
    smooth = mesh.dense(lambda x: splines.prolong(weights[:, None] * splines.restrict(x)))
    embedding = Embedding(mesh.partition, splines)
    for density in (0.01, 0.0, 0.005):  # the pattern shrinks, and grows
        root = sp.random_array((n, n), density=density, random_state=rng)
        factor = embedding.factor(mesh.term(root @ root.T), 0.5, mesh.into(diagonal), mesh.into(scales), weights)
        model = 0.5 * (root @ root.T).toarray() + np.diag(diagonal) + scales[:, None] * smooth * scales
        assert np.allclose(mesh.dense(factor.solve) @ model, np.eye(n), rtol=0, atol=1e-7)
    with pytest.raises(NotPositiveDefinite):
        embedding.factor(mesh.term(-1e9 * sp.eye_array(n)), 1.0, mesh.into(diagonal), mesh.into(scales), weights)


def test_the_fit_finds_a_matrix_of_its_own_kind_from_a_few_products():
    mesh = Mesh(grid_points(24), 1e-3 * grid_laplacian(24))
    known = mesh.known()
    fitter, ones = Fitter(mesh.splines(), np.ones(mesh.tree.local_size)), np.ones(mesh.tree.local_size)
    embedding = Embedding(mesh.partition, fitter.splines)

    def product(weights, x):
        return weights.whole_diagonal[:, None] * x + fitter.splines.weighted(weights.scales, weights.atoms, x)

    truth = Weights(ones, 0.01 * np.exp(3 * mesh.points[:, 0]), 2.0**fitter.splines.level_of)
    hessian = mesh.dense(lambda x: product(truth, x) + mesh.sparse @ x)
    directions = np.linalg.solve(np.linalg.cholesky(hessian).T, np.random.default_rng(0).standard_normal((mesh.n, 16)))
    pairs = Pairs.of(known, mesh.into(directions).T, product(truth, mesh.into(directions)).T)
    weights, losses = fitter.first(pairs), []
    for _ in range(25):
        solve = embedding.factor(mesh.sparse, 1.0, weights.whole_diagonal, weights.scales, weights.atoms).solve
        solved, applied = (
            solve(pairs.images),
            product(weights, pairs.directions) + mesh.sparse @ pairs.directions,
        )
        losses.append(mesh.tree.communicator.sum((pairs.directions * applied + pairs.images * solved).sum()) / 32)
        weights = fitter.stepped(weights, pairs.directions, solved)
    assert losses[0] > 2
    assert 1 <= losses[-1] < 1.02  # 1 is the least that there can be
    spectrum = np.linalg.eigvals(mesh.dense(solve) @ hessian).real
    assert spectrum.max() < 30 * spectrum.min() < 30 * np.linalg.cond(hessian) ** 0.25


def test_fields_are_found_in_any_numbering():
    order = np.random.default_rng(0).permutation(3 * 121)
    sparse = sp.csr_array(sp.kron(grid_laplacian(11), sp.eye_array(3)))[order][:, order]
    mesh = Mesh(np.repeat(grid_points(11), 3, axis=0)[order], sparse)
    assert len(set(zip(mesh.back(fields_of(mesh.points, mesh.sparse)), order % 3, strict=True))) == 3


@pytest.mark.parametrize("spread", [0.0, 3.0])
def test_pmat_shows_its_units(spread):
    units = np.exp(spread * np.random.default_rng(0).standard_normal(400))
    mesh = Mesh(grid_points(20), units[:, None] * grid_laplacian(20).toarray() * units)
    assert np.ptp(np.log(mesh.back(units_shown_by(mesh.sparse)) / units)) <= 0.1 * bool(spread)


@pytest.mark.parametrize("smooth", [True, False])
def test_scales_come_only_from_smooth_images(smooth):
    points, rng = grid_points(30), np.random.default_rng(0)
    mesh, volumes = Mesh(points), np.exp(0.3 * rng.standard_normal(900))
    images = np.cos(points @ rng.normal(0, 4, (2, 8)) + np.arange(8)) if smooth else rng.standard_normal((900, 8))
    images = mesh.into(volumes[:, None] * images)
    found = mesh.back(smoothing_scales(mesh.splines(), images, np.ones(len(images))))
    assert np.log(found / volumes).std() < 0.1 if smooth else (found == 1).all()


@pytest.mark.parametrize(("side", "dim"), [(300, 1), (20, 2), (8, 3)])
def test_a_graph_gives_back_its_points(side, dim):
    mesh = Mesh(np.random.default_rng(0).permutation(side**dim)[:, None] * 1.0, grid_laplacian(side, dim))
    points, fields = map(mesh.back, graph_points(mesh.partition, mesh.sparse))
    assert points.shape[1] == dim
    assert not fields.any()
    assert np.corrcoef(pdist(points), pdist(grid_points(side, dim)))[0, 1] > 0.9


def test_a_graph_with_no_large_part_gives_none():
    mesh = Mesh(cloud(200), sp.block_diag([graph_laplacian(cloud(10))] * 20))
    assert graph_points(mesh.partition, mesh.sparse) is None
