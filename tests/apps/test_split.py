"""PDEs that are split among ranks."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optional import HAS_MFEM, needs_mfem
from petsc_h2_apps.common.groups import _bisect
from support import command, run_python


@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
@pytest.mark.mpiexec
@pytest.mark.slow
def test_gradients_and_products_are_those_of_the_whole_mesh(tmp_path, monkeypatch, ranks):
    monkeypatch.setenv("MPIR_CVAR_DEVICE_COLLECTIVES", "none")  # MPICH's own ones spin if ranks outnumber cores
    status, output = run_python(Path(__file__).with_name("split_case.py"), ranks=ranks, cwd=tmp_path, timeout=240)
    assert status == 0, output
    errors, shares = json.loads((tmp_path / "found.json").read_text())
    assert len(errors) == (2 if ranks == 4 else 1) * (10 if HAS_MFEM else 6)
    assert {name: error for name, error in errors.items() if not error < 1e-7} == {}
    assert set(shares.values()) == {1}  # each cell is integrated on one rank


@pytest.mark.mpiexec
@pytest.mark.slow
def test_a_split_inversion_finds_the_same_minimum_with_every_preconditioner(tmp_path):
    def objectives(words, ranks):
        status, output = command(f"advection --side 12 --observations 100 --regularization h1 {words}", tmp_path, ranks)
        assert status == 0, output
        results = json.loads((tmp_path / "advection.json").read_text())
        return [results["error"], *(each["objective"] for each in results["solves"].values())]

    error, minimum = objectives("--split sources --no-baselines", 1)
    assert objectives("--split domain", 2) == pytest.approx([error, *[minimum] * 4], rel=1e-5)


@pytest.mark.mpiexec
@pytest.mark.slow
@needs_mfem
def test_bddc_reaches_its_tolerance_in_every_step_of_a_real_preset(tmp_path):
    words = "maxwell --small --no-baselines -state_pc_type bddc -state_ksp_guess_type pod -state_ksp_max_it 3"
    status, output = command(f"{words} -tao_max_it 1", tmp_path, 2)
    assert status == 1, output  # for want of Newton steps, whereas a failed time step gives 2
    assert "1 group(s) of 2 subdomains" in output
    assert "step   1" in output


@pytest.mark.mpiexec
@pytest.mark.slow
@needs_mfem
def test_the_reduced_basis_spares_bddc_most_of_its_iterations():
    script = Path(__file__).parents[2] / "scripts/bddc.py"
    status, output = run_python(script, "medium", "-state_ksp_rtol", "1e-4", ranks=2)
    assert status == 0, output
    without, *guessed = map(float, re.findall(r"([\d.]+) with", output))
    assert without >= 1 > 0.8 > max(guessed)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(1, 9), st.integers(1, 3), st.integers(0, 99))
def test_bisection_deals_out_every_cell_once_and_evenly(parts, dim, seed):
    found = _bisect(np.random.default_rng(seed).random((200, dim)), np.arange(200), parts)
    assert sorted(np.concatenate(found)) == list(range(200))
    assert len(found) == parts
    assert np.ptp([len(each) for each in found]) <= 2
