"""The pulses must not hang on the moment at which the box was switched on."""

import numpy as np
import pytest
import wfdb

from edge.channels import Stream
from edge.detect.events import Beat
from edge.detect.settings import DetectSettings
from edge.detect.source import Source
from tests.corpus import read_signals


def delays_from(path, start_s, seconds):
    """Of each pulse, after the R wave before it. Before the record's start the input is silent."""
    record = read_signals(str(path), channel_names=["pad", "pad_ref"])
    beats_s = wfdb.read_annotations(str(path), annotator="atr").sample / record.fs
    first = round(start_s * record.fs)
    source = Source(Stream(tuple(record.names), record.fs, 0.0), DetectSettings(), first)
    rows = np.vstack((np.zeros((max(0, -first), len(record.names))), record.values[max(0, first) :]))
    events = source.push(rows[: round(seconds * record.fs)])
    pulses_s = np.array([event.ready_s for event in events if isinstance(event, Beat) and not event.reason])
    return pulses_s - beats_s[np.searchsorted(beats_s, pulses_s) - 1]


@pytest.mark.parametrize("name", ["pad-bed/bed1_open", "pad-scanner/steady_bed0"])
def test_the_delay_is_short_from_any_start(corpus, name):
    delays_s = [np.median(delays_from(corpus / name, start_s, 25)) for start_s in range(0, 80, 8)]
    assert np.median(delays_s) < 0.3
    assert max(delays_s) < 0.33, delays_s


@pytest.mark.parametrize("start_s", [0.809, 7.319, 7.381])
def test_the_ringing_of_a_beat_that_the_first_sequence_hid_gives_no_pulse(corpus, start_s):
    delays_s = delays_from(corpus / "pad-scanner/steady_bed0", start_s, 21.2 - start_s)  # it starts at 20 s
    assert len(delays_s) >= 2
    assert abs(delays_s - np.median(delays_s)).max() < 0.05, delays_s


@pytest.mark.parametrize("start_s", [-0.698, -1.53, -2.297])
def test_a_bed_that_rings_up_gives_no_pulse_a_swing_early(corpus, start_s):
    delays_s = delays_from(corpus / "pad-scanner/steady_bed0", start_s, 32)
    assert len(delays_s) >= 12
    assert abs(delays_s - np.median(delays_s)).max() < 0.05, delays_s
