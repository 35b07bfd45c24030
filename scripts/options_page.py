"""Writes docs/options.md from the settings in the code."""

from __future__ import annotations

from dataclasses import Field, fields
from pathlib import Path
from typing import Any

from petsc_h2.compression.settings import Settings
from petsc_h2.petsc.tao import TaoSettings
from petsc_h2.precondition.settings import PCSettings

PAGE = Path(__file__).parents[1] / "docs" / "options.md"


def _table(prefix: str, settings: tuple[Field[Any], ...]) -> str:
    lines = ["| Option | Default | Meaning | Takes |", "|---|---|---|---|"]
    for setting in sorted(settings, key=lambda each: each.name):
        default = "none" if setting.default is None else "off" if setting.default is False else f"`{setting.default}`"
        meaning, expected = setting.metadata["meaning"], setting.metadata["expected"]
        lines.append(f"| `-{prefix}_h2_{setting.name}` | {default} | {meaning} | {expected} |")
    return "\n".join(lines)


def page() -> str:
    return f"""# Options

`scripts/options_page.py` writes this page from the code. Options follow their object's prefix, as in
`-tao_nls_pc_h2_rtol`, and `-help` lists them. [The optimizer](optimizer.md) and [the PC and the Mat](petsc.md) have
pages that say how they work together.

## The optimizer

{_table("tao", fields(TaoSettings))}

## The PC

These are also the options of [`HessianSolver`](reference.md#hessiansolver) and of [`minimize`](reference.md#minimize).

{_table("pc", fields(PCSettings))}

## The Mat

These are also the keyword arguments of [`compress`](reference.md#compress).

{_table("mat", fields(Settings))}
"""


if __name__ == "__main__":
    PAGE.write_text(page())
