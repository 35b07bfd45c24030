"""The tests that are marked `mpi`, on several ranks."""

from pathlib import Path

import pytest

from support import run_python

# More ranks than cores crawl, so the larger counts take the tests with few collectives.
FEW_COLLECTIVES = "test_tree or test_product or matches_dense_algebra or on_any_number_of_ranks"
FEW_COLLECTIVES += " or (exact_operations and 11)"


@pytest.mark.parametrize(("ranks", "selection"), [(2, ""), (3, FEW_COLLECTIVES), (5, "test_product and strong")])
def test_on_several_ranks(ranks, selection):
    # With -m mpi4py, a failure on one rank ends the others.
    pytest_run = ["-m", "mpi4py", "-m", "pytest", "-xq", "-p", "no:cacheprovider", "-m", "mpi", "-k", selection]
    status, output = run_python(*pytest_run, Path(__file__).parent, ranks=ranks, timeout=300)
    assert status == 0, output
    assert output.count(" passed") == ranks
