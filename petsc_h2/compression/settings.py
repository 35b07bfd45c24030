"""The settings of a build. Keyword arguments, PETSc options and their help all come from here."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any


def _setting(default: Any, kind: type, meaning: str, expected: str, accepts: Callable[[Any], bool]) -> Any:
    """A dataclass field with its type, its line of help, a test of its values, and that test in words."""
    return field(default=default, metadata={"kind": kind, "meaning": meaning, "expected": expected, "accepts": accepts})


def integer(default: int | None, meaning: str, least: int) -> Any:
    """A setting that is an integer of at least `least`. With the default None, it may be left out."""

    def accepts(value: Any) -> bool:
        if value is None:
            return default is None
        return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least

    return _setting(default, int, meaning, f"an integer of at least {least}", accepts)


def number(default: float | None, meaning: str, above: float = 0, below: float = 1) -> Any:
    """A setting in an open interval. With the default None, it may be left out."""

    def accepts(value: Any) -> bool:
        return value is default or (isinstance(value, Real) and above < float(value) < below)

    return _setting(default, float, meaning, f"a number between {above:g} and {below:g}", accepts)


def choice(default: str, meaning: str, *others: str) -> Any:
    """A setting that is one of several words."""
    words = (default, *others)
    return _setting(default, str, meaning, "one of: " + ", ".join(words), lambda value: value in words)


def path(meaning: str) -> Any:
    """A setting that names a file, and may be left out."""

    def accepts(value: Any) -> bool:
        return value is None or (isinstance(value, str | os.PathLike) and os.fspath(value) != "")

    return _setting(None, str, meaning, "the path of a file", accepts)


def flag(meaning: str) -> Any:
    """A setting that is off unless it is turned on."""
    return _setting(False, bool, meaning, "true or false", lambda value: value in (0, 1))


def same_as(kind: type, name: str, meaning: str | None = None) -> Any:
    """A setting like that of another class of settings, with its own line of help if that is given."""
    (other,) = (each for each in fields(kind) if each.name == name)
    return field(default=other.default, metadata={**other.metadata, "meaning": meaning or other.metadata["meaning"]})


@dataclass(frozen=True)
class Checked:
    """Settings that refuse a bad value when they are made."""

    def __post_init__(self) -> None:
        for setting in fields(self):
            value = getattr(self, setting.name)
            if not setting.metadata["accepts"](value):
                raise ValueError(f"{setting.name} is {value!r}, but must be {setting.metadata['expected']}")


@dataclass(frozen=True)
class Settings(Checked):
    """The settings of a construction from products. `compress` documents each of them."""

    rtol: float = number(1e-4, "Relative 2-norm error to compress to")
    max_products: int = integer(4096, "Most products that one build may spend", 1)
    seed: int = integer(0, "Seed of the random sketch", 0)
    method: str = choice("auto", "How to build the matrix", "sketch", "peeling", "lowrank", "hybrid")
    leafsize: int = integer(64, "Most points in a leaf of the tree", 2)
    eta: float | None = number(
        None, "Store on the strong partition of this admissibility, and not the weak one", below=100
    )
    monitor: bool = flag("Print the progress of each build")
    device: str = choice("cpu", "Where the matrix lives and is worked on", "gpu")
    admissibility: str = choice("auto", "The partition that a sketch is fitted on", "weak", "strong")
    checkpoint: str | None = path("Compress to a tolerance, keep the samples in this file, and go on from those there")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.checkpoint is not None and self.method == "peeling":
            raise ValueError("a checkpoint keeps a sketch, and peeling makes none; choose another method")
