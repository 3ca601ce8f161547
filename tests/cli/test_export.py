import re
from html.parser import HTMLParser

import edfio
import numpy as np
import pandas as pd
import pytest
import wfdb

from edge.formats.record import Channel
from edge.formats.registry import open_record, write_channels
from tests.formats.made import run_live, save, world

MARKER = "<b>hold</b>"


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    script = {1: ("samples", np.nan), 2: ("sync", ""), 4: ("sync", ""), 12: ("marker", MARKER)}
    record = open_record(run_live(tmp_path_factory.mktemp("r") / "a b.padgate", 20, script=script))
    assert len(record.times_of("pulse")) > 5
    return record


@pytest.fixture
def export(padgate, record, tmp_path):
    def run(kind, *words, path=record.path):
        return padgate("export", path, "--format", kind, "--out", tmp_path, *words)

    return run


def test_wfdb(export, record, tmp_path):
    export("wfdb")
    read = wfdb.read_record(tmp_path / "a_b", layout="uniform")
    signals = [(signal.name, signal.units) for signal in read.metadata.signals]
    assert (signals, read.metadata.fs) == ([("ecg", "V"), ("ppg", "V")], 500)
    np.testing.assert_allclose(read.signals.values[:, 0], record.roles["ecg"].all(), atol=1e-5)
    sums = wfdb.read_record(tmp_path / "a_b", layout="uniform", kind="digital").signals.values.data.sum(0)
    assert [s.checksum % 2**16 for s in wfdb.read_header(tmp_path / "a_b").signals] == list(sums % 2**16)
    marks = wfdb.read_annotations(tmp_path / "a_b.gate")
    times_s = marks.sample_indices / 500
    assert times_s[np.array(marks.symbols) == "N"] == pytest.approx(record.times_of("beat"), abs=0.00101)
    assert times_s[np.array(marks.notes) == "pulse"] == pytest.approx(record.times_of("pulse"), abs=0.00101)
    assert f"marker {MARKER}" in marks.notes


def test_wfdb_has_every_heartbeat_in_a_file_of_its_own(export, tmp_path):
    export("wfdb", path=save(tmp_path / "x.csv", seconds=20))
    marks = wfdb.read_annotations(tmp_path / "x.beats")
    assert marks.sample_indices / 250 == pytest.approx(world().beats(0, 20), abs=0.0041)


def test_edf(export, record, tmp_path):
    export("edf")
    read = edfio.read_edf(tmp_path / "a b.edf")
    assert (read.reserved, [signal.sampling_frequency for signal in read.signals]) == ("EDF+C", [500, 125])
    np.testing.assert_allclose(
        read.get_signal("BIO ppg").data[200:], record.roles["ppg"].all()[200:], atol=1e-4
    )
    assert [a.onset for a in read.annotations if a.text == "pulse"] == pytest.approx(record.times_of("pulse"))
    assert {(1, 0.04, "gap ECG ecg"), (12, None, f"marker {MARKER}")} <= set(read.annotations)


def test_mne_knows_the_types_in_an_edf_and_padgate_the_roles(export, tmp_path):
    import mne

    names = ("ecg", "ecg2", "ppg", "resp", "pad", "pad_ref")
    export("edf", path=save(tmp_path / "x.hea", names, seconds=10))
    raw = mne.io.read_raw_edf(tmp_path / "x.edf", infer_types=True, verbose="error")
    assert raw.ch_names == [*names, "pad_clean", "pad_breath"]
    assert raw.get_channel_types() == ["ecg", "ecg", "bio", "resp", "bio", "misc", "bio", "resp"]
    assert sum(raw.annotations.description == "heartbeat") == pytest.approx(12, abs=1)
    roles = open_record(tmp_path / "x.edf").roles
    assert {role: channel.name.split()[1] for role, channel in roles.items()} == {n: n for n in names}


def test_csv(export, record, tmp_path):
    export("csv")
    table, events = pd.read_csv(tmp_path / "a b.csv"), pd.read_csv(tmp_path / "a b.events.csv")
    np.testing.assert_allclose(table["ecg (V)"], record.roles["ecg"].all(), rtol=1e-8)
    np.testing.assert_allclose(table.time_s, np.arange(10_000) / 500)
    np.testing.assert_allclose(events.time_s[events.kind == "pulse"], record.times_of("pulse"))
    assert events.text[events.kind == "marker"].tolist() == [MARKER]


def test_another_programs_file_gets_beats_from_a_replay(export, tmp_path):
    export("csv", "--source", "ecg", path=save(tmp_path / "x.hea", seconds=20))
    assert (pd.read_csv(tmp_path / "x.events.csv").kind == "pulse").sum() > 5


def test_an_export_never_replaces_its_input(export, tmp_path):
    before = (path := save(tmp_path / "x.csv", seconds=2)).read_bytes()
    assert "itself" in export("csv", "--force", path=path).stderr
    assert "no folder" in export("csv", "--name", "../x", path=path).stderr
    assert path.read_bytes() == before


class Parts(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + "|"


def test_the_report_is_one_page_with_the_live_figures(padgate, record, tmp_path):
    assert padgate("report", record.path, "--out", tmp_path).returncode == 0
    page = Parts(tmp_path / "a b.html")
    assert [link[:22] for link in page.links] == ["data:image/png;base64,"] * 4
    assert not {"b", "script", "link"} & set(page.tags)
    assert f"Pulses sent|{len(record.times_of('pulse'))}|" in page.text
    assert re.search(r"False pulses \(FP\)\|0\|", page.text)
    for event in (f"12.00|marker|{MARKER}|", "1.00|gap|ecg, for 0.040 s|", "2.00|sync|the first of 2"):
        assert event in page.text


@pytest.mark.parametrize("level", [0.0, np.nan])
def test_the_report_of_a_dead_signal_says_so(padgate, tmp_path, level):
    write_channels(tmp_path / "a.hea", [Channel.of("pad", 250, np.full(500, level))])
    done = padgate("report", tmp_path / "a.hea", "--out", tmp_path / "r.html")
    assert (done.returncode, "no beat was found" in done.stderr) == (0, True)
    assert "Too few beats" in Parts(tmp_path / "r.html").text


def test_the_report_says_what_state_a_silent_detector_was_in(padgate, tmp_path):
    write_channels(tmp_path / "a.hea", [Channel.of("ppg", 125, np.zeros(2500))], [])
    padgate("report", tmp_path / "a.hea", "--out", tmp_path)
    assert re.search(
        r"would have shown.*\|\d+\|FAULT\|the PPG signal is flat", Parts(tmp_path / "a.html").text, re.S
    )


def test_no_control_character_reaches_the_report(padgate, tmp_path):
    run_live(tmp_path / "a.padgate", 2, script={1: ("marker", "a\x1b[31mb")})
    padgate("report", tmp_path / "a.padgate", "--out", tmp_path)
    assert "|a [31mb|" in Parts(tmp_path / "a.html").text
