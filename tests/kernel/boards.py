"""What is put on a guest's disk: a shipped profile, and the tapes that its emulated card and ADCs play."""

import re

import numpy as np
import wfdb
from scipy.signal import resample_poly

from edge.api import GateSettings, Trigger, open_record, replay
from edge.dsp.decimate import antialias_delay
from edge.sensors import SENSORS
from tests.conftest import ROOT, corpus_folder
from tests.kernel.guest import build

# The first two are one heart: a real bed sensor under made-up scanner vibration, and the real ECG beside it.
RECORDS = {"pad": "pad-scanner/steady_bed0.hea", "ecg": "pad-bed/bed0_open.hea", "ppg": "ppg/bidmc01.hea"}
TAPE_S, LEARNING_S = 70, 12.0
CARD_HZ, ADC_HZ = 48000, 2000
ADC_STEP_V = 125e-6
LED_PIN, BUTTON_PIN, SYNC_PIN = 27, 24, 25
HAT_OPTIONS = "pisnd.name=audioinjector-pi-soundcard"

# With systemd.setenv=BOARD=NAME among the kernel's options, one disk serves for any shipped profile.
CHOOSE_BOARD = b"""[Service]
ExecStartPre=-+sh -c 'cp /opt/padgate/lib/*/*/edge/data/boards/${BOARD}.toml /etc/padgate/board.toml 2>&-'
"""


def disk(kind, board, edits=()):
    """With the LED, the button and the sync input that the profile offers. An edit is (old text, new)."""
    text = re.sub(r"(?m)^# (\w+_pin = )", r"\1", (ROOT / f"boards/{board}.toml").read_text())
    for old, new in edits:
        text = text.replace(old, new)
    return build(
        kind,
        tapes()
        | {
            "etc/padgate/board.toml": text.encode(),
            "etc/systemd/system/padgate.service.d/board.conf": CHOOSE_BOARD,
        },
    )


def marks_s(source):
    marks = wfdb.read_annotations(str((corpus_folder() / RECORDS[source]).with_suffix("")), annotator="atr")
    return marks.sample / marks.fs


def replayed_s(source):
    """The tape's pulses in a replay, without the delay of the replay's own decimator."""
    record, pulses_s = open_record(corpus_folder() / RECORDS[source]), []
    rate_hz = record.roles[source].rate_hz
    factor = int(rate_hz / SENSORS[source].working_rate_hz)
    for event in replay(record, GateSettings(armed=True, source=source)):
        if isinstance(event, Trigger) and not event.reason:
            if event.pulse_s > TAPE_S:
                break
            pulses_s.append(event.pulse_s)
    return np.array(pulses_s) - (antialias_delay(factor) / rate_hz if factor > 1 else 0.0)


def tapes():
    swing = np.sin(2 * np.pi * 1.2 * np.arange(10 * ADC_HZ) / ADC_HZ)
    made = {"srv/overdriven": adc_tape(3.6 * swing)}  # at a rail 70% of the time
    if corpus_folder().is_dir():
        roles = {source: open_record(corpus_folder() / name).roles for source, name in RECORDS.items()}
        sides = [excerpt(roles["pad"][name], CARD_HZ, 0.4) for name in ("pad", "pad_ref")]
        made["srv/pad"] = np.round(32767 * np.column_stack(sides)).astype("<i2").tobytes()
        left = np.outer(excerpt(roles["ecg"]["ecg"], CARD_HZ, 0.4)[: 20 * CARD_HZ], [32767, 0])
        made["srv/ecg-for-card"] = np.round(left).astype("<i2").tobytes()
        made |= {f"srv/{name}": adc_tape(excerpt(roles[name][name], ADC_HZ, 0.5)) for name in ("ecg", "ppg")}
    return made


def adc_tape(volts):
    """From samples at ADC_HZ, in volts about half the supply."""
    return np.round(volts / ADC_STEP_V).astype("<i2").tobytes()


def excerpt(channel, rate_hz, peak):
    """The start of a recorded channel at another rate, about zero, and scaled to reach `peak`."""
    samples = channel.read(0, round(TAPE_S * channel.rate_hz))
    samples = resample_poly(samples - samples.mean(), rate_hz, round(channel.rate_hz))
    return peak * samples / np.abs(samples).max()
