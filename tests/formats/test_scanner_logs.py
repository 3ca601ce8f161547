import gzip
import json
import re
import struct

import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.cli.main import main
from edge.errors import RecordError
from edge.formats.registry import open_record
from tests.formats.made import brainvision, signal

WAVE = (np.arange(400) * 7 % 4096).tolist()


def pmu(path, words, start_ms=1000, seconds=1, header="1 2 40 280"):
    times = (
        f"LogStartMPCUTime: {start_ms}\r\nLogStopMPCUTime:  {round(start_ms + 1000 * seconds) % 86_400_000}"
    )
    path.write_text(
        f"{header} {' '.join(map(str, words))} 5003\r\nPULS Freq Per: 72 823\r\n{times}\r\n6003\r\n"
    )
    return path


@pytest.mark.parametrize("chunk_bytes", [2**19, 101])
def test_pmu_markers_and_messages_take_no_time(tmp_path, monkeypatch, chunk_bytes):
    monkeypatch.setattr("edge.formats.text._CHUNK_BYTES", chunk_bytes)
    words = ["5002 LOGVERSION_PULS   1 6002", *WAVE[:100], 5000, *WAVE[100:200], 6000]
    words += ["5002 gain: 5003, " + "17 " * 60 + "6002", *WAVE[200:]]
    record = open_record(pmu(tmp_path / "a.puls", words, start_ms=86_399_500))
    assert (record.roles["ppg"].rate_hz, record.roles["ppg"].all().tolist()) == (400, WAVE)
    assert (record.times_of("vendor").tolist(), record.warnings) == ([0.25], [])


@pytest.mark.parametrize("leads", [2, 4])
def test_pmu_ecg_leads_are_interleaved_with_offsets(tmp_path, leads):
    words = [value + 8192 * lead for value in WAVE for lead in range(leads)]
    record = open_record(pmu(tmp_path / "a.ecg", [*words[:5], 5000, *words[5:]], header="1 1 2 40 280"))
    assert [channel.all().tolist() for channel in record.channels] == [WAVE] * leads
    assert [channel.name for channel in record.roles.values()] == ["ECG1", "ECG2"]


def test_pmu_logs_of_one_scan_are_aligned(tmp_path):
    pmu(tmp_path / "a.resp", WAVE, start_ms=1200, seconds=8)
    pmu(tmp_path / "a.ext", [0] * 100 + [5000] + [0] * 100, start_ms=1100)
    record = open_record(pmu(tmp_path / "a.puls", WAVE, seconds=8))
    np.testing.assert_array_equal(record.roles["resp"].all(), [np.nan] * 10 + WAVE)
    assert record.times_of("sync") == pytest.approx([0.6])


def test_a_cut_pmu_log_gives_its_whole_samples(tmp_path):
    path = pmu(tmp_path / "a.puls", WAVE, seconds=8)
    path.write_text(path.read_text().partition(" 2100")[0] + " 21")
    record = open_record(path)
    assert (record.roles["ppg"].rate_hz, record.roles["ppg"].all().tolist()) == (50, WAVE[:300])
    assert "cut short" in record.warnings[0]


def test_a_pmu_log_at_no_usual_rate_asks_for_one(tmp_path):
    path = pmu(tmp_path / "a.puls", WAVE, seconds=4)
    with pytest.raises(RecordError, match="400 samples in 4 s"):
        open_record(path)
    assert open_record(path, rate_hz=100).seconds == 4


@pytest.mark.parametrize("first", [1000, 34_559_990])
def test_cmrr_ticks_place_the_samples_also_over_midnight(tmp_path, first):
    ticks = [0, 2, 2, 6, 8, 40, 42]
    rows = "".join(
        f"{(first + tick) % 34_560_000} ECG{lead} {tick * lead} {'ECG_TRIGGER' * (tick * lead == 6)}\n"
        for tick in ticks
        for lead in (1, 2)
    )
    path = tmp_path / "Physio_ECG.log"
    path.write_text(f"LogDataType = ECG\nSampleTime  = 2\n\nACQ_TIME_TICS CHANNEL VALUE SIGNAL\n\n{rows}103")
    record = open_record(path)
    np.testing.assert_array_equal(record.roles["ecg2"].all(), [0, 4, 8, 12, 16] + [np.nan] * 15 + [80, 84])
    assert (record.roles["ecg"].rate_hz, record.times_of("vendor").tolist()) == (200, [0.015])
    assert "cut short" in record.warnings[0]


VE = [
    "5002 LOGVERSION_PULS   1 6002",
    *WAVE[:205],
    "5002 uiHwRevisionPeru/ucHWRevLevel: 15 6002",
    *WAVE[205:],
]


@pytest.mark.parametrize(("seconds", "first"), [(1, 0), (0.488, 205)])
def test_the_footer_says_whether_a_ve_logs_first_samples_count(tmp_path, seconds, first):
    record = open_record(pmu(tmp_path / "a.puls", [*VE[:-100], 5000, *VE[-100:]], seconds=seconds))
    assert (record.roles["ppg"].rate_hz, record.roles["ppg"].all().tolist()) == (400, WAVE[first:])
    assert record.vendor_marks("ppg").tolist() == [(300 - first) / 400]


@pytest.mark.parametrize("name", ["a.puls", "a.resp", "a.txt", "a"])
@pytest.mark.parametrize("opener", ["5002", ""])
def test_a_vbx_log_states_its_kind_and_its_rate(tmp_path, name, opener):
    head = "5002 Logging PULSE signal: reduction factor = 1, PULS_SAMPLES_PER_SECOND = 100; 6002"
    words = [head, *WAVE[:390], f"{opener}\nACQ FINISHED\n 6002", *WAVE[390:]]
    record = open_record(pmu(tmp_path / name, words, seconds=4))
    assert (record.roles["ppg"].rate_hz, record.roles["ppg"].all().tolist(), record.warnings) == (
        100,
        WAVE,
        [],
    )


def philips(path, names="gx gy gz mark", more=""):
    marks = {10: "0010", 100: "0001", 150: "000a", 151: "000a", 200: "0203"}
    rows = "".join(
        f"{-v} 0  {v} 0  {2 * v} 7  0 0 0 {marks.get(n, '0000')}{more}\r\n" for n, v in enumerate(WAVE)
    )
    head = (
        "## St Elsewhere, Release r5 (SWID 1)\r\n## Tue 01-01-2030 12:00:00\r\n## 8 8 -3 -3 -7 -9 0 -4 0\r\n"
    )
    path.write_text(f"{head}# v1raw v2raw  v1 v2  ppu resp  {names}\r\n{rows}#\r\n")
    return path


@pytest.mark.parametrize("version", [(), ("gx gy gz mark mark2", " 00c0")])
@pytest.mark.parametrize("name", ["SCANPHYSLOG.log", "renamed"])
def test_philips_columns_marks_and_rate(tmp_path, version, name):
    record = open_record(path := philips(tmp_path / name, *version))
    assert {role: channel.name for role, channel in record.roles.items()} == {"ecg": "v1", "ppg": "ppu"}
    assert record.roles["ppg"].all().tolist() == [2 * value for value in WAVE]
    assert [record.vendor_marks(role).tolist() for role in ("ecg", "ppg")] == [[0.2, 0.4], [0.3, 0.4]]
    assert record.times_of("sync").tolist() == [0.4]
    assert "taken as 500 Hz" in record.warnings[0]
    wireless = open_record(path, rate_hz=496)
    assert (wireless.roles["ppg"].rate_hz, wireless.times_of("sync")[0], wireless.warnings) == (
        496,
        200 / 496,
        [],
    )


def test_a_philips_log_may_be_cut_but_not_spoilt(tmp_path):
    text = (path := philips(tmp_path / "a.log")).read_text()
    path.write_text(text[:-5])
    record = open_record(path, rate_hz=500)
    assert (record.roles["ecg"].all().tolist(), "cut short" in record.warnings[0]) == (WAVE[:-1], True)
    path.write_text(text.replace("-700 0 ", "-700 "))
    with pytest.raises(RecordError, match="line 105"):
        open_record(path)


def ge(folder, **columns):
    for name, values in columns.items():
        (folder / f"{name}_epiRT_0101203012_00_00").write_text("".join(f" {value}\n" for value in values))
    return folder / f"{next(iter(columns))}_epiRT_0101203012_00_00"


def test_ge_logs_of_one_scan_with_their_triggers(tmp_path):
    ecg = WAVE * 10
    path = ge(
        tmp_path,
        PPGTrig=[50, 150],
        PPGData=WAVE,
        RESPData=WAVE[:100],
        RESPTrig=[],
        ECG2Data=ecg,
        ECG3Data=ecg,
    )
    (tmp_path / "PPGTrig_epiRT_another").write_text("70\n")
    record = open_record(path)
    assert {role: (c.name, c.rate_hz, c.seconds) for role, c in record.roles.items()} == {
        "ecg": ("ECG2", 1000, 4),
        "ecg2": ("ECG3", 1000, 4),
        "ppg": ("PPG", 100, 4),
        "resp": ("RESP", 25, 4),
    }
    assert (record.vendor_marks("ppg").tolist(), len(record.vendor_marks("ecg"))) == ([0.5, 1.5], 0)
    assert ["PPG at 100 Hz" in warning for warning in record.warnings] == [True]


@pytest.mark.parametrize(("role", "rate_hz"), [("ppg", 40), ("ecg", 1000)])
def test_ges_ecgdata_is_a_pulse_on_older_scanners(tmp_path, role, rate_hz):
    path = ge(tmp_path, ECGData=np.rint(1000 * signal(role, rate_hz, 12)).astype(int), TrigECG=[rate_hz])
    for _ in ("alone", "beside the belt's log"):
        record = open_record(path)
        assert (record.roles[role].rate_hz, record.vendor_marks(role).tolist()) == (rate_hz, [1])
        ge(tmp_path, RespData=range(12 * (40 if rate_hz == 40 else 25)))
    assert record.roles["resp"].seconds == 12


def test_noise_and_hum_do_not_change_the_rate_of_a_lone_ge_log(tmp_path):
    pulse = 30 * signal("ppg", 40, 60) + np.random.default_rng(1).normal(0, 3, 2400)
    ecg = 1000 * signal("ecg", 1000, 12) + 5 * np.sin(np.arange(12_000) * np.pi / 10)
    rates_hz = [open_record(ge(tmp_path, ECGData=np.rint(x))).channels[0].rate_hz for x in (pulse, ecg)]
    assert rates_hz == [40, 1000]


def cmrr_text(kind, values):
    rows = "".join(
        f"{1000 + 2 * n} {kind} {v} {'PULS_TRIGGER' * (v in (700, 721))}\n" for n, v in enumerate(values)
    )
    return f"LogDataType = {kind}\nSampleTime  = 2\n\nACQ_TIME_TICS CHANNEL VALUE SIGNAL\n\n{rows}"


def dicom(path, logs, data=b""):
    for kind, text in logs.items():
        name = f"Physio_20300101_120000_{kind}.log".encode()
        data += (struct.pack("<II", len(text), len(name)) + name).ljust(1024, b"\0") + text.encode().ljust(
            9216, b"\0"
        )
    dataset = pydicom.Dataset()
    dataset.PatientName, dataset.SOPClassUID, dataset.SOPInstanceUID = (
        "Elsewhere",
        "1.3.12.2.1107.5.9.1",
        "1.2",
    )
    dataset.private_block(0x7FE1, "SIEMENS CSA NON-IMAGE", create=True).add_new(0x10, "OB", data)
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    dataset.save_as(path, enforce_file_format=True)
    return path


def test_cmrr_logs_in_a_dicom_file(tmp_path):
    record = open_record(
        dicom(tmp_path / "MR.1.2", {"RESP": cmrr_text("RESP", WAVE[:50]), "PULS": cmrr_text("PULS", WAVE)})
    )
    assert [channel.all().tolist() for channel in record.roles.values()] == [WAVE, WAVE[:50]]
    assert (record.vendor_marks("ppg").tolist(), record.warnings) == ([0.5], [])
    with pytest.raises(RecordError, match="holds no physiological"):
        open_record(dicom(tmp_path / "image.dcm", {}))


def tic_rows(values, step, first=1000):
    """As the loggers write them: with no row for a sample of 2048."""
    return [(first + step * n, value) for n, value in enumerate(values) if value != 2048]


RESTING = [2000, 2033, *[2048] * 200, 2063, 2400, 2048, 1700, 1500, *range(1500, 2040, 9)]


@pytest.mark.parametrize(
    "layout",
    [
        "LogDataType = RESP\nSampleTime  = 8\n\nACQ_TIME_TICS CHANNEL VALUE SIGNAL\n\n{cmrr}",
        "LogDataType = RESP\n\nACQ_TIME_TICS CHANNEL VALUE SIGNAL\n\n{cmrr}\nSampleTime  = 8",
        "LogDataType = RESP\n\nACQ_TIME_TICS CHANNEL VALUE SIGNAL\n\n{cmrr}",
        "Time_tics RESP Signal\n{own}",
    ],
    ids=["SampleTime first", "SampleTime last", "SampleTime cut off", "Time_tics"],
)
def test_the_absent_rows_of_a_log_in_tics_are_2048(tmp_path, layout):
    rows = tic_rows(RESTING, 8)
    cmrr, own = ("".join(form.format(*row) for row in rows) for form in ("{} RESP {} \n", "{} {} 0\n"))
    (tmp_path / "a.log").write_text(layout.format(cmrr=cmrr, own=own.rstrip()))
    record = open_record(tmp_path / "a.log")
    belt = record.roles["resp"]
    assert (belt.rate_hz, belt.all().tolist(), record.warnings) == (50, RESTING, [])


@given(st.lists(st.integers(-60, 60), min_size=30, max_size=90), st.sampled_from([1, 2, 8]))
def test_any_signal_survives_the_loss_of_its_2048s(tmp_path_factory, steps, step):
    values = [*range(2001, 2047), *(2048 + 30 * np.rint(np.cumsum(steps) / 30).astype(int)), 2049]
    path = tmp_path_factory.mktemp("t") / "a.log"
    rows = "".join(f"{tic} PULS {value} \n" for tic, value in tic_rows(values, step))
    path.write_text(f"LogDataType = PULS\nSampleTime = {step}\nACQ_TIME_TICS CHANNEL VALUE SIGNAL\n{rows}")
    assert open_record(path).channels[0].all().tolist() == values


def test_time_tics_logs_of_one_scan(tmp_path):
    rows = "".join(f"{tic} {value} {int(value == 700)}\n" for tic, value in tic_rows(WAVE, 2))
    (path := tmp_path / "1_2_PULS.log").write_text(f"Time_tics PULS Signal\n{rows}")
    (tmp_path / "1_3_RESP.log").write_text("Time_tics RESP\n1000 1\n1008 2\n")
    (tmp_path / "1_2_AcquisitionInfo.log").write_text(
        "Volume_ID Slice_ID AcqTime_Tics\n0 0 1210\n0 1 1200\n1 0 1610\n1 1 1600\n"
    )
    record = open_record(path, rate_hz=400)
    assert [(c.name, c.rate_hz, c.all().tolist()) for c in record.channels] == [("PULS", 200, WAVE)]
    assert (record.times_of("sync").tolist(), record.vendor_marks("ppg").tolist()) == ([0.5, 1.5], [0.5])
    assert "--rate is not used" in record.warnings[0]


def test_a_trigger_in_a_row_of_its_own_is_no_sample(tmp_path):
    text = cmrr_text("PULS", WAVE[:90]).replace("\n1100 ", "\n1101 PULS 2048 PULS_TRIGGER\n1100 ")
    (tmp_path / "a.log").write_text(text)
    record = open_record(tmp_path / "a.log")
    assert (record.roles["ppg"].all().tolist(), record.partly_marked) == (WAVE[:90], set())
    assert record.vendor_marks("ppg").tolist() == [0.2525]


def xa_xml():
    """As Siemens's own scripts read it, with two echoes and a zero byte at its end."""
    volumes = "".join(
        f'<Volume ID="{n}" ECO_ID="{echo}"><AnatomSlice ID="0" ACQUISITION_TIME_TICS="{tic + 8 * echo}"/>'
        f'<AnatomSlice ID="1" ACQUISITION_TIME_TICS="{tic + 100}"/></Volume>'
        for n, tic in enumerate((1200, 1600))
        for echo in (0, 1)
    )
    streams = "".join(
        f'<PhysioStream TYPE="{kind}">'
        + "".join(f'<PMU TIME_TICS="{tic}" DATA="{value}"/>\n' for tic, value in rows)
        + "</PhysioStream>"
        for kind, rows in (("PULS", tic_rows(WAVE, 2)), ("RESP", tic_rows(RESTING, 8)))
    )
    return gzip.compress(
        '<?xml version="1.0" encoding="ISO-8859-1"?>\n<!DOCTYPE PhysioData [<!ELEMENT ID (#PCDATA)>]>\n'
        f"<PhysioData><VolumeAcquisitionDescription>{volumes}</VolumeAcquisitionDescription>"
        f"{streams}</PhysioData>\n\0".encode()
    )


def test_the_physio_dicom_of_xa(tmp_path):
    record = open_record(dicom(tmp_path / "a.dcm", {}, xa_xml() + b"\0\0"))
    assert [(c.rate_hz, c.all().tolist()) for c in record.roles.values()] == [(200, WAVE), (50, RESTING)]
    assert (record.times_of("sync").tolist(), record.warnings) == ([0.5, 1.5], [])
    cut = open_record(dicom(tmp_path / "a.dcm", {}, xa_xml()[:1500]))
    assert (cut.roles["ppg"].read(0, 50).tolist(), "cut short" in cut.warnings[0]) == (WAVE[:50], True)


@pytest.mark.parametrize(("every", "is_slices"), [(150, False), (25, True)])
def test_philips_measurement_marks_are_syncs_where_no_volume_is_marked(tmp_path, every, is_slices):
    rows = "".join(f"0 0 0 0 {v} 0 0 0 0 {8 * (n % every == 20):04x}\n" for n, v in enumerate(WAVE))
    (tmp_path / "a.log").write_text(f"# v1raw v2raw v1 v2 ppu resp gx gy gz mark\n{rows}")
    record = open_record(tmp_path / "a.log", rate_hz=500)
    assert record.times_of("sync") == pytest.approx(np.arange(20, 400, every) / 500)
    assert ["marks slices" in warning for warning in record.warnings] == [True] * is_slices


def test_a_stray_cmrr_tick_is_refused(tmp_path):
    (tmp_path / "a.log").write_text(cmrr_text("PULS", WAVE).replace("\n1400 ", "\n14000000 "))
    with pytest.raises(RecordError, match="stray tic"):
        open_record(tmp_path / "a.log")


@pytest.mark.parametrize("kind", ["bids", "wfdb", "edf", "csv"])
def test_no_export_holds_the_site_the_patient_or_the_date(tmp_path, kind):
    for path in (
        philips(tmp_path / "a.log"),
        dicom(tmp_path / "b.dcm", {"PULS": cmrr_text("PULS", WAVE)}),
        dicom(tmp_path / "c.dcm", {}, xa_xml()),
        brainvision(tmp_path),
    ):
        with pytest.raises(SystemExit, match="0"):
            main(["export", str(path), "--format", kind, "--out", str(tmp_path / "out")])
    texts = [file.read_bytes() for file in (tmp_path / "out").iterdir()]
    texts = [gzip.decompress(text) if text.startswith(b"\x1f\x8b") else text for text in texts]
    assert len(texts) >= 4
    assert not any(re.search(rb"Elsewhere|20300101|01.01.(20)?30", text) for text in texts)


def bids(folder, sidecar="sub-01/func/sub-01_task-a_physio.json", **facts):
    table = folder / "sub-01/func/sub-01_task-a_physio.tsv.gz"
    table.parent.mkdir(parents=True)
    table.write_bytes(gzip.compress("".join(f"{v}\tn/a\t{int(v == 700)}\n" for v in WAVE).encode()))
    (folder / "dataset_description.json").write_text("{}")
    usual = {"SamplingFrequency": 100, "StartTime": -1.5, "Columns": ["cardiac", "respiratory", "trigger"]}
    (folder / sidecar).write_text(json.dumps(usual | facts), encoding="utf-16")
    return table


def test_bids_with_an_inherited_sidecar(tmp_path):
    table = bids(tmp_path, "task-a_physio.json")
    record = open_record(table)
    assert record.roles["ppg"].all().tolist() == WAVE
    assert np.isnan(record.roles["resp"].all()).all()
    assert (record.times_of("sync").tolist(), record.scan_start_s) == ([1.0], 1.5)
    assert open_record(table, source="ecg").roles["ecg"].name == "cardiac"


@pytest.mark.parametrize(
    ("facts", "cause"),
    [
        ({"sidecar": "task-b_physio.json"}, "lacks sub-01_task-a_physio.json"),
        ({"Columns": ["cardiac"]}, "has 3 columns, but"),
        ({"SamplingFrequency": None}, "SamplingFrequency"),
        ({"SamplingFrequency": -5}, "impossible"),
        ({"StartTime": "soon"}, "StartTime"),
    ],
)
def test_bids_faults_are_named(tmp_path, facts, cause):
    with pytest.raises(RecordError, match=cause):
        open_record(bids(tmp_path, **facts))


def test_a_cut_bids_table_gives_its_start(tmp_path):
    table = bids(tmp_path)
    table.write_bytes(table.read_bytes()[:-200])
    record = open_record(table)
    held = record.roles["ppg"].all().tolist()
    assert len(held) > 200
    assert held == WAVE[: len(held)]
    assert "cut short" in record.warnings[0]


def test_real_pmu_logs(corpus):
    record = open_record(corpus / "vendor/example_01.puls")
    ppg = record.roles["ppg"].all()
    assert ppg[:11].tolist() == [1236, 1251, 1428, 1679, 1871, 1944, 1900, 1797, 1694, 1797, 1900]
    assert ppg.max() < 4096
    assert [channel.rate_hz for channel in record.channels] == [50, 50, 200]
    assert record.seconds == pytest.approx((46462615 - 45927920) / 1e3, abs=0.1)
    assert (sum(note.text == "PULS" for note in record.notes), record.warnings) == (969, [])


def test_real_cmrr_logs(corpus):
    record = open_record(corpus / "vendor/Physio_20180101_120001_PULS.log")
    assert record.roles["ppg"].read(0, 6).tolist() == [2086, 2076, 2071, 2057, 2048, 2038]
    assert record.seconds == pytest.approx((21766695 - 21747857) * 0.0025, abs=0.01)
    syncs_s = record.times_of("sync")
    assert (len(syncs_s), syncs_s[0]) == (30, pytest.approx((21754755 - 21747857) * 0.0025))


def test_real_bids_file(corpus):
    record = open_record(next((corpus / "vendor").glob("*.tsv.gz")))
    assert (record.roles["ppg"].length, record.roles["resp"].read(0, 1)[0]) == (421_000, 0.56256867)
    assert np.std(np.diff(record.times_of("sync"))) < 0.01


@pytest.mark.parametrize(
    ("name", "rate_hz", "length", "first", "marks"),
    [
        ("ve11c_real.puls", 400, 3676, 1703, 12),  # its footer says 9.188 s
        ("SCANPHYSLOG20300101120000.log", 500, 21_500, 1160, 52),
        ("ECGData_epiRT_0101203012_00_00", 40, 33_816, -9, 0),
        ("cmrr_physio.dcm", 200, 4625, 1943, 19),
    ],
)
def test_real_pulse_logs(corpus, name, rate_hz, length, first, marks):
    record = open_record(corpus / "vendor" / name)
    ppg = record.roles["ppg"]
    assert (ppg.rate_hz, ppg.length, ppg.read(0, 1)[0]) == (rate_hz, length, first)
    assert (len(record.vendor_marks("ppg")), "ecg" in record.roles) == (marks, False)
