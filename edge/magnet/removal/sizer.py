"""Fits the learned wave's size and length to a beat, by features that no smooth ST shift can mimic."""

import numpy as np
from numpy.typing import NDArray

from edge.dsp.types import Floats
from edge.magnet.removal.traces import ratio

ST_KNOTS_S = (*np.arange(8) * 0.05, 0.45)  # after R; no shape drawn through them moves the fit
STRETCHES = 1.02 ** np.arange(-18, 13)  # ejection shortens as the heart speeds up
STRETCH_FROM_S = 0.06  # after R, when it begins
STRETCH_MEMORY = 0.8  # from beat to beat
WORST_MISFIT = 2.0  # against a beat's best: no one beat decides the length
WILD = 4.0  # times the usual miss: such rows hold something else, such as an ectopic beat
MOST_GAIN = 4.0


class Sizer:
    def __init__(self, time_s: Floats) -> None:
        """`time_s` is that of the wave's rows after R."""
        self._time_s = time_s
        bumps = [np.interp(time_s, ST_KNOTS_S, knot) for knot in np.eye(len(ST_KNOTS_S))[1:-1]]
        self._st_shapes = np.column_stack([np.ones_like(time_s), time_s, *bumps])

    def adopt(self, template: Floats) -> None:
        time_s = self._time_s
        places = np.minimum(time_s, STRETCH_FROM_S) + np.outer(
            1 / STRETCHES, np.maximum(time_s - STRETCH_FROM_S, 0)
        )
        self._shapes = np.stack([np.interp(places, time_s, lead) for lead in template.T], axis=-1)
        self._misfits = np.where(STRETCHES == 1, 1.0, WORST_MISFIT)

    def fit(self, rows: Floats, usable: NDArray[np.bool_], recent_gain: float) -> tuple[Floats, float]:
        """The wave at the length that suits the last few beats, and its size in these rows."""
        rows, shapes = rows[:, usable], self._shapes[:, : len(rows), usable]
        miss = rows - recent_gain * shapes[self._misfits.argmin()]
        power = ((miss - np.median(miss, axis=0)) ** 2).sum(axis=1, keepdims=True)
        weights = 1 / (1 + ratio(power, WILD**2 * np.median(power)))
        free = np.linalg.qr(weights * self._st_shapes[: len(rows)])[0]
        rows, shapes = (x - free @ (free.T @ x) for x in (weights * rows, weights * shapes))
        cross = (shapes * rows).sum(axis=(1, 2))
        gains = np.clip(ratio(cross, (shapes**2).sum(axis=(1, 2))), 0, MOST_GAIN)
        misfits = ((rows - gains[:, None, None] * shapes) ** 2).sum(axis=(1, 2))
        shares = np.minimum(ratio(misfits, misfits.min()), WORST_MISFIT)
        self._misfits += (1 - STRETCH_MEMORY) * (shares - self._misfits)
        best = self._misfits.argmin()
        return self._shapes[best], float(gains[best])
