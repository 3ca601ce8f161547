import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.errors import RecordError
from edge.formats.registry import open_record

ECG = (np.arange(600) * 37 % 1000 - 500) / 400
PPG = 1000.0 + np.arange(600) * 3
ROWS = [(f"{n / 500:.3f}", f"{ECG[n]:.4f}", f"{PPG[n]:.0f}") for n in range(600)]


def table(header="time_s,ecg,ppg", rows=ROWS, separator=","):
    return header + "\n" + "".join(separator.join(row) + "\n" for row in rows)


def timed(stamp):
    return [(stamp(n), *row[1:]) for n, row in enumerate(ROWS)]


def opened(folder, content, name="a.csv", **options):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return open_record(folder / name, **options)


def clock(n, start_s):
    minutes, seconds = divmod((start_s + n / 500) % 86_400, 60)
    return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"


UNTIMED = [row[1:] for row in ROWS]
LABCHART = (
    "Interval=\t0.002 s\nExcelDateTime=\t4.7e+004\t01/01/2030 12:00:00.0\nTimeFormat=\tStartOfBlock\n"
    "DateFormat=\t\nChannelTitle=\tECG\tFinger pulse\nRange=\t10.000 mV\t10.000 V"
)
BIOPAC = "a.acq\n2 msec/sample\n2 channels\nEKG - ERS100C\nmV\nPPG100C\n\n"
DEVICE = '{"sensor": ["ECG", "BVP"], "column": ["A1", "A2"], "sampling rate": 500}'
CLEAN = table()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-le"),
    "code page": table("Time (s),ECG (µV),PPG").encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN[:-1],
    "zipped": gzip.compress(CLEAN.encode()),
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "spaces and units": table("Time (s)  ECG (mV)  PPG", separator="  "),
    "quoted decimal commas": "".join('"' + line.replace(";", '","') + '"\n' for line in GERMAN.splitlines()),
    "dates beside decimal commas": "Datum;"
    + GERMAN.replace("\n", "\n02.01.2030;").removesuffix("02.01.2030;"),
    "thousands": table(rows=[(t, e, f'"{int(p):,}"') for t, e, p in ROWS]),
    "letter case": table("TIME_S, Ecg , PLETH"),
    "titles": "Bench test, 2 of 3\n\nRate,500\nGain,1,2\n" + CLEAN,
    "sep line": "sep=;\n" + GERMAN,
    "unit row": table("Time,ECG,PPG\nms,-,-", timed(lambda n: str(2 * n))),
    "unit in the name": table("Time (ms),ECG [mV],ppg_raw", timed(lambda n: str(2 * n))),
    "microseconds from boot": table("micros,ecg,ppg", timed(lambda n: str(7_000_000 + 2000 * n))),
    "Unix time": table("timestamp,ecg,ppg", timed(lambda n: f"{1.9e9 + n / 500:.3f}")),
    "clock time": table("When,ecg,ppg", timed(lambda n: f"2030-01-02 03:04:{n / 500:06.3f}")),
    "empty rows": CLEAN.replace("\n0.1", "\n\n , ,\n0.1") + ",,\n\n",
    "separator at the end": CLEAN.replace("\n", ",\n"),
    "time last": table("ppg,ecg,time", [row[::-1] for row in ROWS]),
    "index and remarks": table(",t,ecg,ppg,note", [(str(n), *row, "ok") for n, row in enumerate(ROWS)]),
    "typographic minus": CLEAN.replace("-", "−"),
    "numpy": table("# time_s ecg ppg", separator=" "),
    "numpy, with commas in the header only": table("# made on Monday\n# time_s,ecg,ppg", separator=" "),
    "numpy, with spaces in the header only": table("# time_s ecg ppg"),
    "a remark's mark on the first name": table("#time_s,ecg,ppg"),
    "a remark's mark in a cell of its own": table("#\ttime_s\tecg\tppg", separator="\t"),
    "rows counted under a #": table("#,t,ecg,ppg", [(str(n), *row) for n, row in enumerate(ROWS)]),
    "a label": table("Columns: time_s ecg ppg", separator=" "),
    "a label in a cell of its own": table("Channels:,time_s,ecg,ppg"),
    "a label and a rate": table("Sampling rate: 500 Hz\nChannels=\tECG\tPPG", UNTIMED, "\t"),
    "names with spaces": table("Time (s)   Lead II   Finger pulse", separator=" "),
    "R": table('"t" "ecg" "ppg"', [(f'"{n + 1}"', *row) for n, row in enumerate(ROWS)], " "),
    "R, some rows": table('"t","ecg","ppg"', [(f'"{2 * n + 9}"', *row) for n, row in enumerate(ROWS)]),
    "R, named rows": table("t\tecg\tppg", [(f"r{n}", *row) for n, row in enumerate(ROWS)], "\t"),
    "LabChart": table(LABCHART, separator="\t").replace("\t1300\n", "\t1300\t#* Scan 1\n"),
    "LabChart without times": table(LABCHART, UNTIMED, "\t"),
    "LabChart with commas": table(LABCHART, separator="\t").replace(".", ","),
    "AcqKnowledge": table(BIOPAC + "min\tCH1\tCH2\t\n\t600\t600\t", timed(lambda n: f"{n / 3e4:.4g}"), "\t"),
    "AcqKnowledge without times": table(BIOPAC + "CH1,CH2,\n600 samples,600 samples,", UNTIMED),
    "counts below the headings": table("sec,ecg,ppg\n,600,600"),
    "OpenSignals": table(
        f'# OpenSignals Text File Format\n# {{"a": {DEVICE}}}\n# EndOfHeader', UNTIMED, "\t"
    ),
    "midnight": table(rows=timed(lambda n: clock(n, 86_399.5))),
    "midnight in seconds": table(rows=timed(lambda n: f"{(86_399.5 + n / 500) % 86_400:.3f}")),
    "minutes and seconds over the hour": table(rows=timed(lambda n: clock(n, 3599.5)[3:])),
    "US dates": table(rows=timed(lambda n: f"1/{2 + (n >= 250)}/2030 {clock(n, 86_399.5)}")),
    "noon": table(rows=timed(lambda n: f"12/31/30 {clock(n, 43_199.5)} {'AM' if n < 250 else 'PM'}")),
    "a space between date and time": table("time ecg ppg", timed(lambda n: f"2030-12-31 {clock(n, 9)}"), " "),
    "named months": table(rows=timed(lambda n: f"31-Dec-2030 {clock(n, 100)}")),
    "epoch": table("epoch_ms,ecg,ppg", timed(lambda n: str(1_900_000_000_000 + 2 * n))),
    "months first": table(rows=timed(lambda n: f"Dec 31 2030 {clock(n, 100)}")),
    "a zone": table(rows=timed(lambda n: f"2030-12-31 {clock(n, 100)} +0100")),
    "pandas's spans": table(rows=timed(lambda n: f"{int(n >= 250)} days {clock(n, 86_399.5)}")),
    "the date last": table(rows=timed(lambda n: f"[{clock(n, 100)} 31/12/2030]")),
    "a colon before the milliseconds": table(rows=timed(lambda n: clock(n, 100).replace(".", ":"))),
    "Unix time by any name": table("ts,ecg,ppg", timed(lambda n: str(1_900_000_000_000 + 2 * n))),
    "whose stamps": table("Sensor timestamp [ms],ecg,ppg", timed(lambda n: str(2 * n))),
    "CR CR LF": table(BIOPAC + "CH1,CH2,", UNTIMED).replace("\n", "\r\r\n"),
    "German dates": table(rows=timed(lambda n: f"31.12.2030 {clock(n, 100)}")),
    "Unix milliseconds": table("timestamp,ecg,ppg", timed(lambda n: str(1_900_000_000_000 + 2 * n))),
    "Unix microseconds": table("time,ecg,ppg", timed(lambda n: str(1_900_000_000_000_000 + 2000 * n))),
    "counted rows with an increment": table(
        "X,ecg,ppg,Start,Increment,\nSequence,Volt,Volt,0,2e-3", timed(str)
    ),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_way_of_saving_gives_the_same_samples(tmp_path, content):
    record = opened(tmp_path, content)
    assert (record.warnings, len(record.channels)) == ([], 2)
    for role, expected in (("ecg", ECG), ("ppg", PPG)):
        assert record.roles[role].rate_hz == 500
        assert record.roles[role].all().tolist() == expected.tolist()


REFUSED = {
    "time steps by 2 and states no unit": table("time,ecg,ppg", timed(lambda n: str(2 * n))),
    "no time column": table("ecg,ppg", [row[1:] for row in ROWS]),
    "commas inside numbers": GERMAN.replace(";", ","),
    "may mark decimals or thousands": table("t_ms\tecg", [(str(n), "1,250") for n in range(9)], "\t"),
    "one decimal mark": CLEAN.replace(",", ";").replace("0.004;", "0,004;"),
    "line 2: 'about 0.000' in column 1": CLEAN.replace("\n0.000", "\nabout 0.000"),
    "line 502: '#DIV/0!' in column 3": CLEAN.replace(",2500\n", ",#DIV/0!\n"),
    "line 502: it has 4 cells": CLEAN.replace(",2500\n", ",2,500\n"),
    "time runs back from 1.198 to 0 in data row 601": table(rows=ROWS + ROWS),
    "data row 3 has no time": CLEAN.replace("\n0.004", "\n"),
    "most rows repeat the time": table(rows=timed(lambda n: f"{n // 300}")),
    "time unit 'ticks' is unknown": table("Time (ticks),ecg,ppg"),
    "cannot read the time '1/2/30 3:04'": table(rows=timed(lambda n: "1/2/30 3:04")),
    "two numbers, or one with a decimal comma": "".join(f"{n % 3},{n * 37 % 1000}\n" for n in range(50)),
    "holds no rows of numbers": "time_s,ecg\n",
    "is not text": b"PK\x03\x04\x14\0\0\0\x08\0" + bytes(range(256)),
    "a line of over": "1," * 40_000,
    "over 512": ("1.5," * 600 + "\n") * 3,
    "over 1000000001 s; fix the time in data row 301": table(
        rows=timed(lambda n: f"{n / 500 + 1e9 * (n >= 300)}")
    ),
    "2 headings over 3 columns": table("ecg\tppg", [(e, p, e) for _, e, p in ROWS], "\t"),
    "4 headings over 3 columns": table("Name\tECG\tPulse\tBelt", [(e, p, e) for _, e, p in ROWS], "\t"),
    "has 4 headings over 3": table("Name,ECG,Pulse,Belt", [(e, p, e, "") for _, e, p in ROWS]),
    "5 headings over 3 columns": table("time_s Lead II finger ppg", separator=" "),
    "2 headings over 4 columns": table("ecg ppg", [(e, e, p, e) for _, e, p in ROWS], " "),
    "has 2 headings over 3": table("# time_s ecg", [(e, t, p) for t, e, p in ROWS], " "),
    "names 2 channels and has 3": table(LABCHART, [(*row, "1") for row in ROWS], "\t"),
    "names 2 channels and has 1": table(LABCHART, [row[:2] for row in ROWS], "\t"),
    "a packet at a time, and has too few": table(rows=timed(lambda n: f"{n // 200 * 0.4 + n * 1e-6:.6f}")),
    "line 607 starts another block": 2 * table(LABCHART, separator="\t"),
}


@pytest.mark.parametrize(("cause", "content"), REFUSED.items(), ids=REFUSED)
def test_what_is_ambiguous_is_refused_with_its_cause(tmp_path, cause, content):
    with pytest.raises(RecordError, match=cause):
        opened(tmp_path, content)


@pytest.mark.parametrize("cause", [c for c in REFUSED if "time" in c and "back" not in c])
def test_a_given_rate_settles_ambiguous_times(tmp_path, cause):
    ecg = opened(tmp_path, REFUSED[cause], rate_hz=500).roles["ecg"]
    assert (ecg.rate_hz, ecg.all().tolist()) == (500, ECG.tolist())


def test_the_files_own_rate_wins_over_a_given_one(tmp_path):
    record = opened(tmp_path, CLEAN, rate_hz=250)
    assert record.roles["ecg"].rate_hz == 500
    assert "--rate is not used" in record.warnings[0]


@pytest.mark.parametrize("rate_hz", [360, 800, 1024])
def test_rounded_times_give_the_true_rate_and_every_row(tmp_path, rate_hz):
    record = opened(tmp_path, table(rows=timed(lambda n: f"{n / rate_hz:.3f}")))
    assert (record.roles["ecg"].rate_hz, record.warnings) == (rate_hz, [])
    assert record.roles["ecg"].all().tolist() == ECG.tolist()


def test_missing_rows_and_cells_are_gaps_and_time_is_kept(tmp_path):
    record = opened(tmp_path, table(rows=ROWS[:100] + ROWS[150:]).replace(",2500\n", ",\n"))
    expected = PPG.copy()
    expected[100:150] = expected[500] = np.nan
    np.testing.assert_array_equal(record.roles["ppg"].all(), expected)
    np.testing.assert_array_equal(record.roles["ppg"].read(120, 160), expected[120:160])
    assert "missing times" in record.warnings[0]


def test_oscilloscopes_tables(tmp_path):
    numbered = opened(tmp_path, table("x-axis,1,2\nsecond,Volt,Volt"))
    assert [(role, c.name, c.unit) for role, c in numbered.roles.items()] == [
        ("pad", "1", "Volt"),
        ("pad_ref", "2", "Volt"),
    ]
    notes = ["Record Length,600,", "Sample Interval,2e-3,", "Source,CH1,"] + [",,"] * 597
    beside = opened(tmp_path, "".join(f"{n},{t},{e},\n" for n, (t, e, _) in zip(notes, ROWS, strict=True)))
    assert (beside.roles["pad"].rate_hz, beside.roles["pad"].all().tolist()) == (500, ECG.tolist())


@given(st.integers(1000, len(CLEAN) - 1))
def test_a_cut_table_gives_its_whole_rows(tmp_path_factory, size):
    content = table("time_s,ppg,ecg", [(t, p, e) for t, e, p in ROWS])[:size]
    record = opened(tmp_path_factory.mktemp("t"), content)
    ecg = record.roles["ecg"].all()
    assert len(ecg) >= content.count("\n") - 1
    assert ecg.tolist() == ECG[: len(ecg)].tolist()
    assert bool(record.warnings) == (len(ecg) < len(content.splitlines()) - 1)


def test_a_footer_ends_the_table_with_a_warning(tmp_path):
    record = opened(tmp_path, CLEAN + "End of data\nRows,600\n")
    assert record.roles["ecg"].length == 600
    assert "line 602" in record.warnings[0]


@pytest.mark.parametrize("name", ["CRLF", "UTF-16 with tabs", "decimal commas", "empty rows"])
def test_chunks_may_end_anywhere(tmp_path, monkeypatch, name):
    monkeypatch.setattr("edge.formats.text._CHUNK_BYTES", 102)
    assert opened(tmp_path, SAME[name]).roles["ecg"].all().tolist() == ECG.tolist()


@pytest.mark.parametrize("header", ["ecg\n", ""])
def test_lost_samples_at_the_start_keep_their_time(tmp_path, header):
    record = opened(tmp_path, header + "n/a\n" * 1000 + "NaN\n1.5\n", rate_hz=500)
    np.testing.assert_array_equal(record.channels[0].all(), [np.nan] * 1001 + [1.5])


@pytest.mark.parametrize("cell", ["#REF!", "about 1.5"])
def test_a_spoilt_first_row_is_not_taken_for_the_header(tmp_path, cell):
    with pytest.raises(RecordError, match="line 2"):
        opened(tmp_path, f"level,label\n{cell},N\n" + "2.5,N\n" * 9, rate_hz=500)


def packets(size, count, rate_hz, spacing_s, lost=()):
    """Rows that hold their own number, stamped when their packet arrived."""
    late_s = np.random.default_rng(size).exponential(0.1 * size / rate_hz, count)
    return "time_s,ecg\n" + "".join(
        f"{1.9e9 + (k + 1) * size / rate_hz + late_s[k] + n * spacing_s:.6f},{k * size + n}\n"
        for k in range(count)
        for n in range(size)
        if k not in lost
    )


@pytest.mark.parametrize(
    ("size", "rate_hz", "spacing_s"),
    [(30, 250, 2e-5), (73, 130, 0), (4, 512, 1e-5), (300, 100, 2e-5), (20, 250, 1.5e-3)],
)
def test_times_by_the_packet_give_the_rate_of_the_rows(tmp_path, size, rate_hz, spacing_s):
    record = opened(tmp_path, content := packets(size, 200, rate_hz, spacing_s))
    assert record.roles["ecg"].rate_hz == rate_hz
    assert record.roles["ecg"].all().tolist() == list(range(200 * size))
    assert "a packet at a time" in record.warnings[0]
    assert opened(tmp_path, content, rate_hz=300).roles["ecg"].rate_hz == 300


def test_lost_packets_are_gaps(tmp_path):
    ecg = opened(tmp_path, packets(30, 200, 250, 2e-5, lost=(50, 120, 121, 122))).roles["ecg"]
    expected = np.arange(6000.0)
    expected[1500:1530] = expected[3600:3690] = np.nan
    assert ecg.rate_hz == 250
    np.testing.assert_allclose(ecg.all(), expected)


@pytest.mark.parametrize("stamp", ["500000", "1e9", "-3"])
def test_a_stray_time_at_either_end_is_left_out(tmp_path, stamp):
    stray = (stamp, "1", "1")
    for rows in ([*ROWS, stray], [("-" + stamp.replace("-", "3"), "1", "1"), *ROWS]):
        record = opened(tmp_path, table(rows=rows))
        assert (record.seconds, record.roles["ecg"].all().tolist()) == (1.2, ECG.tolist())
        assert "stray" in record.warnings[0]


def test_empaticas_start_and_rate_are_no_samples(tmp_path):
    content = "1495437325.000000\n64.000000\n" + "".join(f"{value}\n" for value in ECG)
    record = opened(tmp_path, content, "BVP.csv")
    assert (record.roles["ppg"].rate_hz, record.roles["ppg"].all().tolist()) == (64, ECG.tolist())


@pytest.mark.parametrize("head", ["ecg\n9000\n", "1900000000000\n500\n", "500\n"])
def test_other_numbers_above_the_samples_are_left_out_with_a_warning(tmp_path, head):
    record = opened(tmp_path, head + "".join(f"{value}\n" for value in ECG), rate_hz=500)
    assert record.channels[0].all().tolist() == ECG.tolist()
    assert "taken as a header" in record.warnings[0]


def test_a_channel_of_acqknowledge_goes_by_its_number_too(tmp_path):
    record = opened(tmp_path, SAME["AcqKnowledge"], roles={"aux": "ch2"})
    assert record.roles["aux"].all().tolist() == PPG.tolist()


def test_a_title_is_not_taken_for_headings(tmp_path):
    record = opened(
        tmp_path, table("ECG of the third volunteer", [row[:2] for row in ROWS], " "), source="ecg"
    )
    assert (record.roles["ecg"].rate_hz, record.roles["ecg"].all().tolist()) == (500, ECG.tolist())
    assert "does not fit" in record.warnings[0]


@pytest.mark.parametrize("empty", ["", "NaN"])
@pytest.mark.parametrize("header", ["time_s\tecg\tppg", LABCHART], ids=["plain", "LabChart"])
@pytest.mark.parametrize(("stride", "first"), [(2, 0), (10, 0), (10, 3), (2.5, 0)])
def test_a_slower_channel_has_empty_cells_between_its_samples(tmp_path, empty, header, stride, first):
    filled = set(np.ceil(np.arange(first, 600, stride))) - set(range(300, 340))
    rows = [(t, e, p if n in filled else empty) for n, (t, e, p) in enumerate(ROWS)]
    record = opened(tmp_path, table(header, rows, "\t"))
    ppg, expected = record.roles["ppg"], PPG[:: int(stride)]
    assert (record.roles["ecg"].rate_hz, ppg.rate_hz, record.warnings) == (500, 500 / int(stride), [])
    known = np.isfinite(ppg.all())
    np.testing.assert_allclose(ppg.all()[known], expected[known])
    assert 0.88 < known.mean() < 0.94  # only what is really lost is a gap
