import math

import numpy as np

from edge.channels import CHANNELS, Stream
from edge.engine.inlets import SAMPLE, Inlets


def samples(name, rows):
    return b"".join(SAMPLE.pack(CHANNELS.index(name), row, row) for row in rows)


def test_lost_rows_are_gaps_and_repeated_ones_are_dropped():
    inlets = Inlets([Stream(("ecg",), 500)])
    rows = inlets.take(samples("ecg", [0, 1, 4, 4, 3, 5]), 0.02)["ecg"]
    assert np.array_equal(rows, [[0], [1], [math.nan], [math.nan], [4], [5]], equal_nan=True)


def test_a_silent_device_gives_gaps_and_its_stale_backlog_is_refused():
    inlets = Inlets([Stream(("ecg",), 500)])
    assert inlets.take(b"", 0.05) == {}
    assert np.isnan(inlets.take(b"", 1.1)["ecg"]).sum() == 500
    assert inlets.take(samples("ecg", range(502)), 1.1) == {"ecg": [(500,), (501,)]}


def test_a_dead_second_lead_does_not_hold_up_the_first_and_is_taken_back():
    inlets, rows = Inlets([Stream(("ecg", "ecg2"), 500)]), []
    for row in range(600):  # the second lead's chip is one tick behind, and dead from 100 to 400
        second = samples("ecg2", [row - 1] * (row > 0 and not 100 < row <= 400))
        rows += inlets.take(samples("ecg", [row]) + second, row / 500).get("ecg", [])
        if 160 < row < 400:
            assert len(rows) == row + 1
    first, second = np.array(rows).T
    assert np.array_equal(first, np.arange(599))
    assert np.isnan(second[100:400]).all()
    assert np.array_equal(second[403:], first[403:])
