"""The wave that is chosen must not hang on the moment at which the box was switched on."""

import numpy as np
import pytest
import wfdb

from edge.channels import Stream
from edge.detect.events import Beat
from edge.detect.settings import DetectSettings
from edge.detect.source import Source


@pytest.mark.parametrize("name", ["pad-bed/bed1_open", "pad-scanner/steady_bed0"])
def test_the_delay_is_short_from_any_start(corpus, name):
    channels = ("pad", "pad_ref") if "scanner" in name else ("pad",)
    record = wfdb.rdrecord(str(corpus / name), channel_names=list(channels))
    beats_s = wfdb.rdann(str(corpus / name), "atr").sample / record.fs
    delays_s = []
    for start_s in range(0, 80, 8):
        source = Source(Stream(channels, record.fs, 0.0), DetectSettings(), start_s * record.fs)
        events = source.push(record.p_signal[start_s * record.fs :][: 25 * record.fs])
        pulses_s = np.array([event.ready_s for event in events if isinstance(event, Beat)])
        delays_s.append(np.median(pulses_s - beats_s[np.searchsorted(beats_s, pulses_s) - 1]))
    assert np.median(delays_s) < 0.3
    assert max(delays_s) < 0.33, delays_s
