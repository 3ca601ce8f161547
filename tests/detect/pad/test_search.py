import numpy as np
import pytest

from edge.detect.pad.frames import FRAME_HZ, Framer
from edge.detect.pad.history import make_view
from edge.detect.pad.search import add_premature, drop_second_sounds
from tests.detect.pad.signals import RATE_HZ, body, chest


def view_of(wave):
    framer = Framer(RATE_HZ)
    rows = np.array([(framer.wave, framer.power) for sample in wave if framer.push(sample)])
    job = make_view(0, *rows.T, np.arange(len(rows)) / FRAME_HZ)
    with pytest.raises(StopIteration) as done:
        while True:
            next(job)
    return done.value.value


def marks_at(times_s):
    return np.round(np.sort(times_s) * FRAME_HZ).astype(np.int64)


def test_the_weak_beats_of_bigeminy_are_added_and_are_not_taken_for_second_sounds():
    wave, beats_s = body(12, rhythm="bigeminy", rate_bpm=80)
    view, beats_s = view_of(wave), beats_s[beats_s < 11.5]
    marks = add_premature(view, marks_at(beats_s[::2] + 0.25))
    assert marks[: len(beats_s)] == pytest.approx(marks_at(beats_s + 0.25), abs=4)
    assert len(drop_second_sounds(view, marks)) == len(marks)


def test_second_sounds_are_picked_out_and_are_not_taken_for_weak_beats():
    wave, beats_s = chest(12, second=1.0, rate_bpm=60)
    view, beats_s = view_of(wave), beats_s[beats_s < 11]
    firsts = marks_at(beats_s + 0.1)
    both = marks_at(np.concatenate((beats_s + 0.1, beats_s[:-1] + 0.42)))
    assert drop_second_sounds(view, both).tolist() == firsts.tolist()
    assert add_premature(view, firsts).tolist() == firsts.tolist()
