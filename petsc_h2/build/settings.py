"""The settings of a build. Keyword arguments, PETSc options and their help all come from here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any


def _setting(default: Any, meaning: str, expected: str, accepts: Callable[[Any], bool]) -> Any:
    return field(default=default, metadata={"meaning": meaning, "expected": expected, "accepts": accepts})


def _integer(default: int, meaning: str, least: int) -> Any:
    def accepts(value: Any) -> bool:
        return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least

    return _setting(default, meaning, f"an integer of at least {least}", accepts)


def choice(default: str, meaning: str, *others: str) -> Any:
    """A setting that is one of a few words."""
    words = (default, *others)
    return _setting(default, meaning, "one of: " + ", ".join(words), lambda value: value in words)


def budget(default: int) -> Any:
    return _integer(default, "Most products that one build may spend", 1)


@dataclass(frozen=True)
class Settings:
    rtol: float = _setting(
        1e-4,
        "Relative 2-norm error to compress to",
        "a number between 0 and 1, such as 1e-4",
        lambda value: isinstance(value, Real) and 0 < float(value) < 1,
    )
    max_products: int = budget(4096)
    seed: int = _integer(0, "Seed of the random sketch", 0)
    method: str = choice("auto", "How to build the matrix", "sketch")
    leafsize: int = _integer(64, "Most points in a leaf of the tree", 2)
    monitor: bool = _setting(False, "Print the progress of each build", "true or false", lambda value: value in (0, 1))

    def __post_init__(self) -> None:
        for setting in fields(self):
            value = getattr(self, setting.name)
            if not setting.metadata["accepts"](value):
                raise ValueError(f"{setting.name} is {value!r}, but must be {setting.metadata['expected']}")
