"""A small causal neural network that finds beats. The ECG and the PPG each have a set of weights for it.

Three dilated convolutions read the last few dozen rows. Every 40 ms their maxima go to a gated recurrent unit
(GRU), which remembers the rhythm and the noise. From both, one head says for each row whether a beat is just
arriving. A second head looks back at a moment that is a third of a second old, and so is much surer.

`training/network.py` has the same network for whole strips, and a test holds the two equal.
"""

from functools import cache
from importlib.resources import files

import numpy as np

from edge.dsp import kernels
from edge.dsp.types import Floats

BIN_S = 0.04
CONVOLUTIONS = ((12, 1), (3, 3), (3, 9))  # the taps of each, and the rows between two taps
BINS_SEEN, BINS_LATE = 16, 9  # hindsight sees so many bins, and judges the one that lies so many back
_REACH = max((taps - 1) * dilation for taps, dilation in CONVOLUTIONS)
_ROWS = 256  # when so many rows of activations are filled, the newest are moved to the front

Weights = dict[str, Floats]


@cache
def weights_of(sensor: str) -> Weights:
    with files(__package__).joinpath("weights", f"{sensor}.npz").open("rb") as file:
        return {name: values.astype(np.float64) for name, values in np.load(file).items()}


class Network:
    """`put` each input of a row, and then `step`."""

    def __init__(self, weights: Weights, row_hz: float) -> None:
        self.odds = 0.0  # the log odds that a beat's fiducial is about now
        self.age_s = 0.0  # how long ago that fiducial was; negative while it is still to come
        self.hindsight: float | None = None  # at the end of a bin: the log odds of a beat BINS_LATE bins ago
        self.bin_rows = round(BIN_S * row_hz)
        self._weights = weights
        # A row of activations holds the inputs, and then each layer's outputs in turn.
        names = ("first", "second", "third", "mix", "hidden", "out")
        widths = [len(weights["first"]) // CONVOLUTIONS[0][0], *(weights[name].shape[1] for name in names)]
        starts, self._width = np.cumsum([0, *widths]).tolist(), sum(widths)
        self.values = np.zeros((_ROWS, self._width))
        self._context = weights["mix_bias"].copy()  # the GRU acts on the head through this bias
        self._layers = []
        for n, name in enumerate(names):
            taps, dilation = CONVOLUTIONS[n] if n < len(CONVOLUTIONS) else (1, 1)
            columns = np.arange(starts[n - 1 if name == "mix" else n], starts[n + 1])
            offsets = (np.arange(1 - taps, 1)[:, None] * dilation * self._width + columns).ravel()
            biases = self._context if name == "mix" else weights[f"{name}_bias"]
            least = -np.inf if name == "out" else 0.0
            self._layers.append((weights[name], biases, offsets.astype(np.int64), starts[n + 1], least))
        self._pooled = slice(starts[3], starts[4])
        self.row, self._filled = _REACH, 0
        self._bins = np.zeros((BINS_SEEN, widths[3]))
        self._states = np.zeros((BINS_LATE + 1, len(weights["recurrent"])))

    def put(self, column: int, value: float) -> None:
        kernels.put(self.values, self.row * self._width + column, value)

    def step(self) -> None:
        at = self.row * self._width
        for weights, biases, taps, to, least in self._layers:
            kernels.layer(weights, biases, taps, self.values, at, to, least)
        self.odds = kernels.get(self.values, at + self._width - 2)
        self.age_s = kernels.get(self.values, at + self._width - 1) * BIN_S
        self.row, self._filled, self.hindsight = self.row + 1, self._filled + 1, None
        if self._filled == self.bin_rows:
            self._filled = 0
            self._end_bin()
        if self.row == _ROWS:
            self.values[:_REACH], self.row = self.values[-_REACH:], _REACH

    def _end_bin(self) -> None:
        weights, bins, states = self._weights, self._bins, self._states
        bins[:-1], states[:-1] = bins[1:], states[1:]
        bins[-1] = self.values[self.row - self.bin_rows : self.row, self._pooled].max(axis=0)
        state, size = states[-1], states.shape[1]
        new, old = bins[-1].dot(weights["gates"]) + weights["gates_bias"], state.dot(weights["recurrent"])
        gates = 0.5 + 0.5 * np.tanh(0.5 * (new[size:] + old[size:]))  # the logistic function
        state += gates[size:] * (np.tanh(new[:size] + gates[:size] * old[:size]) - state)
        self._context[:] = state.dot(weights["context"]) + weights["mix_bias"]
        seen = np.concatenate((bins.ravel(), states[0], state))
        hidden = np.maximum(seen.dot(weights["review"]) + weights["review_bias"], 0.0)
        self.hindsight = hidden.dot(weights["verdict"]).item() + weights["verdict_bias"].item()
