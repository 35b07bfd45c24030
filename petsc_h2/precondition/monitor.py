"""How a policy reports what it does."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass


@dataclass
class Monitor:
    say: Callable[[str], None] = lambda line: None  # a decision
    timed: Callable[[str], AbstractContextManager[object]] = nullcontext  # a named piece of work
