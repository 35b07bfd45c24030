"""Draws docs/pictures/appraisal.png, by running the examples of docs/uncertainty.md."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"


def main() -> None:
    names: dict[str, Any] = {}
    exec("".join(re.findall(r"```python\n(.*?)```", (DOCS / "uncertainty.md").read_text(), re.DOTALL)), names)
    figure = Figure(figsize=(13.5, 3), layout="constrained")
    *maps, curve = figure.subplots(1, 4)
    titles = {"deviation": "Standard deviation", "resolution": "Resolution", "spread": "A point spread function"}
    for axes, (name, title) in zip(maps, titles.items(), strict=True):
        figure.colorbar(axes.imshow(names[name].reshape(names["side"], -1).T, origin="lower"))
        axes.set(title=title, xticks=[], yticks=[])
    curve.semilogx(list(names["evidence"]), list(names["evidence"].values()), "o-", base=2)
    curve.set(title="Log evidence", xlabel="weight of the prior")
    figure.savefig(DOCS / "pictures" / "appraisal.png", dpi=80)


if __name__ == "__main__":
    main()
