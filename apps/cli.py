"""The ``petsc-h2`` command."""

from __future__ import annotations

import argparse
import importlib
import os
import sys
import traceback
from pathlib import Path

APPLICATIONS = ("advection", "minimal_surface")
_BAD_OPTION_CODES = (62, 63, 86)  # PETSc's for a wrong value, one out of range, and an unknown type


def main() -> int:
    # Ranks that each start a thread for every core get in each other's way. NumPy reads this when it loads.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    words = sys.argv[1:]
    name = words.pop(0) if words and not words[0].startswith("-") else APPLICATIONS[0]
    try:
        import petsc4py
    except ImportError:
        sys.exit("petsc-h2: petsc4py is not installed; install it for your PETSc, or use scripts/run in a checkout")

    application = importlib.import_module(f".{name if name in APPLICATIONS else APPLICATIONS[0]}", __package__)
    parser = _parser(name, application.__doc__)
    application.add_arguments(parser)
    petsc4py.init(sys.argv[:1] + _petsc_words(words))
    from petsc4py import PETSc

    world = PETSc.COMM_WORLD
    try:
        if name not in APPLICATIONS:
            raise ValueError(f"there is no application {name!r}; choose from: {', '.join(APPLICATIONS)}")
        arguments, others = parser.parse_known_args([word for word in words if word != "-help"])
        if arguments.help:
            PETSc.Sys.Print(parser.format_help(), end="")
            return 0
        if unknown := [word for word in others if word.startswith("--")]:
            raise ValueError(f"there is no option {unknown[0]}; see --help")
        writable = arguments.output is None or os.access(arguments.output.parent, os.W_OK)
        if not world.tompi4py().bcast(writable):
            raise ValueError(f"cannot write to {arguments.output.parent}; give --output a folder that exists")
        return application.run(arguments, arguments.output or Path(f"{name}.png"))
    except Exception as error:
        cause = error.__cause__ if isinstance(error, PETSc.Error) else error  # PETSc wraps those of a Python PC
        if isinstance(error, PETSc.Error) and error.ierr in _BAD_OPTION_CODES:
            cause = ValueError(f"PETSc refused an option:\n{error}")
        if isinstance(cause, ValueError | argparse.ArgumentError):  # these are the same on every rank
            if world.rank == 0:
                print(f"petsc-h2: {cause}", file=sys.stderr)
            return 2
        if world.size == 1:
            raise
        traceback.print_exc()
        return world.tompi4py().Abort(1)


def _petsc_words(words: list[str]) -> list[str]:
    """All but our own options, which start with two dashes, and their values."""
    kept, ours = [], False
    for word in words:
        if word.startswith("-") and not word[1:2].isdigit():
            ours = word.startswith("--")
        if not ours:
            kept.append(word)
    return kept


def _picture_path(text: str) -> Path:
    if Path(text).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise argparse.ArgumentTypeError(f"{text!r} must end in .png, .pdf or .svg")
    return Path(text)


def _parser(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=f"petsc-h2 {name}",
        description=description,
        epilog="Options with one dash go to PETSc, such as -tao_monitor or -tao_nls_pc_h2_rtol 1e-3. "
        f"Applications: {', '.join(APPLICATIONS)}.",
        add_help=False,
        allow_abbrev=False,
        exit_on_error=False,
    )
    parser.add_argument("--help", action="store_true", help="show this help")
    parser.add_argument("--output", type=_picture_path, metavar="FILE", help=f"the picture ({name}.png)")
    return parser
