import sys

import pytest
from hypothesis import settings

import strict_arrays
from petsc_h2.backend.devices import backend_named

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def options():
    """PETSc's options database, left as it was found."""
    from petsc4py import PETSc

    database = PETSc.Options()
    before = set(database.getAll())
    yield database
    for name in set(database.getAll()) - before:
        database.delValue(name)


@pytest.fixture
def counts(monkeypatch):
    """Puts the stand-in in the place of CuPy, even beside a device, and gives its counters."""
    for name, module in strict_arrays.MODULES.items():
        monkeypatch.setitem(sys.modules, name, module)
    strict_arrays.counts.reset()
    return strict_arrays.counts


@pytest.fixture
def gpu(request):
    """The GPU backend: on CuPy if there is a device, and else on the stand-in."""
    try:
        return backend_named("gpu")
    except RuntimeError:
        request.getfixturevalue("counts")
        return backend_named("gpu")
