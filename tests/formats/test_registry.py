import gzip
import os
import struct

import bioread
import edfio
import numpy as np
import pybv
import pytest
import scipy.io
import soundfile
import wfdb
from hypothesis import given
from hypothesis import strategies as st

from edge.errors import PadgateError, RecordError
from edge.formats import spool
from edge.formats.record import Channel
from edge.formats.registry import open_record, write_channels
from tests.formats.made import brainvision

WAVE = np.sin(np.arange(20_000) / 9) * np.linspace(0.2, 0.9, 20_000)


def written(folder, ending, names=("ecg",)):
    """By the format's usual library; returns the file to open and the one that holds the samples."""
    path, rows = folder / f"a{ending}", np.column_stack([WAVE] * len(names))
    if ending == ".hea":
        about = {"channel_names": list(names), "units": ["mV"] * len(names)}
        wfdb.write_signals(folder / "a", rows, fs=500, kind="physical", formats="212", **about)
        return path, path.with_suffix(".dat")
    if ending == ".vhdr":
        about = {"ch_names": list(names), "fname_base": "a", "folder_out": folder}
        pybv.write_brainvision(data=rows.T / 1e6, sfreq=500, **about)
        return path, path.with_suffix(".eeg")
    if ending == ".edf":
        edfio.Edf([edfio.EdfSignal(WAVE, 500, label=name) for name in names]).write(path)
    elif ending == ".bdf":
        edfio.Bdf([edfio.BdfSignal(WAVE, 500, label=name) for name in names]).write(path)
    elif ending == ".acq":
        path.write_bytes(acqknowledge(names, np.rint(rows * 1e4)))
    else:
        soundfile.write(path, rows, 500)
    return path, path


def acqknowledge(names, rows):
    """Revision 35, at 2 ms a sample and 0.0001 a count, with one marker."""
    data = struct.pack("<hiihhhd", 0, 35, 2000, len(names), 0, 0, 2.0).ljust(2000, b"\0")
    for name in names:
        data += struct.pack("<ih40s22x20sidd", 200, 0, name.encode(), b"mV", len(rows), 1e-4, 0).ljust(
            200, b"\0"
        )
    data += struct.pack("<hh", 4, 0) + struct.pack("<hh", 2, 2) * len(names) + rows.astype("<i2").tobytes()
    return data + struct.pack("<iii6xh", 23, 1, 0, 10) + b"01/02/2030\0"


ENDINGS = [".hea", ".wav", ".flac", ".edf", ".bdf", ".acq", ".vhdr"]


@pytest.mark.parametrize("ending", ENDINGS)
def test_any_stretch_is_read_across_pages(tmp_path, monkeypatch, ending):
    monkeypatch.setattr(spool, "PAGE_SAMPLES", 3001)
    ecg = open_record(written(tmp_path, ending)[0], source="ecg").roles["ecg"]
    assert (ecg.rate_hz, ecg.length) == (500, len(WAVE))
    for start, stop in ((0, 1), (2999, 9010), (19_990, 30_000), (5, 5), (40_000, 40_001)):
        np.testing.assert_allclose(ecg.read(start, stop), WAVE[start:stop], atol=1e-3)


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_cut_file_gives_what_it_holds_with_a_warning(tmp_path, ending):
    path, data = written(tmp_path, ending)
    os.truncate(data, data.stat().st_size * 2 // 3 | 1)
    record = open_record(path, source="ecg")
    held = record.roles["ecg"].all()
    assert 0.4 * len(WAVE) < len(held) < 0.8 * len(WAVE)
    np.testing.assert_allclose(held, WAVE[: len(held)], atol=1e-3)
    assert "cut short" in record.warnings[0]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("ending", [*ENDINGS, ".csv", ".puls"])
def test_damage_never_gives_a_traceback(tmp_path, ending):
    path = tmp_path / f"a{ending}"
    if ending in ENDINGS:
        written(tmp_path, ending)
    else:
        path.write_text(
            "time,ecg\n0,1\n0.002,2\n0.004,3\n" if ending == ".csv" else "1 2 40 280 7 5000 8 5003\n"
        )
    sound = path.read_bytes()

    @given(st.integers(0, min(len(sound), 600)), st.binary(max_size=3), st.booleans())
    def check(place, noise, cut):
        path.write_bytes(sound[:place] + noise + (b"" if cut else sound[place + len(noise) :]))
        try:
            for channel in open_record(path).channels:
                assert len(channel.read(0, 100)) == min(100, channel.length)
        except PadgateError as error:
            assert "\n" not in str(error)
            assert ";" in str(error)

    check()


@pytest.mark.parametrize("name", ["b", "b.txt", "b.puls"])
@pytest.mark.parametrize("ending", [".wav", ".edf", ".bdf", ".acq", ".csv"])
def test_content_counts_for_more_than_the_ending(tmp_path, ending, name):
    if ending == ".csv":
        (path,) = write_channels(tmp_path / "a.csv", [Channel.of("ecg", 500, WAVE)])
    else:
        path = written(tmp_path, ending)[0]
    record = open_record(path.rename(tmp_path / name), source="ecg")
    np.testing.assert_allclose(record.roles["ecg"].all(), WAVE, atol=1e-3)
    assert not any("2030" in note.text for note in record.notes)


@pytest.mark.parametrize("ending", [".edf", ".bdf"])
def test_decimal_commas_in_an_edf_header(tmp_path, ending):
    data = (path := written(tmp_path, ending)[0]).read_bytes()
    path.write_bytes(changed := data[:244] + b"1,0     " + data[252:512].replace(b".", b",") + data[512:])
    np.testing.assert_allclose(open_record(path).roles["ecg"].all(), WAVE, atol=1e-3)
    assert path.read_bytes() == changed


def test_what_is_read_whole_has_a_lower_limit(tmp_path):
    os.truncate(path := written(tmp_path, ".bdf")[0], 2**30)
    with pytest.raises(RecordError, match="read whole"):
        open_record(path)


def test_a_wav_file_whose_writer_died(tmp_path):
    path = written(tmp_path, ".wav", "lr")[0]
    whole = path.read_bytes()
    path.write_bytes(b"RIFF\x24\0\0\0" + whole[8:40] + bytes(4) + whole[44:])
    record = open_record(path)
    np.testing.assert_allclose(record.roles["pad_ref"].all(), WAVE, atol=1e-3)
    assert "never closed" in record.warnings[0]


def test_wfdb_as_people_keep_it(tmp_path):
    folder = tmp_path / "scan [1] é"
    folder.mkdir()
    header, data = written(folder, ".hea")
    header.write_text(header.read_text().replace(" 500 20000", " 500"), encoding="utf-16", newline="\r\n")
    for path in (header, data, folder / "a"):
        record = open_record(path)
        assert (record.stem, record.seconds, record.warnings) == ("a", 40, [])
    data.unlink()
    with pytest.raises(RecordError, match=r"needs a\.dat"):
        open_record(header)


def test_wfdb_in_segments_and_at_two_rates(tmp_path):
    for name in ("s1", "s2"):
        write_channels(tmp_path / f"{name}.hea", [Channel.of("II", 500, WAVE)])
    (tmp_path / "all.hea").write_text("all/2 1 500 40000\ns1 20000\ns2 20000\n")
    np.testing.assert_allclose(open_record(tmp_path / "all").roles["ecg"].all(), np.tile(WAVE, 2), atol=1e-4)
    np.arange(30, dtype="<i2").tofile(tmp_path / "b.dat")
    (tmp_path / "b.hea").write_text("b 2 125 10\nb.dat 16x2 1 16 0 0 0 0 II\nb.dat 16 1 16 0 0 0 0 PLETH\n")
    roles = open_record(tmp_path / "b").roles
    assert (roles["ecg"].rate_hz, roles["ecg"].read(1, 5).tolist()) == (250, [1, 3, 4, 6])
    assert (roles["ppg"].rate_hz, roles["ppg"].read(0, 2).tolist()) == (125, [2, 5])


@pytest.mark.parametrize(
    ("names", "options", "expected"),
    [
        (("V1", "MLII", "PLETH", "RESP"), {}, {"ecg": "MLII", "ecg2": "V1", "ppg": "PLETH", "resp": "RESP"}),
        (("Pad Ref", "PAD", "truth"), {}, {"pad": "PAD", "pad_ref": "Pad Ref"}),
        (("I", "II", "III"), {"roles": {"ecg": "iii"}}, {"ecg": "III"}),
        (("I", "II"), {"roles": {"ecg2": "none"}}, {"ecg": "II"}),
        (("a", "b"), {"roles": {"ppg": "2"}}, {"ppg": "b"}),
        (("a", "b"), {}, {}),
        (("ECG ECG", "Resp chest", "ECG trigger"), {}, {"ecg": "ECG ECG", "resp": "Resp chest"}),
        (("ECG1-ECG2", "Pulse rate", "PPG100C"), {}, {"ecg": "ECG1-ECG2", "ppg": "PPG100C"}),
        (("EKG - ERS100C", "Scanner pulse", "truth_II"), {}, {"ecg": "EKG - ERS100C"}),
        (("EEG EKG1-REF", "ppgRaw", "pad ref 2"), {}, {"ecg": "EEG EKG1-REF", "ppg": "ppgRaw"}),
        (("ecg", "ecg filtered"), {}, {"ecg": "ecg"}),
        (("CH1",), {"source": "ppg"}, {"ppg": "CH1"}),
        (("PLETH",), {"source": "ecg"}, {"ppg": "PLETH"}),
    ],
)
def test_roles(tmp_path, names, options, expected):
    record = open_record(written(tmp_path, ".edf", names)[0], **options)
    assert {role: channel.name for role, channel in record.roles.items()} == expected


def test_nameless_stereo_is_wired_like_the_box(tmp_path):
    path = written(tmp_path, ".wav", "lr")[0]
    assert [(role, c.name) for role, c in open_record(path).roles.items()] == [("pad", "1"), ("pad_ref", "2")]
    with pytest.raises(RecordError, match="no channel '3'; use one of 1, 2"):
        open_record(path, roles={"pad": "3"})


@pytest.mark.parametrize("layout", [(), ("IEEE_FLOAT_32", "VECTORIZED")])
@pytest.mark.parametrize("volume", ["Response,R128", "Toggle,T  1_on", "Volume,V  1"])
def test_brainvision_renamed_with_its_volume_markers(tmp_path, layout, volume):
    markers = [f"{volume},251,1,0", "Stimulus,S  1,301,1,0", f"{volume},751,1,0", r"Comment,a\1b,801,1,0"]
    header = brainvision(tmp_path, markers, *layout)
    record = open_record(header.with_suffix(".eeg"))
    ecg = record.roles["ecg"]
    assert (ecg.rate_hz, ecg.unit, ecg.all().tolist()) == (250, "µV", [n / 2 for n in range(1000)])
    assert record.times_of("sync").tolist() == [1, 3]
    assert [note.text for note in record.notes if note.kind == "marker"] == ["Stimulus/S  1", "Comment/a,b"]
    assert open_record(header, roles={"sync": "S 1"}).times_of("sync").tolist() == [1.2]


def pulses(times_s):
    return 5.0 * np.isin(np.arange(len(WAVE)) // 10, np.multiply(times_s, 50))


@pytest.mark.parametrize(("isi", "unit"), [(2, "ms"), (0.002, "s")])
def test_biopacs_export_for_matlab(tmp_path, isi, unit):
    labels = ["PPG100C", "Digital input", "Digital input", "Digital input"]
    data = np.column_stack((WAVE, pulses([]), pulses([1, 2, 9, 12]), pulses([4, 6, 8, 10])))
    held = {"data": data, "labels": labels, "units": ["Volts"] * 4, "isi": isi, "isi_units": unit}
    scipy.io.savemat(tmp_path / "a.mat", held)
    record = open_record(tmp_path / "a.mat")
    assert (record.roles["ppg"].rate_hz, record.roles["ppg"].all().tolist()) == (500, WAVE.tolist())
    assert record.times_of("sync").tolist() == [4, 6, 8, 10]
    scipy.io.savemat(tmp_path / "b.mat", {"x": WAVE})
    with pytest.raises(RecordError, match="Biopac's export"):
        open_record(tmp_path / "b.mat")


@pytest.mark.parametrize(
    ("name", "line", "roles", "syncs_s"),
    [
        ("trigger", pulses([4, 6]), {}, [4, 6]),
        ("MR TRIGGER - Custom HLT100C", 5 - pulses([4, 6]) + 0.2 * WAVE, {}, [4, 6]),
        ("scannerTTL", pulses([0, 2]), {}, [0, 2]),
        ("CH3", pulses([4, 6]), {"sync": "2"}, [4, 6]),
        ("ECG trigger", pulses([4, 6]), {}, []),
        ("stimulus TTL", pulses([4, 6]), {}, []),
        ("trigger", pulses([4, 6]), {"sync": "none"}, []),
        ("trigger", np.random.default_rng(0).normal(size=len(WAVE)), {}, []),
        ("trigger", pulses([]) + 5, {}, []),
    ],
)
def test_the_scanners_trigger_line_gives_syncs(tmp_path, name, line, roles, syncs_s):
    write_channels(tmp_path / "a.csv", [Channel.of("ppg", 500, WAVE), Channel.of(name, 500, line)])
    assert open_record(tmp_path / "a.csv", roles=roles).times_of("sync").tolist() == syncs_s


def test_what_is_no_recording_is_refused_at_once(tmp_path):
    os.mkfifo(tmp_path / "pipe.csv")
    (tmp_path / "empty.wav").touch()
    (tmp_path / "a.xlsx").write_text("x")
    (tmp_path / "a.mp3").write_text("x")
    (tmp_path / "a.edf.gz").write_bytes(gzip.compress(written(tmp_path, ".edf")[0].read_bytes()))
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**37)
    causes = {"": "folder", "pipe.csv": "plain file", "empty.wav": "empty", "a.xlsx": "as CSV"}
    causes |= {"a.mp3": "known ending", "huge.csv": "64 GB", "b": "No such file", "a.edf.gz": "unpack it"}
    for name, cause in causes.items():
        with pytest.raises(RecordError, match=cause):
            open_record(tmp_path / name)


def test_a_real_twelve_lead_record(corpus):
    record = open_record(corpus / "vendor/ECGMRI1T01Out.hea")
    whole = wfdb.read_record(corpus / "vendor/ECGMRI1T01Out", layout="uniform").signals.values
    np.testing.assert_array_equal(np.column_stack([channel.all() for channel in record.channels]), whole)
    assert [channel.name for channel in record.roles.values()] == ["II", "I"]


def test_a_real_acqknowledge_file(corpus):
    record = open_record(corpus / "vendor/biopac.acq")
    for ours, theirs in zip(record.channels, bioread.read(str(record.path)).channels, strict=True):
        np.testing.assert_array_equal(ours.all(), theirs.data)
    assert [(c.name, c.rate_hz) for c in record.roles.values()] == [
        ("EKG - ERS100C", 1000),
        ("RESP - RSP100C", 3.90625),
    ]
