import ast
import doctest
import graphlib
import importlib
import inspect
import operator
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import least_squares

import petsc_h2

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LAYERS = [
    "backend",
    "parallel",
    "krylov",
    "tree",
    "matrix",
    "compression",
    "factor",
    "schulz",
    "model",
    "precondition",
    "api",
    "optimize",
    "bayes",
    "petsc",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_layers_import_only_from_above():
    assert {path.parent.name for path in ROOT.glob("petsc_h2/*/__init__.py")} == set(LAYERS)
    for place, layer in enumerate(LAYERS):
        for path in (ROOT / "petsc_h2" / layer).rglob("*.py"):
            for name in imports(path):
                package, *inside = name.split(".")
                assert package != "petsc_h2" or inside[0] in LAYERS[: place + 1], (path, name)
                assert package != "petsc4py" or layer in ("api", "bayes", "petsc"), (path, name)


def module_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__").replace("apps", "petsc_h2_apps", 1)


SOURCES = {module_name(path): path for folder in ("petsc_h2", "apps") for path in ROOT.glob(f"{folder}/**/*.py")}


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions, and those for type checkers, count too."""
    graph = {
        module: {name if name in SOURCES else name.rpartition(".")[0] for name in imports(path)} & set(SOURCES)
        for module, path in SOURCES.items()
    }
    assert "petsc_h2.api.matrix" in graph["petsc_h2.api.compress"]
    graphlib.TopologicalSorter(graph).prepare()


def test_no_file_reaches_into_the_private_names_of_another():
    found = []
    for module, path in SOURCES.items():
        if module.endswith(("backend.jit", "tree.metis", "petsc.registry")):  # each says why it needs a library's
            continue
        nodes = list(ast.walk(ast.parse(path.read_text())))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)]
        own = {node.attr for node in attributes if ast.unparse(node.value) == "self"} | {
            "_replace",
            "_asdict",
            "_fields",
        }
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        found += [f"{module}: {ast.unparse(node)}" for node in attributes if node.attr not in own]
        found += [f"{module}: {name}" for name in imports(path) if re.match(r"petsc_h2.*\._[A-Za-z]\w*$", name)]
    assert not found


def test_applications_use_the_public_api_alone():
    for path in ROOT.glob("apps/**/*.py"):
        used = re.findall(r"\bpetsc_h2\.(\w+)", path.read_text())
        assert set(used) <= set(petsc_h2.__all__), path


def test_the_page_of_options_is_that_of_the_code():
    assert runpy.run_path(ROOT / "scripts" / "options_page.py")["page"]() == (ROOT / "docs" / "options.md").read_text()


def test_the_reference_is_that_of_the_docstrings_and_has_every_public_name():
    script = runpy.run_path(ROOT / "scripts" / "reference_page.py")
    assert script["page"]() == (ROOT / "docs" / "reference.md").read_text()
    assert set(petsc_h2.__all__) <= {name for names in script["SECTIONS"].values() for name in names}


@pytest.mark.parametrize("module", sorted(name for name, path in SOURCES.items() if ">>> " in path.read_text()))
def test_the_examples_in_docstrings(module):
    results = doctest.testmod(importlib.import_module(module), globs={})
    assert results.attempted
    assert not results.failed


def examples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)


def run_example(page):
    exec("\n".join(code for code in examples(page) if "import" in code), names := {})
    return names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_calls_fit_their_signatures(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
    for node in ast.walk(ast.parse("\n".join(examples(page)))):
        if isinstance(node, ast.Call) and ast.unparse(node.func).startswith("petsc_h2."):
            function = operator.attrgetter(ast.unparse(node.func).removeprefix("petsc_h2."))(petsc_h2)
            inspect.signature(function).bind(*node.args, **{each.arg: None for each in node.keywords})


@pytest.mark.slow
def test_the_tutorial():
    names = run_example("docs/tutorial.md")
    for step in (names["step"], names["x"].array):
        assert np.allclose(names["hessian"] @ step, -names["gradient"], rtol=0, atol=1e-8)
    exact = np.linalg.solve(names["misfit"](np.eye(48**2)) + names["regularization"].toarray(), -names["gradient"])
    assert min(names["steps"], key=lambda name: np.linalg.norm(names["steps"][name] - exact)) == "h2"
    assert names["spent"]["h2"] < min(names["spent"]["none"], names["spent"]["cholesky"]) / 2


def test_the_guide_to_a_regularization_that_is_not_sparse():
    names = run_example("docs/guides.md")
    blur, stiffness = names["blur"], names["K"].toarray()
    hessian = 1e5 * blur.T @ blur + stiffness @ np.linalg.solve(names["M"].toarray(), stiffness)
    expected = np.linalg.solve(hessian, -names["gradient"].array)
    assert np.linalg.norm(names["step"].array - expected) < 1e-3 * np.linalg.norm(expected)


@pytest.mark.slow
def test_the_walk_to_error_bars():
    assert "petsc4py" not in "".join(examples("docs/uncertainty.md"))
    names = run_example("docs/uncertainty.md")
    blur = np.array([names["blur"](each) for each in np.eye(1024)])
    hessian = blur @ (names["seen"][:, None] * blur) / 0.05**2 + names["R"]
    assert np.allclose(hessian @ names["post"].mean, blur @ (names["seen"] * names["data"]) / 0.05**2, atol=1e-3)
    assert np.allclose(names["deviation"] ** 2, np.diag(np.linalg.inv(hessian)), rtol=0.05, atol=0)
    assert names["chains"].accepted.mean() > 0.9
    exec(examples("docs/uncertainty.md")[1], names)
    misfit, load = hessian - names["R"], hessian @ names["post"].mean
    assert np.allclose(names["resolution"], np.diag(np.linalg.solve(hessian, misfit)), rtol=0, atol=0.01)
    for weight in (1 / 8, 8):  # the closed form for a linear model
        prior = weight * names["R"].toarray()
        squares = np.square(names["seen"] * names["data"] / 0.05).sum() - load @ np.linalg.solve(misfit + prior, load)
        logdets = np.linalg.slogdet(misfit + prior)[1] - np.linalg.slogdet(prior)[1]
        assert names["evidence"][weight] == pytest.approx(-(squares + logdets) / 2, abs=0.5)


def test_the_page_on_newtons_method():
    names = run_example("docs/newton.md")
    blur, data, penalty = names["blur"], names["data"], names["R"].toarray()
    root = np.linalg.cholesky(penalty).T
    best = least_squares(
        lambda m: np.r_[blur @ np.exp(m) - data, root @ m],
        np.zeros(500),
        lambda m: np.vstack([blur * np.exp(m), root]),
        gtol=1e-12,
    )
    assert best.success
    assert np.allclose(names["m"], best.x, atol=1e-4)


def test_the_page_on_the_optimizer():
    names = run_example("docs/optimizer.md")
    objective, result, weighed = names["objective"], names["result"], names["weighed"]
    assert result.success
    assert names["tao"].getConvergedReason() > 0
    first = np.linalg.norm(objective(0 * result.x)[1])
    for m in (result.x, names["m"].array):
        gradient = objective(m)[1]
        assert m.min() == 0
        assert np.linalg.norm(np.where(m > 0, gradient, np.minimum(gradient, 0))) < 1e-7 * first
    assert weighed.success
    assert np.linalg.norm(names["blur"] @ weighed.x - names["data"]) == pytest.approx(0.01 * 400**0.5, rel=0.005)
    gradient = objective(weighed.x)[1] + (weighed.weight - 1) * names["penalty"].value_and_gradient(weighed.x)[1]
    assert np.linalg.norm(gradient) < 1e-7 * first


def test_the_readme_example():
    names = run_example("README.md")
    assert names["H"].report.converged
    assert abs(names["A"] @ names["x"] + names["x"] - 1).max() < 0.01
