"""Sums over short runs of an array, where numpy's cost per call outweighs the arithmetic.

kernels.pyx has the same functions as C loops, and the tests hold the two equal. An array must be of
float64 and contiguous, and is indexed as if it were flat. Call them as `kernels.dot`, so that they link.
"""

import numpy as np

from edge.dsp.types import Floats, Indices, Phasors


def get(values: Floats, at: int) -> float:
    return values.item(at)


def put(values: Floats, at: int, value: float) -> None:
    values.flat[at] = value


def dot(first: Floats, first_at: int, second: Floats, second_at: int, length: int) -> float:
    return float(
        first.ravel()[first_at : first_at + length].dot(second.ravel()[second_at : second_at + length])
    )


def product(matrix: Floats, values: Floats, at: int) -> list[float]:
    """The matrix times the values from `at` on."""
    products: list[float] = matrix.dot(values.ravel()[at : at + matrix.shape[1]]).tolist()
    return products


def scale(values: Floats, source: int, target: int, length: int, gain: float, offset: float) -> None:
    """Copy a run to the same place or an earlier one, times `gain` and plus `offset`."""
    flat = values.ravel()
    flat[target : target + length] = flat[source : source + length] * gain + offset


def advance(before: Floats, after: Floats, first: Floats, second: Floats, stays: float) -> None:
    """Move a chain of states on by one, times two rows of weights.

    The last state keeps the share `stays` of its own. Nothing moves into the first state, and the weights
    begin at the second.
    """
    after[1:] = before[:-1]
    after[-1] += stays * before[-1]
    after[1:] *= first * second


def layer(
    weights: Floats, biases: Floats, taps: Indices, values: Floats, at: int, to: int, least: float
) -> None:
    """A layer of a neural network. Its inputs lie at `taps` and its outputs at `to`, both from `at` on.

    Outputs under `least` are raised to it, so zero makes it a rectifier.
    """
    flat = values.ravel()
    flat[at + to : at + to + len(biases)] = np.maximum(flat[at + taps].dot(weights) + biases, least)


def waves(turn: Floats, length: int) -> Phasors:
    """A unit phasor turning at each frequency, one to a column."""
    steps = np.empty((length, len(turn)), complex)
    steps[0], steps[1:] = 1, np.exp(1j * turn)
    return steps.cumprod(axis=0)


def solve(matrix: Floats, added: float, right: Floats) -> Floats:
    """For a symmetric matrix that is positive definite with `added` on its diagonal."""
    return np.asarray(np.linalg.solve(matrix + added * np.eye(len(matrix)), right), np.float64)
