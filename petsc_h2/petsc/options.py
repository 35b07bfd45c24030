"""Settings from the options database, and their ``-help``."""

from __future__ import annotations

from dataclasses import fields
from typing import Any, TypeVar

from petsc_h2.api.checks import agreed, require_supported_petsc, resolve_communicator
from petsc_h2.compression.settings import Checked

S = TypeVar("S", bound=Checked)

_BOOLEANS = {"": True, "1": True, "true": True, "yes": True, "on": True}
_BOOLEANS |= {"0": False, "false": False, "no": False, "off": False}


def from_options(settings: S, owner: Any, family: str) -> S:
    """`settings`, overridden by the ``-<prefix><family>_h2_*`` options of a PETSc object. Collective."""
    from petsc4py import PETSc

    require_supported_petsc()
    communicator = resolve_communicator(owner.getComm())
    options = PETSc.Options()
    values = dict(vars(settings))
    with communicator.agree():
        for setting in fields(settings):
            name = _option_name(owner, family, setting.name)
            if options.hasName(name):
                text = options.getString(name, "")
                values[setting.name] = value = _parsed(text, setting.metadata["kind"])
                if value is None or not setting.metadata["accepts"](value):
                    raise ValueError(f"-{name} is {text!r}, but must be {setting.metadata['expected']}")
    return agreed(communicator, type(settings), **values)


def print_help(settings: Checked, owner: Any, family: str) -> None:
    """List the options, if ``-help`` was given."""
    from petsc4py import PETSc

    if PETSc.Options().hasName("help"):
        lines = [
            f"  -{_option_name(owner, family, setting.name)} <{getattr(settings, setting.name)}>: "
            f"{setting.metadata['meaning']} ({setting.metadata['expected']})"
            for setting in fields(settings)
        ]
        PETSc.Sys.Print("\n".join(["  petsc-h2 options:", *lines]), comm=owner.getComm())


def _option_name(owner: Any, family: str, setting: str) -> str:
    return f"{owner.getOptionsPrefix() or ''}{family}_h2_{setting}"


def _parsed(text: str, kind: type) -> Any:
    if kind is bool:
        return _BOOLEANS.get(text.lower())
    try:
        return kind(text)
    except ValueError:
        return None
