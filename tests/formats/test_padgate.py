from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from edge.analysis.replay import ReplayPlan
from edge.channels import Stream
from edge.detect.events import Beat
from edge.errors import RecordError
from edge.formats.padgate import RecordingWriter, pack
from edge.formats.record import Note, gaps_of
from edge.formats.registry import open_record
from edge.gate.events import Trigger
from edge.messages import Event
from tests.formats.made import STREAMS, run_live, samples, status

SAMPLE = Path(__file__).parent / "samples" / "format1.padgate"
SCRIPT = {
    1: ("samples", np.nan),
    13: ("settings", {"gate.delay_ms": 120.0}),
    15: ("samples", np.inf),
    17: ("relearn", ""),
    30: ("settings", {"detect.canceller": "lms"}),
    43: ("new_patient", ""),
    45: ("relearn", "restart"),
}


def replayed(record, kind, **values):
    return [event for event in ReplayPlan(None, values).start(record).events() if isinstance(event, kind)]


def test_the_stored_format_still_reads():
    record = open_record(SAMPLE)
    np.testing.assert_array_equal(record.roles["ecg"].read(0, 5), [0, 1, np.nan, np.inf, 4])
    assert record.roles["ppg"].all().tolist() == list(range(375))
    assert (record.seconds, record.warnings, record.live.gate.source) == (3, [], "ecg")
    assert record.live.started.isoformat() == "2030-01-02T03:05:45+00:00"
    assert record.notes == [
        Note(0.5, "beat", "normal"),
        Note(0.75, "pulse"),
        Note(1.0, "marker", "breath hold"),
        Note(1.5, "sync"),
        Note(2.0, "settings", "gate.delay_ms = 100.0"),
    ]


@pytest.fixture(scope="module")
def backlog(tmp_path_factory):
    """One stream's ten seconds arrive before the other's, as the engine's history does."""
    path = tmp_path_factory.mktemp("r") / "a.padgate"
    with RecordingWriter(path, status()) as writer:
        for stream in STREAMS:
            writer.add(samples(stream, 0, np.arange(10 * stream.rate_hz)))
    return path.read_bytes()


@given(st.floats(0, 1, exclude_max=True))
@example(0.0005)
@example(0.99999)
def test_a_cut_at_any_byte_loses_under_a_second(tmp_path_factory, backlog, share):
    path, size = tmp_path_factory.mktemp("c") / "a.padgate", int(share * len(backlog))
    path.write_bytes(backlog[:size])
    head = backlog.index(b"\xf0PGS")
    written_s = 10 * (size - head) / (len(backlog) - head)
    try:
        record = open_record(path)
    except RecordError as error:
        assert written_s < 1
        assert "no samples" in str(error) or "empty" in str(error)
        return
    assert "cut short" in record.warnings[0]
    assert len(record.channels) == 2 or written_s < 1
    for channel in record.channels:
        assert channel.all().tolist() == list(range(channel.length))
        assert channel.seconds > written_s - 1


def test_damage_in_the_middle_costs_only_its_frames(tmp_path, backlog):
    (tmp_path / "a.padgate").write_bytes(backlog[:9000] + bytes(20) + backlog[9030:])
    record = open_record(tmp_path / "a.padgate")
    assert 0 < sum(gap.duration_s for channel in record.channels for gap in gaps_of(channel)) <= 0.5
    ecg = record.roles["ecg"].all()
    assert ((ecg == np.arange(5000)) | np.isnan(ecg)).all()
    assert "damaged in 1 place" in record.warnings[0]


def test_a_newer_format_is_refused_and_newer_frames_are_passed_over(tmp_path, backlog):
    path = tmp_path / "a.padgate"
    path.write_bytes(backlog.replace(b"recording 1", b"recording 2", 1))
    with pytest.raises(RecordError, match="format 2, not 1; upgrade"):
        open_record(path)
    path.write_bytes(backlog.replace(b"\xf0PGS", pack(b"X", b"new") + b"\xf0PGS", 1))
    assert open_record(path).warnings == []


def test_rows_that_never_came_are_a_gap_and_repeated_ones_are_dropped(tmp_path):
    with RecordingWriter(tmp_path / "a.padgate", status()) as writer:
        for row in (0, 50, 650):
            writer.add(samples(STREAMS[0], row, np.arange(row, row + 100)))
    ecg = open_record(tmp_path / "a.padgate").roles["ecg"]
    assert (gaps_of(ecg), writer.lost_s) == ([Note(0.3, "gap", "ecg", 1.0)], 1.0)
    assert ecg.read(0, 150).tolist() == list(range(150))


def test_replay_gives_the_live_beats_and_pulses_through_every_change(tmp_path):
    streams = (Stream(("pad", "pad_ref"), 500.0, 0.0075), *STREAMS)
    record = open_record(run_live(tmp_path / "a.padgate", 58, streams, SCRIPT))
    events = replayed(record, Beat | Trigger)
    for source in ("pad", "ecg", "ppg"):
        live = [beat for beat in record.live.beats if beat.source == source]
        assert len(live) > 10
        assert [e for e in events if isinstance(e, Beat) and e.source == source] == live
    assert [e for e in events if isinstance(e, Trigger) and not e.reason] == [
        trigger for trigger in record.live.triggers if not trigger.reason
    ]


def test_a_given_setting_wins_over_the_recorded_changes(tmp_path):
    record = open_record(run_live(tmp_path / "a.padgate", 17, STREAMS[:1], {13: SCRIPT[13]}))
    last_s = [replayed(record, Trigger, **values)[-1].pulse_s for values in ({}, {"gate.delay_ms": 100})]
    assert last_s[0] - last_s[1] == pytest.approx(0.02)


def test_a_recording_begun_later_starts_at_zero_and_agrees_once_it_has_learned(tmp_path):
    record = open_record(run_live(tmp_path / "a.padgate", 40, STREAMS[:1], from_s=20.4))
    assert (record.live.zero_s, record.seconds) == (20, 20)
    again_s = [beat.beat_s for beat in replayed(record, Beat)]
    assert again_s[-5:] == pytest.approx([beat.beat_s for beat in record.live.beats[-5:]], abs=0.005)


def test_the_engines_first_settings_win_over_the_headers_later_ones(tmp_path):
    with RecordingWriter(tmp_path / "a.padgate", status()) as writer:
        writer.add(Event(0.0, "settings", values={"detect.canceller": "off"}, rows={"ecg": 0, "ppg": 0}))
        writer.add(samples(STREAMS[0], 0, np.arange(10)))
    record = open_record(tmp_path / "a.padgate")
    assert (record.live.detect.canceller, [note for note in record.notes if note.kind != "verdict"]) == (
        "off",
        [],
    )
