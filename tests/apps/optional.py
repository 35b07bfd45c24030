"""PyMFEM is an extra, with wheels for few platforms."""

from importlib.util import find_spec

import pytest

HAS_MFEM = find_spec("mfem") is not None
needs_mfem = pytest.mark.skipif(not HAS_MFEM, reason="needs PyMFEM")


def skip_if_maxwell(name):
    if "maxwell" in name and not HAS_MFEM:
        pytest.skip("needs PyMFEM")
