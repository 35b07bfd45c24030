import ast
import re
from dataclasses import fields
from pathlib import Path

import numpy as np

import petsc_h2
from petsc_h2.petsc.options import PCSettings

ROOT = Path(__file__).parent.parent
LAYERS = ["backend", "tree", "matrix", "build", "invert", "api", "bayes", "petsc"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_layers_import_only_from_above():
    assert {path.parent.name for path in ROOT.glob("petsc_h2/*/__init__.py")} == set(LAYERS)
    for place, layer in enumerate(LAYERS):
        for path in (ROOT / "petsc_h2" / layer).glob("*.py"):
            for name in imports(path):
                package, *inside = name.split(".")
                assert package != "petsc_h2" or inside[0] in LAYERS[: place + 1], (path, name)
                assert package != "petsc4py" or place >= LAYERS.index("api"), (path, name)


def test_applications_use_the_public_api_alone():
    for path in ROOT.glob("apps/**/*.py"):
        used = re.findall(r"\bpetsc_h2\.(\w+)", path.read_text())
        assert set(used) <= set(petsc_h2.__all__), path


def test_every_option_is_documented():
    page = (ROOT / "docs" / "petsc.md").read_text()
    for setting in fields(PCSettings):
        assert f"| `{setting.name}`" in page


def run_example(page):
    (example,) = (
        code for code in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S) if "import" in code
    )
    exec(example, names := {})
    return names


def test_the_guide_to_a_regularization_that_is_not_sparse():
    names = run_example("docs/guides.md")
    blur, stiffness = names["blur"], names["K"].toarray()
    hessian = 1e5 * blur.T @ blur + stiffness @ np.linalg.solve(names["M"].toarray(), stiffness)
    expected = np.linalg.solve(hessian, -names["gradient"].array)
    assert np.linalg.norm(names["step"].array - expected) < 1e-3 * np.linalg.norm(expected)


def test_the_walk_to_error_bars():
    names = run_example("docs/uncertainty.md")
    blur = np.array([names["blur"](each) for each in np.eye(1024)])
    hessian = blur @ (names["seen"][:, None] * blur) / 0.05**2 + names["R"]
    assert np.allclose(names["deviation"] ** 2, np.diag(np.linalg.inv(hessian)), rtol=0.05, atol=0)
    assert names["chains"].accepted.mean() > 0.9


def test_the_readme_example():
    names = run_example("README.md")
    assert names["H"].report.converged
    assert abs(names["A"] @ names["x"] + names["x"] - 1).max() < 0.01
