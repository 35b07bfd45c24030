import numpy as np
import pytest

from optional import HAS_MFEM
from petsc_h2_apps.common.regularizers import h1, total_variation
from petsc_h2_apps.common.spaces import Simplices
from support import cloud


def square(side):
    return Simplices.grid(*[np.linspace(0, 1, side + 1)] * 2)


def hanging_boxes():
    from petsc_h2_apps.maxwell.discretization import Discretization

    box = np.array([[0.25] * 3, [0.75] * 3])
    return Discretization([np.linspace(0, 1, 5)] * 3, box).lagrange_space(box)[0]


def test_the_regularizers_of_a_plane():
    space = square(40)
    plane, mean_square = space.points @ [3.0, 4.0], 3 + 6 + 16 / 3
    assert h1(space, 2.0).value_and_gradient(plane)[0] == pytest.approx(25 + mean_square, rel=1e-3)
    assert total_variation(space, 2.0, 11.0).value_and_gradient(plane)[0] == pytest.approx(12 + mean_square, rel=1e-3)


SPACES = [Simplices.line(np.linspace(0, 1, 9) ** 2), square(6), *([hanging_boxes()] if HAS_MFEM else [])]


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("make", [lambda space: h1(space, 2.0), lambda space: total_variation(space, 2.0, 0.1)])
def test_the_regularizers_against_finite_differences(make, space):
    regularizer, h = make(space), 1e-6
    m, step = cloud(len(space.points)).T
    for _ in range(2):  # at a fixed point the dual settles, and the Newton matrix is the Hessian
        hessian = regularizer.hessian(m)
    (above, pull_above), (below, pull_below) = (regularizer.value_and_gradient(m + t * step) for t in (h, -h))
    assert regularizer.value_and_gradient(m)[1] @ step == pytest.approx((above - below) / (2 * h), rel=1e-6)
    for matrix in (hessian, make(space).hessian(m)):
        assert np.allclose(matrix @ step, (pull_above - pull_below) / (2 * h), atol=1e-6)
    assert np.linalg.eigvalsh(regularizer.hessian(5 * step).toarray())[0] > 0
    assert not hessian.toarray()[space.neighbours.toarray() == 0].any()
