"""What a build saves from round to round: settled levels, the H² form of fits that are dropped, and float64."""

import numpy as np
import pytest

from petsc_h2.compression import fit as fitting
from petsc_h2.compression import growth, sampler
from petsc_h2.compression.fit import fit
from random_matrices import random_hierarchy, written_out
from support import cloud, compress, covariance, entries, norm2, whole


@pytest.fixture
def fitted_levels(monkeypatch):
    """Gains the depth of each level that is fitted."""
    depths, fit_level = [], fitting._fit_level
    monkeypatch.setattr(fitting, "_fit_level", lambda *given: depths.append(given[1]) or fit_level(*given))
    return depths


@pytest.mark.mpi
@pytest.mark.parametrize("symmetric", [True, False])
def test_a_wider_fit_keeps_the_settled_levels_and_is_still_exact(fitted_levels, symmetric):
    partition = random_hierarchy(512, 1, 32, None).partition
    rng, rows = np.random.default_rng(0), partition.tree.positions
    steps = np.kron(np.eye(16), np.ones((32, 1)))  # each leaf has rank 1, and the ranks double with each level
    core = rng.standard_normal((16, 16))
    matrix = steps @ (core + symmetric * core.T) @ steps.T + np.diag(rng.random(512))
    omega = rng.standard_normal((512, 60))
    images = [(each @ omega)[rows] for each in (matrix, matrix.T)[: 2 - symmetric]]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fitting, "BASIS_SHARE", 0.11)  # a basis may have 4 columns
        narrow = fit(partition, omega[rows, :40], [each[:, :40] for each in images], 1e-8)
    assert narrow.starved
    fitted_levels.clear()
    wide = fit(partition, omega[rows], images, 1e-8, narrow.settled)
    assert fitted_levels == [1, 0]
    assert not wide.starved
    for side, expected in enumerate((matrix, matrix.T)):
        assert np.allclose(whole(wide.telescope(np.eye(512)[rows], side)), expected, rtol=0, atol=1e-8)
    as_a_sum = whole(narrow.telescope(np.eye(512)[rows]))
    assert np.allclose(written_out(wide.telescope.hierarchy), matrix, rtol=0, atol=1e-8)
    assert np.allclose(written_out(narrow.telescope.hierarchy), as_a_sum, rtol=0, atol=1e-10)


@pytest.mark.slow
def test_settled_levels_save_fits_of_the_leaves_and_cost_few_products(fitted_levels, monkeypatch):
    points, found = cloud(4096), []
    matrix = covariance(points, 0.3)
    for share in (fitting._SETTLED_SHARE, 0):
        monkeypatch.setattr(fitting, "_SETTLED_SHARE", share)
        fitted_levels.clear()
        reports = [compress(matrix, points, rtol=1e-4, seed=seed).report for seed in range(3)]
        assert all(report.converged for report in reports)
        found.append(np.array([fitted_levels.count(6), sum(report.products for report in reports)]))
    assert (found[0] <= [0.7, 1.05] * found[1]).all()


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("scale", "settings", "single"),
    [
        (1.0, {"rtol": 1e-4}, True),
        (1e-15, {"rtol": 1e-3, "admissibility": "strong"}, True),
        (1.0, {"rtol": 1e-2, "method": "lowrank"}, True),
        (1.0, {"rtol": 1e-3, "method": "hybrid"}, True),
        (1.0, {"rtol": 1e-6}, False),
        (1e40, {"rtol": 1e-3}, False),
    ],
)
def test_a_large_sketch_is_in_float32_where_that_costs_nothing(monkeypatch, scale, settings, single):
    points = cloud(1500)
    matrix, kinds, fit_candidates = scale * covariance(points, 1.0), set(), growth.Growth._fit_candidates
    double = compress(matrix, points, **settings)

    def watched(self, wide_enough):
        kinds.add(self._sampler.sketch.images[0].dtype.itemsize)
        return fit_candidates(self, wide_enough)

    monkeypatch.setattr(growth.Growth, "_fit_candidates", watched)
    monkeypatch.setattr(sampler, "SINGLE_ROWS", 1500)
    h = compress(matrix, points, **settings)
    assert kinds == {4 if single else 8}
    assert h.report.products <= 1.05 * double.report.products
    assert norm2((entries(h) - matrix) / scale) <= settings["rtol"] * norm2(matrix / scale)
