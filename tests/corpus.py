"""Reads the corpus's records through wfdb itself, so that no test's input depends on our own reader."""

from typing import NamedTuple

import numpy as np
import wfdb


class Signals(NamedTuple):
    values: np.ndarray  # a column for each channel
    fs: float
    names: list[str]


def read_signals(path, channel_names=None, **span):
    """Those of `channel_names` that the record has, or else all. `span` is wfdb's `start` and `stop`."""
    header = wfdb.read_header(path)
    present = [signal.name for signal in header.signals]
    names = [name for name in channel_names or present if name in present]
    record = wfdb.read_record(path, layout="uniform", channel_names=names, **span)
    return Signals(record.signals.values, header.fs, names)
