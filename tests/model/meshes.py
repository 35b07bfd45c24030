"""Sets of points, and a tree on them, for the tests of the models."""

import numpy as np
import scipy.sparse as sp

from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.model.fields import fields_of
from petsc_h2.model.known import Known
from petsc_h2.model.splines import Splines
from petsc_h2.parallel.communicator import communicator_of
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.partition import Partition
from support import WORLD, cloud, grid_points, mine, whole


class Mesh:
    """Arrays for all points, in the user's order, go `into` the tree's order and come `back`."""

    def __init__(self, points, sparse=None, leafsize=16):
        self.n = len(points)
        self.tree = ClusterTree.of_points(communicator_of(WORLD), points[mine(self.n)], leafsize)
        self.partition, self.points = Partition(self.tree), self.into(points)
        self.sparse = self.term(sp.eye_array(self.n) if sparse is None else sparse)

    def term(self, matrix):
        return SparseTerm.from_user(self.tree, sp.csr_array(matrix)[mine(self.n)])

    def into(self, rows):
        return self.tree.from_user(np.ascontiguousarray(rows[mine(self.n)]))

    def back(self, rows):
        return whole(self.tree.to_user(rows))

    def splines(self):
        return Splines(self.tree, self.points, fields_of(self.points, self.sparse), 2.0)

    def dense(self, operator):
        return self.back(operator(self.into(np.eye(self.n))))

    def known(self):
        return Known(self.partition, self.points, self.sparse, True)


POINTS = {
    "one point": lambda: np.zeros((1, 2)),
    "all at one point": lambda: np.ones((40, 2)),
    "line": lambda: np.sort(cloud(200)[:, :1], axis=0),
    "grid": lambda: grid_points(17),
    "graded": lambda: cloud(400) ** 4,
    "cube": lambda: np.random.default_rng(0).random((300, 3)),
    "flat in three dimensions": lambda: np.column_stack([cloud(200), np.full(200, 7.0)]),
    "space and time": lambda: cloud(120, 4),
    "twenty dimensions": lambda: cloud(60, 20),
    "circle": lambda: np.column_stack([np.cos(np.arange(200)), np.sin(np.arange(200))]),
    "two fields": lambda: np.repeat(cloud(151), 2, axis=0),
    "far apart": lambda: np.vstack([cloud(100), 1e9 + cloud(100)]),
}
