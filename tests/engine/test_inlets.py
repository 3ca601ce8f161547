import math

import numpy as np

from edge.channels import CHANNELS, Stream
from edge.engine.transport import SAMPLE, Inlets


def samples(name, rows):
    return b"".join(SAMPLE.pack(CHANNELS.index(name), row, row) for row in rows)


def take(inlets, data, now_s):
    inlets.receive(data, now_s)
    return inlets.take(["ecg"], 99)[0]


def test_lost_rows_are_gaps_and_repeated_ones_are_dropped():
    inlets = Inlets([Stream(("ecg",), 500)])
    rows = take(inlets, samples("ecg", [0, 1, 4, 4, 3, 5]), 0.02)["ecg"]
    assert np.array_equal(rows, [[0], [1], [math.nan], [math.nan], [4], [5]], equal_nan=True)


def test_a_silent_device_gives_gaps_and_its_stale_backlog_is_refused():
    inlets = Inlets([Stream(("ecg",), 500)])
    assert take(inlets, b"", 0.05) == {}
    assert np.isnan(take(inlets, b"", 1.151)["ecg"]).sum() == 500
    assert take(inlets, samples("ecg", range(502)), 1.151) == {"ecg": [(500,), (501,)]}


def test_a_dead_second_lead_does_not_hold_up_the_first_and_is_taken_back():
    inlets, rows = Inlets([Stream(("ecg", "ecg2"), 500)]), []
    for row in range(600):  # the second lead's chip is one tick behind, and dead from 100 to 400
        second = samples("ecg2", [row - 1] * (row > 0 and not 100 < row <= 400))
        rows += take(inlets, samples("ecg", [row]) + second, row / 500).get("ecg", [])
        if 200 < row < 400:
            assert len(rows) == row + 1
    first, second = np.array(rows).T
    assert np.array_equal(first, np.arange(599))
    assert np.isnan(second[100:400]).all()
    assert np.array_equal(second[403:], first[403:])
