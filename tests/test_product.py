"""The three sweeps, on random H² matrices that are also written out from the definition."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from petsc_h2.backend.batched import BatchedBackend
from petsc_h2.matrix.product import Product
from random_matrices import random_hierarchy, written_out
from strict_arrays import StrictArrays


def check_both_backends(matrix, columns):
    tree, xp = matrix.partition.tree, StrictArrays()
    x = np.random.default_rng(1).standard_normal((tree.n, columns))
    expected, local = (written_out(matrix) @ x)[tree.positions], x[tree.positions]
    assert np.allclose(Product(matrix)(local), expected, rtol=0, atol=1e-11)
    assert np.allclose(Product(matrix, BatchedBackend(np))(local), expected, rtol=0, atol=1e-11)
    assert np.allclose(xp.asnumpy(Product(matrix, BatchedBackend(xp))(xp.asarray(local))), expected, rtol=0, atol=1e-11)


@given(
    n=st.integers(1, 250),
    dim=st.integers(1, 3),
    leafsize=st.integers(2, 40),
    eta=st.sampled_from([None, 0.6, 1.5]),
    columns=st.sampled_from([1, 1, 3]),
    symmetric=st.booleans(),
)
def test_any_shape(n, dim, leafsize, eta, columns, symmetric):
    check_both_backends(random_hierarchy(n, dim, leafsize, eta, symmetric), columns)


@pytest.mark.mpi
@pytest.mark.parametrize("eta", [None, 1.0], ids=["weak", "strong"])
@pytest.mark.parametrize(("n", "columns", "symmetric"), [(13, 2, True), (401, 1, True), (150, 1, False)])
def test_distributed(eta, n, columns, symmetric):
    check_both_backends(random_hierarchy(n, 2, 8, eta, symmetric), columns)


def test_batched_calls_grow_with_the_levels_and_data_stays_on_the_device():
    calls = []
    for n in (2**11, 2**15):
        xp = StrictArrays()
        product = Product(random_hierarchy(n, 2, 16, None, ranks=(4, 8)), BatchedBackend(xp))
        x = xp.asarray(np.ones((n, 1)))
        xp.transfers = 0
        product(x)
        assert xp.transfers == 0
        calls.append(xp.matmuls)
    assert 0 < calls[1] < 2 * calls[0]  # for 16 times the nodes
