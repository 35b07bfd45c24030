"""The three sweeps, on random H² matrices that are also written out from the definition."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from strict_arrays import StrictArrays

from petsc_h2.backend.batched import BatchedBackend
from petsc_h2.matrix.format import Hierarchy
from petsc_h2.matrix.product import Product
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.partition import Partition
from petsc_h2.tree.team import team_of
from support import WORLD, cloud, mine


def random_hierarchy(n, dim, leafsize, eta, ranks=range(14)):
    tree = ClusterTree(team_of(WORLD), cloud(n, dim)[mine(n)], leafsize)
    partition, rng = Partition(tree, eta), np.random.default_rng(WORLD.rank)
    sizes = [rng.choice(ranks, level.owned) * bool(depth) for depth, level in enumerate(partition.levels[:-1])]
    matrix = Hierarchy.allocate(partition, sizes)
    for blocks in (*matrix.transfers, *matrix.couplings):
        blocks.data[:] = rng.standard_normal(blocks.data.size) / 3
    for leaf, size in enumerate(matrix.diagonal.rows):
        half = rng.standard_normal((size, size))
        matrix.diagonal.put(np.array([leaf]), half + half.T)
    return matrix


def written_out(matrix):
    tree, levels = matrix.partition.tree, matrix.partition.levels

    def everywhere(keys, blocks):
        local = [(key, blocks.take(np.array([i]))[0]) for i, key in enumerate(keys)]
        return dict(item for part in WORLD.allgather(local) for item in part)

    diagonal = everywhere(levels[-1].nodes[: levels[-1].owned], matrix.diagonal)
    result = block_diag(*(diagonal[leaf] for leaf in sorted(diagonal)))
    bases = [np.eye(size) for size in np.diff(tree.node_starts(tree.depth))]
    for depth in reversed(range(tree.depth + 2)):
        level, starts = levels[depth], tree.node_starts(min(depth, tree.depth))
        if depth <= tree.depth:
            below = bases if depth == tree.depth else list(map(block_diag, bases[::2], bases[1::2]))
            transfers = everywhere(level.nodes[: level.owned], matrix.transfers[depth])
            bases = [basis @ transfers[node].T for node, basis in enumerate(below)]
        for (t, s), coupling in everywhere(map(tuple, level.nodes[level.pairs]), matrix.couplings[depth]).items():
            rows, cols = slice(*starts[t : t + 2]), slice(*starts[s : s + 2])
            result[rows, cols] = bases[t] @ coupling @ bases[s].T
            result[cols, rows] = result[rows, cols].T
    return result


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
)
def test_any_shape(n, dim, leafsize, eta, columns):
    check_both_backends(random_hierarchy(n, dim, leafsize, eta), columns)


@pytest.mark.mpi
@pytest.mark.parametrize("eta", [None, 1.0], ids=["weak", "strong"])
@pytest.mark.parametrize(("n", "columns"), [(13, 2), (401, 1)])
def test_distributed(eta, n, columns):
    check_both_backends(random_hierarchy(n, 2, 8, eta), columns)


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
