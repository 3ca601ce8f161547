"""Cancellers: each subtracts from the pad what the reference circuit predicts of the scanner's noise."""

from collections.abc import Callable

from edge.dsp.cancel.base import Canceller
from edge.dsp.cancel.kalman import KalmanCanceller
from edge.dsp.cancel.lms import LmsCanceller, NlmsCanceller

CANCELLERS: dict[str, Callable[[float], Canceller]] = {
    "kalman": KalmanCanceller,
    "nlms": NlmsCanceller,
    "lms": LmsCanceller,
}

__all__ = ["CANCELLERS", "Canceller"]
