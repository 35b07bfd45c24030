"""Writes docs/reference.md from the docstrings of the public names."""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import petsc_h2
from petsc_h2.api.factor import FactorReport
from petsc_h2.api.solver import SolveReport
from petsc_h2.bayes.chains import Chains
from petsc_h2.bayes.laplace import LaplaceReport
from petsc_h2.compression.report import Report

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
SECTIONS = {
    "The optimizer": ["Tao", "minimize", "Quadratic", "TotalVariation"],
    "Making a matrix": ["compress", "from_kernel", "from_sparse", "load"],
    "Matrices and their inverses": ["H2Matrix", "Report", "Factor", "FactorReport", "inverse", "sqrt", "inv_sqrt"],
    "Newton's method without PETSc": ["HessianSolver", "SolveReport"],
    "PETSc": ["PC", "Mat", "create_mat", "get_matrix", "set_coordinates", "attach"],
    "Uncertainty": ["posterior", "Laplace", "LaplaceReport", "Matern", "mcmc", "Chains"],
}
# Users get objects of these classes, but never make them.
_RETURNED = {kind.__name__: kind for kind in (Report, FactorReport, SolveReport, LaplaceReport, Chains)}
_CALLED_BY_PETSC = ("PC", "Mat", "Tao")
_TABLES = {"Args": "Argument", "Attributes": "Attribute", "Raises": "Error", "Warns": "Warning"}
_OPERATORS = {"__matmul__": "H @ x", "__add__": "H + term", "__sub__": "H - term", "__mul__": "a * H"}


def _call(name: str, function: Any) -> str:
    """The signature without its annotations, which say little for arrays and PETSc objects."""
    signature = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values() if each.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def _markdown(docstring: str) -> str:
    """A docstring in Google's style, with its lists as tables and its example as a block."""
    parts = []
    for part in re.split(r"\n\n(?=\S)", docstring):
        heading, _, body = part.partition(":\n")
        body = textwrap.dedent(body)
        if heading == "Example":
            parts.append(f"```pycon\n{body}\n```")
        elif heading in _TABLES:
            title = _TABLES[heading]
            items = (" ".join(item.split()).replace("|", r"\|").split(": ", 1) for item in re.split(r"\n(?=\S)", body))
            parts.append("\n".join([f"| {title} | Meaning |", "|---|---|", *(f"| `{a}` | {b} |" for a, b in items)]))
        else:
            parts.append(f"**Returns:** {body}" if heading == "Returns" else part)
    return "\n\n".join(parts).replace("```", "\0").replace("``", "`").replace("\0", "```")


def _entry(name: str) -> Iterator[str]:
    """The paragraphs about one name, and about its methods if it is a class."""
    thing = _RETURNED.get(name) or getattr(petsc_h2, name)
    yield f"### `{name}`"
    if inspect.isfunction(thing) or f"petsc_h2.{name}(" in (thing.__doc__ or ""):
        yield "```\n" + textwrap.fill(_call(f"petsc_h2.{name}", thing), 116, subsequent_indent="    ") + "\n```"
    yield _markdown(inspect.getdoc(thing) or "")
    if inspect.isclass(thing) and name not in _CALLED_BY_PETSC:
        for method in vars(thing):
            member = getattr(thing, method)
            described = inspect.isroutine(member) or isinstance(member, property)
            if described and (method in _OPERATORS or not method.startswith("_")):
                title = _call(f"{name}.{method}", member) if callable(member) else f"{name}.{method}"
                yield f"#### `{_OPERATORS.get(method, title)}`"
                yield _markdown(inspect.getdoc(member) or "")


def page() -> str:
    paragraphs = [
        "# Reference",
        "`scripts/reference_page.py` writes this page from the docstrings, whose examples run as tests.\n"
        "A call that is *collective* must be made on all ranks. [The optimizer](optimizer.md),\n"
        "[compressing and factoring](api.md), [the PC and the Mat](petsc.md) and [uncertainty](uncertainty.md)\n"
        "explain how these names work together.",
    ]
    for title, names in SECTIONS.items():
        paragraphs += [f"## {title}", *(paragraph for name in names for paragraph in _entry(name))]
    return "\n\n".join(paragraphs) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
