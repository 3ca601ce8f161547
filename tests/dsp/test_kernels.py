"""The kernels in use, which are C where it is compiled, against their Python."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge import compiled
from edge.dsp import kernels
from tests.test_compiled import built  # noqa: F401

pytestmark = pytest.mark.usefixtures("built")  # without a build, both kinds are the same Python
python = SimpleNamespace(**runpy.run_path(str(compiled.PACKAGE / "dsp/kernels.py")))


def results(module, seed, length, at):
    random = np.random.default_rng(seed)
    values, matrix = random.normal(size=(4, 40)), random.normal(size=(3, length))
    square = matrix.T @ matrix
    module.put(values, at, 3.5)
    module.scale(values, at + 2, at, length, 0.3, -1.0)
    module.layer(matrix, matrix[0], np.array([-1, 0, 7]), values, at + 1, 60, 0.0)
    states, moved = random.normal(size=(2, length + 1))
    module.advance(states, moved, matrix[0], matrix[1], 0.9)
    return [
        values,
        moved[1:],
        module.get(values, at + length),
        module.dot(values, at, matrix, length, length),
        module.product(matrix, values, at),
        module.waves(matrix[0], 1 + at),
        module.solve(square, 0.01, matrix.T),
        module.solve(square[::-1, ::-1], 1.0, matrix[0]),
    ]


@given(st.integers(0, 999), st.integers(1, 40), st.integers(0, 50))
def test_both_kinds_give_the_same(seed, length, at):
    for ours, theirs in zip(
        *(results(module, seed, length, at) for module in (kernels, python)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9, strict=True)


@pytest.mark.parametrize(
    "call",
    [
        lambda ten: kernels.put(ten, 10, 1.0),
        lambda ten: kernels.get(ten, -1),
        lambda ten: kernels.dot(ten, 0, ten, 5, 6),
        lambda ten: kernels.dot(ten[::2], 0, ten, 0, 5),
        lambda ten: kernels.dot(ten.astype(np.float32), 0, ten, 0, 10),
        lambda ten: kernels.dot(None, 0, ten, 0, 1),
        lambda ten: kernels.product(ten.reshape(2, 5), ten, 6),
        lambda ten: kernels.scale(ten, 0, 1, 10, 1.0, 0.0),
        lambda ten: kernels.advance(ten, ten.copy(), ten[:9], ten[:8], 1.0),
        lambda ten: kernels.layer(np.ones((1, 2)), ten[:2], np.array([10]), ten, 0, 0, 0.0),
        lambda ten: kernels.layer(np.ones((1, 2)), ten[:2], np.array([0]), ten, 0, 9, 0.0),
        lambda ten: kernels.solve(np.eye(11), 0.0, ten),
    ],
)
def test_no_c_loop_leaves_its_array(call):
    with pytest.raises((IndexError, TypeError)):
        call(np.zeros(10))
