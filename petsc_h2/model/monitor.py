"""How a policy reports what it does."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass


@dataclass
class Monitor:
    """Two callbacks, for the decisions and for the times."""

    say: Callable[[str], None] = lambda line: None  # takes a line for each decision
    timed: Callable[[str], AbstractContextManager[object]] = nullcontext  # times a named piece of work
