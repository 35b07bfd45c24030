import json
import re
from pathlib import Path

import numpy as np
import pytest

from optional import skip_if_maxwell
from petsc_h2_apps.common.options_files import with_clean_files
from support import command, run_python


def table(output):
    """Each method's products, its products plus gradients, its objective, and whether it converged."""
    rows = re.findall(r"^(\S.*?) +(\d+) +\d+ +(\d+) +\d+ +[\d.]+ +(\S+)  (yes|no)", output, re.MULTILINE)
    return {name: (int(products), int(cost), float(value), verdict) for name, products, cost, value, verdict in rows}


@pytest.mark.parametrize(("ranks", "regularization"), [(1, "h1"), (2, "tv")])
@pytest.mark.mpiexec
@pytest.mark.slow
def test_the_main_job(tmp_path, ranks, regularization):
    status, output = command(f"advection --small --regularization {regularization} -options_left", tmp_path, ranks)
    assert status == 0, output
    assert list(table(output))[:2] == ["our optimizer", "Newton, our PC"]
    products, costs, objectives, verdicts = zip(*table(output).values(), strict=True)
    assert verdicts == ("yes",) * 4
    assert objectives == pytest.approx([objectives[0]] * 4, rel=1e-6)
    assert costs[0] < min(costs[1:])
    assert products[1] < min(products[2:])
    assert "There are no unused options" in output
    assert (tmp_path / "advection.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_petsc_options_pass_through_and_failure_shows_in_the_status(tmp_path):
    (tmp_path / "options.txt").write_text("-tao_nls_pc_h2_monitor\r\n-tao_monitor :steps.txt\r\n", encoding="utf-16")
    status, output = command("--small -tao_max_it 7 --baseline-budget 10 -options_file options.txt", tmp_path)
    assert status == 1
    solves = json.loads((tmp_path / "advection.json").read_text())["solves"]
    assert (solves["petsc-h2"]["steps"], solves["petsc-h2"]["converged"]) == (7, False)
    assert (solves["Morales-Nocedal"]["products"], solves["Morales-Nocedal"]["converged"]) == (10, False)
    assert (tmp_path / "steps.txt").stat().st_size > 0
    assert "h2: " in output  # the PC's monitor is on
    assert table(output)["Newton, Morales-Nocedal"][::3] == (10, "no")
    assert "--baseline-budget" in output  # the remedy


@pytest.mark.slow
def test_the_weight_is_found_that_fits_the_noise(tmp_path):
    def solved(words):
        status, output = command(f"--small --no-baselines {words}", tmp_path)
        assert status == 0, output
        return json.loads((tmp_path / "advection.json").read_text())["solves"]["petsc-h2"]

    found = solved("--discrepancy --alpha 5")
    assert found["misfit_over_noise"] == pytest.approx(1, abs=0.01)
    again = solved(f"--newton --alpha {5 * found['weight']}")
    assert again["misfit_over_noise"] == pytest.approx(1, abs=0.01)
    assert (again["weight"], again["is_optimizer"]) == (1, False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--sid 3", "no option --sid"),
        ("--side x", "not a positive integer"),
        ("waves", "no application 'waves'"),
        ("--output nowhere/a.png", "cannot write"),
        ("helmholtz --model missing.npy", "cannot read --model"),
        ("maxwell --small -state_ksp_type cg -state_pc_type none -state_ksp_max_it 3", "did not converge"),
        ("--small --groups 3", "does not divide the 2 rank(s)"),
        ("--small -options_file missing.txt", "cannot read the options file"),
        ("--small \u2013tao_monitor", "typographic dash"),
        ("--small --newton --discrepancy", "only the optimizer can find the weight"),
        ("--small -tao_type bogus", "PETSc refused an option"),
        ("--small -tao_nls_pc_h2_rtol 7", "-tao_nls_pc_h2_rtol is '7'"),
    ],
)
@pytest.mark.mpiexec
@pytest.mark.slow
def test_bad_arguments(tmp_path, arguments, message):
    skip_if_maxwell(arguments)
    status, output = command(arguments, tmp_path, ranks=2)
    assert status == 2
    assert output.count(message) == 1


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        ("\ufeff-tao_max_it 7\r\n-tao_monitor", None),
        ("# mine\r-tao_max_it\t7  # few\r-tao_monitor\r", None),
        ("\u2013tao_max_it\u00a07 \\\n\u2212tao_monitor\n", None),
        ("-tao_monitor\ntao_max_it 7\n", "'tao_max_it 7' on line 2"),
        ("-tao_max_it=7\n", "write it as: -name value"),
        ("--small\n", "go on the command line"),
        ("{\\rtf1 -tao_monitor}", "not plain text"),
    ],
)
def test_options_files_as_people_type_them(tmp_path, content, fault):
    (tmp_path / "typed").write_bytes(content.encode())
    words, found = with_clean_files(["-options_file", str(tmp_path / "typed")], tmp_path)
    if fault:
        assert fault in found
    else:
        assert (found, Path(words[1]).read_text().split()) == (None, ["-tao_max_it", "7", "-tao_monitor"])


def test_an_empty_options_file_sets_nothing(tmp_path):
    (tmp_path / "empty").touch()
    words, fault = with_clean_files(["-options_file", str(tmp_path / "empty")], tmp_path)
    assert (fault, Path(words[1]).read_text().split()) == (None, [])


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "latin-1", "cp1252"])
def test_options_files_in_the_encodings_of_editors(tmp_path, encoding, line_end):
    (tmp_path / "typed").write_text("# Größe, à 20 °C\n-tao_view :résumé.txt\n", encoding, newline=line_end)
    words, fault = with_clean_files(["-options_file", str(tmp_path / "typed")], tmp_path)
    assert (fault, Path(words[1]).read_text("utf-8").split()) == (None, ["-tao_view", ":résumé.txt"])


@pytest.mark.parametrize(("name", "error"), [("diffusion", 0.1), ("helmholtz", 0.08), ("maxwell", 0.2)])
@pytest.mark.mpiexec
@pytest.mark.slow
def test_each_inversion_fits_the_data_and_finds_the_truth(tmp_path, name, error):
    skip_if_maxwell(name)
    status, output = command(f"{name} --small --no-baselines --output new/folder -options_left", tmp_path, ranks=2)
    assert status == 0, output
    assert "There are no unused options" in output
    results = json.loads((tmp_path / "new" / "folder" / f"{name}.json").read_text())
    (solve,) = results["solves"].values()
    assert solve["misfit_over_noise"] == pytest.approx(1, abs=0.15)
    assert results["error"] < error
    assert (tmp_path / "new" / "folder" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    if name == "maxwell":
        (data,) = tmp_path.glob("new/folder/maxwell_paraview/*/*.vtu")
        assert b"Result_log10_conductivity" in data.read_bytes()


@pytest.mark.mpiexec
@pytest.mark.slow
def test_a_study_and_its_time_limit(tmp_path):
    def cases(minutes):
        status, output = command(f"helmholtz --small --study --omega 8 --minutes {minutes}", tmp_path, ranks=2)
        assert status == 0, output
        return json.loads((tmp_path / "helmholtz_study.json").read_text())["cases"]

    single, many = cases(5)
    assert all(np.all(np.diff(case[kind]["products"]) >= 0) for case in (single, many) for kind in ("H2", "low_rank"))
    assert single["low_rank"]["ranks"][-1] <= 2 * 44  # twice the receivers
    assert many["low_rank"]["ranks"][-1] > single["low_rank"]["ranks"][-1]
    assert {case["H2"]["cut_short"] for case in cases(1e-9)} == {"time limit"}


@pytest.mark.slow
def test_the_rivals_reach_the_same_minimum_sooner_than_no_preconditioner(tmp_path):
    script, rivals = Path(__file__).parents[2] / "scripts" / "scoreboard.py", ("Morales-Nocedal", "L-BFGS on R + μI")
    status, output = run_python(script, "gravimetry", "--small", "--methods", "none", *rivals, cwd=tmp_path)
    assert status == 0, output
    (solves,) = json.loads((tmp_path / "scoreboard.json").read_text()).values()
    for each in (solves[name] for name in rivals):
        assert each["objective"] == pytest.approx(solves["none"]["objective"], rel=1e-6)
        assert each["products"] + each["gradients"] < solves["none"]["products"]
        assert min(each["model"], each["overhead"]) > 0


@pytest.mark.slow
def test_the_scoreboard_resumes(tmp_path):
    def run(*words):
        script = Path(__file__).parents[2] / "scripts" / "scoreboard.py"
        return run_python(script, "minimal_surface", "--small", *words, cwd=tmp_path)

    status, output = run("--budget", 60)
    assert status == 0, output
    (first,) = json.loads((tmp_path / "scoreboard.json").read_text()).values()
    assert first["H2"]["converged"]
    assert (first["none"]["products"], first["none"]["converged"]) == (60, False)
    status, output = run("--budget", 300)
    (solves,) = json.loads((tmp_path / "scoreboard.json").read_text()).values()
    assert solves["H2"] == first["H2"]  # even in its seconds, so it has not run again
    assert solves["H2"]["seconds"] > 0
    assert solves["none"]["converged"]
    assert solves["H2"]["objective"] == pytest.approx(solves["none"]["objective"], rel=1e-10)
    costs = {name: each["products"] + each["gradients"] for name, each in solves.items() if each["converged"]}
    best = min(cost for name, cost in costs.items() if not name.startswith("H2"))
    assert f"| {best / costs['H2 optimizer']:.1f} |" in output

    (tmp_path / "scoreboard.json").write_text("[1]")
    status, output = run()
    assert (status, (tmp_path / "scoreboard.json").read_text()) == (1, "[1]")
    assert "is no scoreboard" in output


@pytest.mark.mpiexec
@pytest.mark.slow
@pytest.mark.parametrize(("budget", "is_fair"), [(300, False), (900, True)])
def test_uncertainty_in_3d_on_a_budget(tmp_path, budget, is_fair):
    line = f"advection --preset 3d --side 16 --observations 2000 --uncertainty --posterior-products {budget}"
    status, output = command(line, tmp_path, ranks=2)
    assert status == (0 if is_fair else 1), output
    figures = json.loads((tmp_path / "advection_uncertainty.json").read_text())
    assert 0.8 * budget < figures["posterior products"] <= budget
    assert (figures["error of the variances"] < 0.2) == is_fair
    assert figures["truth within two deviations"] > 0.85


@pytest.mark.mpiexec
@pytest.mark.slow
def test_uncertainty(tmp_path):
    status, output = command("advection --small --uncertainty --prior-length 0.3", tmp_path, ranks=2)
    assert status == 0, output
    figures = json.loads((tmp_path / "advection_uncertainty.json").read_text())
    assert figures["posterior error"] <= 0.05
    assert figures["truth within two deviations"] > 0.85
    assert figures["median deviation over the prior's"] < 0.5
    assert (tmp_path / "advection_uncertainty.png").stat().st_size > 10_000
