"""The Python examples, at small sizes. Those in FEniCSx, JAX and SimPEG run once their environment is built."""

import json
import os
import re
import runpy
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
FLOW = ROOT / "examples" / "subsurface_flow.py"
SIMPEG = ROOT / "examples" / "simpeg_dc.py"
COMPARISON = ROOT / "scripts" / "flow_comparison.py"

pytestmark = pytest.mark.slow
optional = pytest.mark.skipif(
    not (ROOT / ".conda-env.examples" / "petsc-h2.stamp").exists(),
    reason="it needs FEniCSx, JAX and SimPEG; to install them, run: python3 scripts/make_environment.py --examples",
)


def run(*arguments):
    """The output of a program in the optional environment."""
    command = [ROOT / "scripts" / "python", "--examples", *arguments]
    env = dict(os.environ, MPIEXEC_TIMEOUT="280")  # mpiexec alone can end every rank
    job = subprocess.run(command, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=300)
    assert job.returncode == 0, job.stdout + job.stderr
    assert "Warning" not in job.stderr
    return job.stdout


def test_few_lines_of_the_flow_are_ours():
    assert sum("petsc_h2" in line for line in FLOW.read_text().splitlines()) <= 10


@optional
@pytest.mark.parametrize("ranks", ["1", pytest.param("2", marks=pytest.mark.mpiexec)])
def test_the_flow_has_the_variance_of_the_consistent_prior(ranks):
    result = json.loads(run("-n", ranks, COMPARISON, "--side", "12", "--observations", "200"))
    assert result["objective"] == pytest.approx(109.285929)  # hIPPYlibx finds the same
    assert max(result["variance errors"]["ours"].values()) <= 0.05
    assert result["variance errors"]["usual"]["worst at a point"] <= 0.05
    assert result["ours"]["MAP point"] < result["usual"]["MAP point"]


@optional
@pytest.mark.mpiexec
def test_the_flow_writes_its_error_bars_from_two_ranks(tmp_path):
    output = run("-n", "2", FLOW, "--side", "6", "--observations", "20", "--output", tmp_path / "flow.xdmf")
    with h5py.File(tmp_path / "flow.h5") as file:
        assert set(file["Function"]) == {"truth", "map", "deviation"}
        deviation = file["Function/deviation/0"][:]
    assert f"49 standard deviations, from {deviation.min():.2f} to {deviation.max():.2f}" in output


@optional
def test_jax_in_single_precision():
    output = run(ROOT / "examples" / "jax_inversion.py", "--side", "24")
    assert "within the tolerance" in output
    gradients, products = map(int, re.search(r"(\d+) gradients and (\d+) products in float32", output).groups())
    assert gradients + products < int(re.search(r"L-BFGS-B takes (\d+)", output)[1])
    assert float(re.search(r"error (\S+)%", output)[1]) < 10


def test_few_lines_of_the_simpeg_example_are_ours():
    lines = SIMPEG.read_text().splitlines()
    assert sum(line.endswith("# h2") for line in lines) <= 15
    assert all(line.endswith("# h2") for line in lines if "petsc_h2" in line)


@optional
def test_simpeg_from_data_to_error_bars():
    program = f"""
import json, runpy, numpy as np
example = runpy.run_path({str(SIMPEG)!r})
example["quieten"]()
line = example["Line"](10.0)
stepped, _ = example["gauss_newton"](line, True)
model, beta = example["optimize"](line)
post = example["appraise"](line, model, beta)
misfits = [line.misfit(each) / line.misfit.nD for each in (stepped, model)]
J = line.misfit.W @ line.simulation.getJ(model)  # the truth, from ‖W r‖² / 2 and β ‖Wₘ m‖² / 2
roots = [np.sqrt(beta * weight) * term.W @ term.f_m_deriv(model) for weight, term in line.regularization]
covariance = np.linalg.inv(J.T @ J + sum((root.T @ root).toarray() for root in roots))
errors = post.variance() / np.diag(covariance) - 1, post.resolution() - np.diag(covariance @ J.T @ J)
inside = all(example["LOWER"] <= each.min() and each.max() <= example["UPPER"] for each in (stepped, model))
print(json.dumps([*misfits, *(abs(each).max() for each in errors), bool(inside)]))
"""
    stepped, optimized, variance, resolution, inside = json.loads(run("-c", program))
    assert stepped <= 1
    assert optimized == pytest.approx(1, abs=0.02)
    assert variance < 0.05
    assert resolution < 0.01
    assert inside


def test_the_l_curve_gains_by_keeping_its_solver():
    example = runpy.run_path(ROOT / "examples" / "l_curve.py")
    source, weights = example["Source"](20), np.geomspace(1e-3, 1e-7, 5)
    forward = source.forward(np.eye(400))
    exact = [np.linalg.solve(forward @ forward + weight * source.R, forward @ source.data) for weight in weights]
    products = {}
    for name, solve in example["methods"](source).items():
        solutions, counts = zip(*example["sweep"](source, weights, solve), strict=True)
        assert np.allclose(solutions, exact, rtol=0, atol=1e-3)
        products[name] = sum(counts)
    assert products.pop("kept") < 0.8 * min(products.values())
