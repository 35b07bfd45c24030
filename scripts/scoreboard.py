"""Every application with our defaults, with each of their parts left out, and with the methods that they must beat.

Each solve is saved as it ends, and the same command goes on from there.
"""

from __future__ import annotations

import argparse
import importlib
import json
import os
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

os.environ.setdefault("OMP_NUM_THREADS", "1")  # NumPy reads it when it loads

from held_out import HELD_OUT
from petsc4py import PETSc

from petsc_h2.model.tuning import Tuning
from petsc_h2.precondition.learned import LearnedHessian
from petsc_h2_apps.common import rivals
from petsc_h2_apps.common.arguments import positive
from petsc_h2_apps.common.distribute import on_first_rank
from petsc_h2_apps.common.inversion import Method, invert
from petsc_h2_apps.common.newton import choose_h2, compile_kernels

SIZES = {
    "diffusion": "",
    "advection": "",
    "helmholtz": "--omega 12 20 30 --sources 16",
    "maxwell": "--preset medium",
    "minimal_surface": "",
} | dict.fromkeys(HELD_OUT, "")
OPTIMIZER, OURS, LBFGS, TAO_LBFGS, TIGHT = "H2 optimizer", "H2", "L-BFGS on R + μI", "L-BFGS", ", no EW"
_TUNINGS = {
    OPTIMIZER: Tuning(),
    f"{OPTIMIZER}, no H² matrix": Tuning(splines=False),
    OURS: Tuning(),
    f"{OURS}, recycling alone": Tuning(splines=False),
}
_OTHERS = rivals.PRECONDITIONERS
METHODS = [*_TUNINGS, *_OTHERS, LBFGS, TAO_LBFGS, *(name + TIGHT for name in (OURS, *_OTHERS))]
Solves = dict[str, dict[str, Any]]  # by method


class _Stopwatch:
    """Adds up the seconds that a problem spends on its own PDEs."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def timed(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments)
            self.seconds += time.perf_counter() - start
            return result

        return call

    def watching(self, problem: Any) -> Any:
        """The same problem, with its misfit and the making of its later stages timed."""
        misfit = SimpleNamespace(
            data_count=problem.misfit.data_count,
            value_and_gradient=self.timed(problem.misfit.value_and_gradient),
            hessian=lambda m: self.timed(self.timed(problem.misfit.hessian)(m)),
        )
        following = problem.next_stage and (lambda m: self.watching(self.timed(problem.next_stage)(m)))
        return replace(problem, misfit=misfit, next_stage=following)


def solve(problem: Any, method: str, budget: int) -> dict[str, Any]:
    """The figures of one solve. Its "overhead" is the seconds that would remain if products and gradients were free."""
    stopwatch, start = _Stopwatch(), time.perf_counter()
    figures = _solve(stopwatch.watching(problem), method, budget)
    return figures | {"overhead": time.perf_counter() - start - stopwatch.seconds, "model": stopwatch.seconds}


def _solve(problem: Any, method: str, budget: int) -> dict[str, Any]:
    if method == LBFGS:
        return rivals.lbfgs(problem, budget) | {"budget": budget}
    name = method.removesuffix(TIGHT)
    LearnedHessian.tuning = _TUNINGS.get(name, Tuning())
    ours = Method.OPTIMIZER if name.startswith(OPTIMIZER) else choose_h2
    return by_tao(problem, ours if name in _TUNINGS else _OTHERS.get(name, Method.LBFGS), budget, name == method)


def by_tao(problem: Any, method: Any = choose_h2, budget: int = 2000, inexact: bool = True) -> dict[str, Any]:
    PETSc.Options()["tao_ksp_ew"] = inexact
    outcome = invert(problem, method, budget, say=lambda line: None)
    return outcome.figures() | {"unknowns": len(outcome.problem.truth), "budget": budget}


def cost(figures: dict[str, Any]) -> int:
    """A gradient takes about as many PDE solves as a product."""
    return figures["products"] + figures["gradients"]


def stands(saved: dict[str, Any] | None, budget: int) -> bool:
    """Whether a solve with this budget would end as the saved one did."""
    if saved is None or "cost_to_near" not in saved:
        return False
    return saved["budget"] == budget or (saved["converged"] and max(saved["products"], saved["gradients"]) <= budget)


def _best_other(solves: Solves) -> str:
    others = [each for each in solves if not each.startswith(OURS)]
    return min(others, key=lambda each: (not solves[each]["converged"], cost(solves[each])))


def summary(board: dict[str, Solves]) -> str:
    """Products plus gradients, and in brackets those that it took to come within 1% of the final objective."""
    heads = "Unknowns | Our optimizer | With no H² matrix | Newton with our PC | Best other method | Gain"
    lines = [f"| Application | {heads} |", "|---" * 7 + "|"]
    for name, solves in board.items():
        ours, best = solves[OPTIMIZER], _best_other(solves)
        ratio = f"{cost(solves[best]) / cost(ours):.1f}" if ours["converged"] else "none"
        if ours["converged"] and not solves[best]["converged"]:
            ratio = f"over {ratio}"
        cells = " | ".join(_total(solves.get(method)) for method in list(_TUNINGS)[:3])
        lines.append(f"| {name} | {ours['unknowns']:,} | {cells} | {best}: {_total(solves[best])} | {ratio} |")
    return "\n".join(lines)


def overheads(board: dict[str, Solves]) -> str:
    """The seconds that would remain if products and gradients were free, beside those that one of them takes."""
    heads = "Our optimizer, s | Newton with our PC, s | A gradient here, ms | The optimizer's break-even, ms"
    lines = [f"| Application | {heads} |", "|---" * 5 + "|"]
    for name, solves in board.items():
        if all(method in solves for method in (OPTIMIZER, OURS)):
            own = " | ".join(f"{solves[method]['overhead']:.1f}" for method in (OPTIMIZER, OURS))
            ours, other = solves[OPTIMIZER], solves[_best_other(solves)]
            saved, even = cost(other) - cost(ours), ""
            if saved > cost(other) / 5:  # rounding alone moves a smaller saving
                even = f"{1e3 * max(ours['overhead'] - other['overhead'], 0) / saved:.0f}"
            lines.append(f"| {name} | {own} | {1e3 * ours['model'] / cost(ours):.1f} | {even} |")
    return "\n".join(lines)


def _total(figures: dict[str, Any] | None) -> str:
    if figures is None or not figures["converged"]:
        return "" if figures is None else f"{cost(figures):,} †"
    return f"{cost(figures):,} ({figures['cost_to_near']:,})"


def details(board: dict[str, Solves], methods: list[str]) -> str:
    lines = [f"| | {' | '.join(board)} |", "|---" * (len(board) + 1) + "|"]
    lines += [f"| {each} | {' | '.join(_cell(solves[each]) for solves in board.values())} |" for each in methods]
    return "\n".join(lines)


def _cell(figures: dict[str, Any]) -> str:
    text = f"{figures['products']:,} + {figures['gradients']:,}, {figures['seconds']:.0f} s"
    return text if figures["converged"] else f"{text} †"


def problem_named(name: str, words: str) -> Any:
    if name in HELD_OUT:
        return HELD_OUT[name](words == "--small")
    application, parser = importlib.import_module(f"petsc_h2_apps.{name}"), argparse.ArgumentParser()
    application.add_arguments(parser)
    return application.make_problem(parser.parse_args(words.split()))


def _read(path: Path) -> dict[str, Solves]:
    try:
        saved = json.loads(path.read_text()) if path.exists() else {}
        if not all("budget" in figures for solves in saved.values() for figures in solves.values()):
            raise ValueError("it has other keys")
    except (ValueError, AttributeError, TypeError) as error:
        raise ValueError(f"{path} is no scoreboard ({error}); give --output another file") from None
    _write(path, saved)  # fails now, and not after the first solve
    return saved


def _write(path: Path, saved: dict[str, Solves]) -> None:
    draft = path.with_name(f"{path.name}.part")
    draft.write_text(json.dumps(saved, indent=1) + "\n")
    draft.replace(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("applications", nargs="*", metavar="APPLICATION", help=f"of {', '.join(SIZES)} (all)")
    add("--small", action="store_true", help="the quick presets")
    add("--budget", type=positive(int), default=2000, help="products, or gradients of L-BFGS, in a solve (%(default)s)")
    add("--output", type=Path, default=Path("scoreboard.json"), metavar="FILE", help="of the solves (%(default)s)")
    add("--again", action="store_true", help="repeat our own solves, as after a change of the library")
    add("--methods", nargs="+", choices=METHODS, default=METHODS, metavar="NAME", help="rows of the table (all)")
    arguments, say, board = parser.parse_args(), PETSc.Sys.Print, {}
    if unknown := set(arguments.applications) - set(SIZES):
        raise ValueError(f"there is no application {unknown.pop()!r}; choose from: {', '.join(SIZES)}")
    saved = on_first_rank(lambda: _read(arguments.output))
    compile_kernels()
    for name in arguments.applications or SIZES:
        words, problem = "--small" if arguments.small else SIZES[name], None
        board[name] = solves = saved.setdefault(f"{name} {words}".strip(), {})
        for method in arguments.methods:
            if not stands(solves.get(method), arguments.budget) or (arguments.again and method.startswith(OURS)):
                problem = problem or problem_named(name, words)
                solves[method] = solve(problem, method, arguments.budget)
                on_first_rank(lambda: _write(arguments.output, saved))
                say(f"{name}, {method}: {_cell(solves[method])}")
    if OPTIMIZER in arguments.methods and not all(method.startswith(OURS) for method in arguments.methods):
        say(f"\n{summary(board)}\n\n{overheads(board)}")
    say(f"\n{details(board, arguments.methods)}\n")
    say("Cells are Hessian products + gradients, and seconds. EW is -tao_ksp_ew. Brackets give the cost to 1%.")
    say(f"† did not converge: it stalled, or reached the budget of {arguments.budget:,}.")


if __name__ == "__main__":
    try:
        main()
    except ValueError as error:
        sys.exit(f"scoreboard: {error}" if PETSc.COMM_WORLD.rank == 0 else 1)
