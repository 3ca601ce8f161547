"""The BIDS export, as the programs that take it read it."""

import gzip
import json
import os
import re
import struct
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pydicom
import pytest

from edge.formats.record import Channel
from edge.formats.registry import open_record, write_channels
from edge.hardware.settings import VirtualSettings
from edge.sim.world import World
from tests.conftest import ROOT
from tests.formats.made import run_live, save, signal, world

NAME = "sub-01_task-rest"
MARKER = 'say "hold"\tnow'


@pytest.fixture
def export(padgate, tmp_path):
    def run(path, *words):
        return padgate("export", path, "--format", "bids", "--out", tmp_path / "sub-01/func", *words)

    return run


@pytest.fixture
def table(tmp_path):
    """The rows of one file, indexed by their time from the start of the scan, and its sidecar."""

    def read(ending, name=NAME):
        stem = tmp_path / f"sub-01/func/{name}_{ending}"
        facts = json.loads(stem.with_suffix(".json").read_text())
        rows = pd.read_csv(f"{stem}.tsv.gz", sep="\t", names=facts["Columns"])
        if "StartTime" in facts:
            rows.index = facts["StartTime"] + rows.index / facts["SamplingFrequency"]
        return rows, facts

    return read


def rises(column):
    return column.index[np.diff(column, prepend=0) > 0].to_numpy()


def with_line(path, seconds, syncs_s, names=("ppg",)):
    line = np.isin(np.arange(250 * seconds) // 5, np.rint(np.multiply(syncs_s, 50)))
    channels = [Channel.of(name, 250, signal(name, 250, seconds)) for name in names]
    write_channels(path, [*channels, Channel.of("TTL", 250, 5 * line)])
    return path


def pad_recording(path, seconds=60):
    patient = World(VirtualSettings(seed=5))
    rows = patient.feed(["pad", "pad_ref", "resp"], 500).read(500 * seconds)
    line = (np.arange(len(rows)) % 1000 < 10) & (np.arange(len(rows)) >= 5000)
    signals = {"pad": rows[:, 0], "pad_ref": rows[:, 1], "trigger": line}
    write_channels(path, [Channel.of(name, 500, samples) for name, samples in signals.items()])
    return path, patient.beats(0, seconds) - 10, Channel.of("belt", 500, rows[:, 2])


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    script = {2: ("sync", ""), 4: ("sync", ""), 12: ("marker", MARKER), 16: ("samples", np.nan)}
    return open_record(run_live(tmp_path_factory.mktemp("r") / "a.padgate", 20, script=script, from_s=0.4))


def test_a_live_recording(export, table, live):
    assert export(live.path, "--name", NAME, "--source", "ecg").stderr == ""
    ecg, facts = table("recording-cardiac_physio")
    ppg, other = table("recording-ppg_physio")
    assert (facts["Columns"], other["Columns"]) == (
        ["cardiac", "trigger", "gate_out", "timestamp"],
        ["trigger", "ppg"],
    )
    assert (facts["SamplingFrequency"], other["SamplingFrequency"]) == (500, 125)
    assert (facts["StartTime"], other["StartTime"], facts["StartTimeKnown"]) == (-1.6, -1.6, True)
    np.testing.assert_allclose(ecg.cardiac, live.roles["ecg"].all()[200:], rtol=1e-8)
    np.testing.assert_allclose(ppg.ppg, live.roles["ppg"].all()[50:], rtol=1e-8)
    assert (rises(ecg.trigger), rises(ppg.trigger)) == (pytest.approx([0, 2]), pytest.approx([0, 2]))
    # The file lacks the first 0.4 s that the box saw, so its replay locks one beat later, and its lag may
    # be one step of 0.5 ms behind. A sample is 2 ms.
    assert rises(ecg.gate_out) + 2 == pytest.approx(live.times_of("pulse")[1:] + 0.001, abs=0.0015)

    events, _ = table("recording-cardiac_physioevents")
    beats, true_s = events[events.trial_type == "heartbeat"], world().beats(0.45, 20) - 2
    assert beats.onset.to_numpy() == pytest.approx(true_s, abs=0.015)  # one lies in the gap
    np.testing.assert_allclose(ecg.timestamp, ecg.index, atol=1e-6)
    assert events.message[events.trial_type == "marker"].tolist() == ['say "hold" now']
    assert rises(table("recording-beats_physio")[0].cardiac) == pytest.approx(beats.onset, abs=0.0021)


def test_an_export_reads_back_with_its_sensor_and_its_start(export, tmp_path):
    export(with_line(tmp_path / "a.csv", 20, [4, 6, 8], ("ecg2", "resp", "ecg")), "--name", NAME)
    record = open_record(tmp_path / f"sub-01/func/{NAME}_physio.json")
    assert [channel.name for channel in record.channels] == ["ecg", "resp", "trigger", "ecg2"]
    assert (record.scan_start_s, record.times_of("sync").tolist()) == (4, [4, 6, 8])


def test_a_start_that_is_not_known_says_so_in_the_file(export, table, tmp_path):
    path = save(tmp_path / "x.csv", seconds=10)
    assert "StartTime is unknown" in export(path).stderr
    assert [table(end, "x")[1]["StartTimeKnown"] for end in ("physio", "recording-beats_physio")] == [
        False
    ] * 2
    assert open_record(tmp_path / "sub-01/func/x_physio.json").scan_start_s is None
    assert export(path, "--start-time-s", -7.5, "--force").stderr == ""
    facts = table("physio", "x")[1]
    assert (facts["StartTime"], facts["StartTimeKnown"]) == (-7.5, True)


def test_each_run_has_its_own_files(export, table, tmp_path):
    runs_s = [[4, 6, 8, 12, 14], [70, 70.8, 71.6, 72.4]]  # one sync is lost, and one is a stray
    path = with_line(tmp_path / "a.hea", 140, [*runs_s[0], 40, *runs_s[1]])
    assert "2 at 70 s with 4 syncs" in export(path, "--name", NAME).stdout
    for n, syncs_s in enumerate(runs_s, 1):
        rows, facts = table(f"run-{n}_physio")
        assert rises(rows.trigger) == pytest.approx(np.subtract(syncs_s, syncs_s[0]))
        assert facts["StartTime"] == (-4, -60)[n - 1]
    np.testing.assert_allclose(rows.cardiac, signal("ppg", 250, 140)[2500:33_100], atol=1e-4)
    assert "pick one with --run" in export(path, "--name", f"{NAME}_run-7").stderr
    assert "pick one with --run" in export(path, "--run", 3).stderr
    assert export(path, "--name", f"{NAME}_run-7", "--run", 2).returncode == 0
    assert table("run-7_physio")[0].equals(rows)


def pmu_log(folder, start_s):
    """The scanner's clock gains 0.1 % on the unit's."""
    samples = " ".join(f"{2000 + 500 * value:.0f}" for value in signal("ppg", 50, 200))
    times = {"StartMDH": start_s, "StopMDH": start_s + 200.2, "StartMPCU": 5, "StopMPCU": 205}
    footer = "".join(f"Log{key}Time: {round(1000 * (value % 86_400))}\n" for key, value in times.items())
    (folder / "a.puls").write_text(f"1 2 40 280 {samples} 5003\n{footer}6003\n")
    return folder / "a.puls"


def image(folder, **facts):
    """A run of 20 volumes, of one voxel each."""
    folder.mkdir(parents=True, exist_ok=True)
    header = bytearray(352)
    struct.pack_into(
        "<i36x8h14x2h2x8ff", header, 0, 348, 4, 1, 1, 1, 20, 1, 1, 1, 2, 8, *[1] * 4, *[2] * 4, 352
    )
    header[123], header[344:347] = 10, b"n+1"
    (folder / f"{NAME}_bold.nii.gz").write_bytes(gzip.compress(bytes(header) + bytes(20), mtime=0))
    (folder / f"{NAME}_bold.json").write_text(json.dumps({"RepetitionTime": 2, "TaskName": "rest"} | facts))
    return folder / f"{NAME}_bold.json"


def dicom_image(folder, **facts):
    dataset = pydicom.Dataset()
    dataset.update({"SOPClassUID": "1.2", "SOPInstanceUID": "1.2", "RepetitionTime": 2000, **facts})
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    dataset.save_as(folder / "MR1", enforce_file_format=True)
    return folder / "MR1"


@pytest.mark.parametrize(
    ("make", "facts", "volumes"),
    [
        (image, {"AcquisitionTime": "00:00:40.100000"}, 20),
        (image, {"AcquisitionDateTime": "2030-01-01T00:00:40.1"}, 20),
        (dicom_image, {"AcquisitionTime": "000044.100000", "AcquisitionNumber": 3}, 0),
        (dicom_image, {"AcquisitionDateTime": "20300101000040.1", "NumberOfTemporalPositions": 20}, 20),
    ],
)
def test_a_log_without_syncs_is_aligned_by_the_scanners_clock(export, table, tmp_path, make, facts, volumes):
    """The log starts a minute before midnight, and the run 100 s of the log's later."""
    log, named = pmu_log(tmp_path, 86_340), ("--name", NAME) * (make is dicom_image)
    assert "--run with the run's sidecar" in export(log).stderr
    assert export(log, "--run", make(tmp_path, **facts), *named).stderr == ""
    rows, about = table("recording-beats_physio")
    assert about["StartTime"] == pytest.approx(-60.06, abs=0.005)
    assert rises(rows.trigger) == pytest.approx(2 * np.arange(volumes), abs=0.005)
    beats_s = rises(rows.cardiac)
    true_s = 1.001 * (world().beats(0, 200) + 0.299 - 100)  # the simulated finger's upstroke lags by so much
    assert np.abs(beats_s[:, None] - true_s).min(axis=1).max() < 0.01


def test_an_image_from_another_time_or_without_one_is_refused(export, tmp_path):
    log = pmu_log(tmp_path, 3600)
    assert "belong together" in export(log, "--run", image(tmp_path, AcquisitionTime="02:00:00")).stderr
    assert "states no AcquisitionTime" in export(log, "--run", image(tmp_path)).stderr
    assert "scanner's clock" in export(save(tmp_path / "x.csv", seconds=2), "--run", image(tmp_path)).stderr
    assert not (tmp_path / "sub-01").exists()


def test_the_bids_validator_finds_no_fault(export, tmp_path, live):
    import bids_validator_deno
    from deno import find_deno_bin

    image(tmp_path / "sub-01/func")
    (tmp_path / "dataset_description.json").write_text('{"Name": "test", "BIDSVersion": "1.11.0"}')
    (tmp_path / ".bidsignore").write_text("/a.*\n")
    export(live.path, "--name", NAME)
    export(with_line(tmp_path / "a.csv", 20, [4, 6, 8], ("ecg", "resp")), "--name", f"{NAME}_run-2")
    bundle = Path(bids_validator_deno.__file__).with_name("bids-validator.js")
    # Unlike the validator's own command, this gives it no right to use the network.
    words = [find_deno_bin(), "run", "--allow-read", "--allow-env", bundle, tmp_path, "--json"]
    done = subprocess.run(words, capture_output=True, env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"})
    result = json.loads(done.stdout)
    issues = result["issues"]["issues"]
    assert result["summary"]["totalFiles"] >= 16
    assert [it for it in issues if it["severity"] == "error" or "physio" in it.get("location", "")] == []


@pytest.mark.filterwarnings("ignore")
def test_neurokit_and_peakdet_take_a_recording_whose_channels_start_apart(export, table, tmp_path):
    import neurokit2
    import peakdet

    samples = {name: signal(name, 250, 40).copy() for name in ("ecg", "resp")}
    samples["ecg"][:30] = samples["resp"][:70] = samples["resp"][-5:] = np.nan
    write_channels(tmp_path / "a.csv", [Channel.of(name, 250, values) for name, values in samples.items()])
    export(tmp_path / "a.csv", "--name", NAME)
    rows, onsets = table("physio")[0], table("physioevents")[0].onset.to_numpy()
    onsets = 250 * (onsets - rows.timestamp.iloc[0])
    found = neurokit2.ecg_peaks(rows.cardiac.to_numpy(), 250)[1]["ECG_R_Peaks"]
    assert len(found) >= len(onsets) - 2
    assert np.abs(found[:, None] - onsets).min(axis=1).max() <= 1
    whole = peakdet.load_physio(np.loadtxt(tmp_path / f"sub-01/func/{NAME}_physio.tsv.gz")[:, 1], fs=250)
    smooth = peakdet.operations.filter_physio(whole, 2, "lowpass")
    assert np.corrcoef(smooth.data, samples["resp"][70:-5])[0, 1] > 0.99


def test_the_recipe_takes_a_pad_to_regressors(export, table, tmp_path, monkeypatch):
    path, true_s, belt = pad_recording(tmp_path / "a.hea")
    assert export(path, "--name", NAME).stderr == ""
    rows, facts = table("recording-cardiac_physio")
    assert (facts["Columns"], facts["cardiac"]["Channel"]) == (
        ["cardiac", "respiratory", "trigger", "timestamp"],
        "pad_clean",
    )
    assert table("recording-pad_physio")[1]["Columns"] == ["trigger", "pad", "pad_ref"]
    assert np.corrcoef(rows.respiratory, belt.all()[::2])[0, 1] > 0.9
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/fmri.md").read_text(), re.DOTALL)[1], {})
    regressors, volumes_s = np.loadtxt("retroicor.tsv"), np.arange(0, 50, 2)
    assert regressors.shape == (25, 8)
    # The pad's wave lies a steady time after R, which only turns the phase.
    true = np.exp(2j * np.pi * np.interp(volumes_s, true_s, np.arange(len(true_s))))
    assert abs(np.mean((regressors[:, 0] + 1j * regressors[:, 1]) / true)) > 0.99
    assert np.corrcoef(-regressors[:, 4], belt.all()[5000::1000])[0, 1] > 0.85


def test_a_real_log_goes_to_regressors_with_the_scanners_own_beats(
    export, table, corpus, tmp_path, monkeypatch
):
    path = corpus / "vendor/Physio_20180101_120001_PULS.log"
    assert export(path, "--name", NAME).stderr == ""
    rows, record = table("recording-beats_physio")[0], open_record(path)
    marks_s = record.vendor_marks("ppg") - record.times_of("sync")[0]
    beats_s = rises(rows.cardiac)
    assert np.ptp(marks_s - beats_s[np.searchsorted(beats_s, marks_s) - 1]) < 0.1
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/fmri.md").read_text(), re.DOTALL)[1], {})
    assert np.loadtxt("retroicor.tsv").shape == (30, 8)
