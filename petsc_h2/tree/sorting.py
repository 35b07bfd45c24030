"""A distributed sort."""

from __future__ import annotations

import numpy as np

from petsc_h2.tree.exchange import owners_of
from petsc_h2.tree.team import Team


def sort_locally(records: np.ndarray) -> np.ndarray:
    """The rows of `records`, in lexicographic order."""
    return records[np.lexsort(records.T[::-1])]


def sort_globally(team: Team, records: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Sort the distinct rows of all ranks, and return rows ``bounds[rank] : bounds[rank + 1]`` of the result.

    This is sorting by regular sampling: no rank holds much more than twice its share on the way.
    """
    records = sort_locally(records)
    picks = (np.arange(team.size) * len(records)) // team.size
    samples = sort_locally(np.concatenate(team.gather(records[picks] if len(records) else records)))
    splitters = samples[(np.arange(1, team.size) * len(samples)) // team.size]

    # A record goes to the rank that counts the splitters before it.
    is_splitter = np.lexsort(np.concatenate([splitters, records]).T[::-1]) < len(splitters)
    (records,) = team.route(np.cumsum(is_splitter)[~is_splitter], records)
    records = sort_locally(records)

    positions = team.bounds(len(records))[team.rank] + np.arange(len(records))
    (records,) = team.route(owners_of(bounds, positions), records)
    return records
