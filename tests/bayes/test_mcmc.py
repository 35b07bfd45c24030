"""Markov chains, against quadrature and against each other."""

import re
from pathlib import Path

import arviz
import h5py
import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI

import petsc_h2
from support import WORLD, cloud, compress, covariance, graph_laplacian, mine, whole

N = 6


def skewed(m):
    """Each unknown is independent, with the density exp(2 m − eᵐ) of the logarithm of a gamma variable."""
    return (np.exp(m) - 2 * m).sum(), np.exp(m) - 2


def laplace_of_skewed(comm=WORLD):
    rows = mine(N) if comm is WORLD else slice(N)
    matrix = petsc_h2.from_sparse(2 * sp.eye_array(N, format="csr")[rows], np.arange(N)[rows], comm=comm, leafsize=2)
    return petsc_h2.Laplace(np.log(2), matrix)


def distributed(m):
    value, gradient = skewed(m)
    return WORLD.allreduce(value), gradient


@pytest.mark.mpi
def test_independent_proposals_are_accepted_on_a_linear_problem():
    points, rows = cloud(500), mine(500)
    misfit, prior = 50 * covariance(points, 0.05), graph_laplacian(points) + 0.1 * sp.eye_array(500)
    laplace = petsc_h2.Laplace(0.0, compress(misfit, points, rtol=1e-4) + prior[rows])
    hessian = misfit + prior
    chains = petsc_h2.mcmc(laplace, lambda m: (x := whole(m)) @ hessian @ x / 2, 100, chains=2, warmup=0, step=1.0)
    assert chains.accepted.mean() >= 0.9
    assert chains.draws.shape == (2, 100, rows.stop - rows.start)
    assert chains.evaluations == 202


@pytest.mark.parametrize("method", ["pcn", "mala"])
def test_moments_are_those_of_the_target_and_not_of_the_gaussian(method):
    chains = petsc_h2.mcmc(laplace_of_skewed(), skewed, 2500, method=method, chains=2)
    data = chains.to_arviz()
    effective = float(arviz.ess(data)["m"].sum())
    mean, variance = 1 - np.euler_gamma, np.pi**2 / 6 - 1  # digamma and trigamma at 2; the Gaussian has 0.69 and 0.5
    assert effective > 1000
    assert chains.draws.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / effective))
    assert chains.draws.var() == pytest.approx(variance, rel=0.12)
    assert float(arviz.rhat(data)["m"].max()) < 1.1


@pytest.mark.mpi
@pytest.mark.parametrize("record", [None, lambda m: whole(m)[:2]], ids=["rows", "record"])
@pytest.mark.parametrize("stop", [3, 17])
def test_chains_resume_on_other_ranks_as_if_never_stopped(tmp_path, monkeypatch, record, stop):
    monkeypatch.setattr("petsc_h2.bayes.mcmc._SAVE_SECONDS", 0.0)
    monkeypatch.setattr("petsc_h2.bayes.mcmc._SAVE_SHARE", np.inf)
    path, settings, calls = (
        WORLD.bcast(tmp_path) / "chains.h5",
        {"method": "mala", "chains": 2, "warmup": 4, "thin": 2},
        [],
    )

    def failing(m):
        calls.append(0)
        if len(calls) > 2 + stop:
            raise OSError("the node went down")
        return skewed(m)

    if WORLD.rank == 0:
        with pytest.raises(OSError, match="went down"):
            petsc_h2.mcmc(
                laplace_of_skewed(MPI.COMM_SELF),
                failing,
                9,
                checkpoint=path,
                record=record and (lambda m: m[:2]),
                **settings,
            )
    WORLD.Barrier()
    laplace = laplace_of_skewed()
    resumed = petsc_h2.mcmc(laplace, distributed, 9, checkpoint=path, record=record, **settings)
    unbroken = petsc_h2.mcmc(laplace, distributed, 12, record=record, **settings)
    assert np.allclose(resumed.draws, unbroken.draws[:, :9])
    longer = petsc_h2.mcmc(laplace, distributed, 12, checkpoint=path, record=record, **settings)
    assert np.allclose(longer.draws, unbroken.draws)
    assert np.array_equal(longer.accepted, unbroken.accepted)
    with pytest.raises(ValueError, match="seed differs"):
        petsc_h2.mcmc(laplace, distributed, 12, checkpoint=path, record=record, seed=1, **settings)
    with pytest.raises(ValueError, match="another problem"):
        petsc_h2.mcmc(laplace, lambda m: distributed(m + 1), 12, checkpoint=path, record=record, **settings)


def test_chains_of_format_version_1_go_on(tmp_path):
    (path := tmp_path / "copy").write_bytes((Path(__file__).parents[1] / "data" / "version1.chains").read_bytes())
    with h5py.File(path) as file:
        stored = file["draws"][:].reshape(N, 5, 2).T
    chains = petsc_h2.mcmc(laplace_of_skewed(), skewed, 8, chains=2, warmup=4, checkpoint=path)
    assert np.array_equal(chains.draws[:, :5], stored)
    assert np.allclose(chains.objective, (np.exp(chains.draws) - 2 * chains.draws).sum(axis=2))


def test_infinity_rejects():
    chains = petsc_h2.mcmc(
        laplace_of_skewed(), lambda m: skewed(m)[0] if m[0] > 1 else np.inf, 50, warmup=50, start=2.0
    )
    assert chains.draws[:, :, 0].min() > 1


def test_the_monitor_reports_the_true_progress_and_changes_no_draw(capsys):
    quiet = petsc_h2.mcmc(laplace_of_skewed(), skewed, 100, warmup=0, step=0.5)
    assert not capsys.readouterr().out
    watched = petsc_h2.mcmc(laplace_of_skewed(), skewed, 100, warmup=0, step=0.5, monitor=True)
    assert np.array_equal(watched.draws, quiet.draws)
    numbers = [re.findall(r"\b\d+(?:\.\d+)?", line) for line in capsys.readouterr().out.splitlines()]
    steps, totals, percents, *betas = np.array(numbers, float).T
    assert list(steps) == list(range(10, 101, 10))
    assert (totals == 100).all()
    assert np.allclose(percents, [100 * watched.accepted[:, : int(step)].mean() for step in steps], atol=0.51)
    assert np.array_equal(np.array(betas)[:, -1], watched.step)


@pytest.mark.mpi
def test_a_bad_objective_is_an_error_on_all_ranks():
    laplace = laplace_of_skewed()
    for objective, method, message in [
        (lambda m: np.nan if WORLD.rank == 0 else 0.0, "pcn", "returned nan"),
        (lambda m: np.inf, "pcn", "infinite where chain 0 starts"),
        (lambda m: 0.0, "mala", "its value and its gradient"),
        (lambda m: (0.0, np.zeros(N + 1)), "mala", "the gradient has shape"),
        *[(lambda m: WORLD.rank, "pcn", "sum it over them")] * (WORLD.size > 1),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            petsc_h2.mcmc(laplace, objective, 5, method=method)


def test_a_start_on_a_bound_and_a_chain_that_never_moves():
    def bounded(m):
        return skewed(m) if (m >= 0.1).all() else np.inf

    with pytest.warns(RuntimeWarning, match="have not mixed"):  # few proposals leave a corner of the bounds
        assert petsc_h2.mcmc(laplace_of_skewed(), bounded, 100, method="mala", start=0.1).draws.min() >= 0.1
    with pytest.warns(RuntimeWarning, match=r"chains \[0\] never moved"):
        petsc_h2.mcmc(laplace_of_skewed(), lambda m: np.inf if m.any() else 0.0, 30, chains=1, warmup=0, start=0.0)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"step": 1.0}, "(never|hardly) moved"),
        ({"step": 1.0, "thin": 3, "chains": 1}, "(never|hardly) moved"),
        ({"step": 1e-4}, "have not mixed"),
        ({"chains": 2}, "have not mixed"),
    ],
    ids=["after the warm-up", "thinned", "steps that are too short", "steps that adapt to be too short"],
)
def test_chains_that_get_nowhere_warn(settings, message):
    def narrow(m):
        return 1e6 * whole(m)[0] ** 2 + skewed(whole(m))[0]

    with pytest.warns(RuntimeWarning, match=message):
        petsc_h2.mcmc(laplace_of_skewed(), narrow, 60, **{"warmup": 100} | settings)
