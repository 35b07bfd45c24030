"""The ``petsc-h2`` command."""

from __future__ import annotations

import argparse
import importlib
import os
import sys
import tempfile
import traceback
from contextlib import nullcontext
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

APPLICATIONS = ("advection", "diffusion", "helmholtz", "maxwell", "minimal_surface")
_BAD_OPTION_CODES = (62, 63, 86)  # PETSc's for a wrong value, one out of range, and an unknown type


def main() -> int:
    """Run the application that the command line names, and return the exit status.

    The status is 0 on success, 1 if a solve did not converge, and 2 for a bad option or input file.
    """
    # Ranks that each start a thread for every core get in each other's way. NumPy reads this when it loads.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    words = sys.argv[1:]
    name = words.pop(0) if words and not words[0].startswith("-") else APPLICATIONS[0]
    try:
        import petsc4py
    except ImportError:
        sys.exit("petsc-h2: petsc4py is not installed; install it for your PETSc, or use scripts/run in a checkout")

    from .common.options_files import DASHES, with_clean_files  # this loads NumPy

    application = importlib.import_module(f".{name if name in APPLICATIONS else APPLICATIONS[0]}", __package__)
    parser = _parser(name, application.__doc__)
    application.add_arguments(parser)
    with tempfile.TemporaryDirectory() if "-options_file" in " ".join(words).lower() else nullcontext("") as folder:
        petsc_words, fault = with_clean_files(_petsc_words(words), Path(folder))
        try:
            petsc4py.init(sys.argv[:1] + petsc_words)
        except RuntimeError as error:  # the base of PETSc.Error
            print(f"petsc-h2: PETSc could not start ({error}); check its options and their files", file=sys.stderr)
            return 2
        except (ImportError, ValueError) as error:  # as when pip has upgraded NumPy under it
            sys.exit(
                f"petsc-h2: petsc4py does not load ({error}); install the NumPy and PETSc that it was built for. "
                'For NumPy 1, install petsc-h2 again with "numpy<2" in the same pip command'
            )
    from petsc4py import PETSc

    world = PETSc.COMM_WORLD
    try:
        if fault := world.tompi4py().bcast(fault):  # PETSc reads the files on rank 0
            raise ValueError(fault)
        if pasted := [word for word in [name, *words] if word.startswith(tuple(DASHES))]:
            raise ValueError(f"{pasted[0]} starts with a typographic dash; type it again with plain hyphens")
        if name not in APPLICATIONS:
            raise ValueError(f"there is no application {name!r}; choose from: {', '.join(APPLICATIONS)}")
        arguments, others = parser.parse_known_args([word for word in words if word != "-help"])
        if arguments.help:
            PETSc.Sys.Print(parser.format_help(), end="")
            return 0
        if unknown := [word for word in others if word.startswith("--")]:
            raise ValueError(f"there is no option {unknown[0]}; see --help")
        _require_usable_install()
        return _run(name, application, arguments)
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
        print(traceback.format_exc(), file=sys.stderr, flush=True)  # in one piece, or the abort would cut it short
        return world.tompi4py().Abort(1)


def _require_usable_install() -> None:
    from petsc4py import PETSc

    import petsc_h2

    if find_spec("matplotlib") is None:
        raise ValueError("the applications need Matplotlib; run: pip install matplotlib")
    try:  # the library refuses a complex or an old PETSc, on which an application would fail less clearly
        petsc_h2.set_coordinates(PETSc.Mat().createAIJ(1, comm=PETSc.COMM_SELF), [0.0])
    except (TypeError, RuntimeError) as error:
        raise ValueError(str(error)) from None


def _run(name: str, application: ModuleType, arguments: argparse.Namespace) -> int:
    """Run the job that the arguments choose. An inversion has `make_problem` and `study`, and others have `run`."""
    # These start PETSc, so they wait until it has the command line.
    from .common import uncertainty
    from .common.comparison import compare
    from .common.results import Results

    if hasattr(application, "faster_split") and not (arguments.split or arguments.groups or arguments.study):
        arguments.split = application.faster_split(arguments)
    settings = {key: value for key, value in vars(arguments).items() if key not in ("help", "output")}
    jobs = [job for job in ("study", "uncertainty") if settings.get(job)]
    if len(jobs) > 1:
        raise ValueError("--study and --uncertainty are two jobs; choose one")
    if jobs and (settings.get("discrepancy") or settings.get("newton")):
        raise ValueError(f"--discrepancy and --newton have no meaning with --{jobs[0]}; drop them")
    if "uncertainty" not in jobs and (settings.get("prior_length") or settings.get("prior_deviation")):
        raise ValueError("--prior-length and --prior-deviation are those of --uncertainty; add that")
    results = Results.at(arguments.output, "_".join([name, *jobs]), settings)
    if hasattr(application, "run"):
        return application.run(arguments, results)
    if arguments.study:
        return importlib.import_module(".study", application.__name__).run(arguments, results)
    if arguments.uncertainty:
        return uncertainty.run(application.make_problem(arguments), arguments, results)
    return compare(application.make_problem(arguments), arguments, results)


def _petsc_words(words: list[str]) -> list[str]:
    """The words of the command line that go to PETSc: all but the options with two dashes, and their values."""
    kept = []
    ours = False
    for word in words:
        if word.startswith("-") and not word[1:2].isdigit():
            ours = word.startswith("--")
        if not ours:
            kept.append(word)
    return kept


def _parser(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=f"petsc-h2 {name}",
        description=description,
        epilog="Options with one dash go to PETSc, such as -tao_monitor or -tao_h2_state FILE. "
        f"Applications: {', '.join(APPLICATIONS)}.",
        add_help=False,
        allow_abbrev=False,
        exit_on_error=False,
    )
    parser.add_argument("--help", action="store_true", help="show this help")
    parser.add_argument(
        "--output",
        type=Path,
        default=Path(),
        metavar="FOLDER",
        help=f"for {name}.png and {name}.json (the current one); or the picture's path, ending in .png, .pdf or .svg",
    )
    return parser
