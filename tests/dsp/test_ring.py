import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.dsp.ring import Overrun, RingBuffer


@given(st.integers(1, 40), st.lists(st.integers(0, 90), max_size=20), st.data())
def test_reads_what_was_written_or_says_how_much_is_lost(capacity, sizes, data):
    ring, rows = RingBuffer(capacity, 2), np.arange(2.0 * sum(sizes)).reshape(-1, 2)
    for size in sizes:
        block = rows[ring.count : ring.count + size]
        if size == 1:
            ring.append(block[0].tolist())
        else:
            ring.write(block)
        start = data.draw(st.integers(0, ring.count))
        stop = data.draw(st.integers(start, ring.count + 3))
        if start < ring.count - capacity:
            with pytest.raises(Overrun) as overrun:
                ring.read(start, stop)
            assert overrun.value.lost == ring.count - capacity - start
        else:
            assert np.array_equal(ring.read(start, stop), rows[start : min(stop, ring.count)])
    assert ring.count == len(rows)
    assert np.array_equal(ring.latest(10**6), rows[-capacity:])


def test_a_read_is_not_changed_by_later_writes():
    ring = RingBuffer(4)
    ring.write([[1.0], [2.0]])
    seen = ring.read(0)
    ring.write(np.zeros((4, 1)))
    assert seen.tolist() == [[1.0], [2.0]]
