"""The ways to `padgate calibrate` and `padgate bench`."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from edge.calibrate.budget import presets_of
from edge.console.phase import phase_of
from edge.console.prompts import Choice, Confirm, Prompt
from edge.errors import PadgateError
from edge.messages import Status
from edge.sensors import SENSORS

Tools = dict[str, tuple[str, list[str]]]  # by name: what it does, and the command's arguments
_BEATS = 24  # that a calibration takes, with a few that it leaves out
LISTEN_S = 45  # at the most: twenty beats at 30 a minute, and some to spare
_OVERHEAD_S = 5.0  # to start the command, and to work out its result


class BackgroundCommand(NamedTuple):
    """A command that runs behind the traces."""

    arguments: list[str]
    doing: str
    done: str
    seconds: float
    begun_at: float


def patient(status: Status, socket: Path, start: Callable[[BackgroundCommand], None]) -> Prompt | None:
    """Measure the offset of the source in use against the ECG; without one, offer an estimate."""
    source = status.gate.source
    if source not in status.sources:
        raise PadgateError("this board has no source of beats to calibrate")
    label, ecg = SENSORS[source].label, status.sources.get("ecg")
    words = ["calibrate", "delay", "--source", source, "--apply", "--yes", "--socket", str(socket)]
    warning = "The box is armed: the result may move the pulses of a running scan." * status.armed

    def measure() -> None:
        doing, done = f"Calibrating the {label}: keep the patient still", f"The {label} is calibrated."
        beats_due = max(0, _BEATS - len(status.gate.intervals_s))
        wait_s = _OVERHEAD_S + beats_due * 60 / (status.gate.heart_rate_bpm or 60)
        arguments = [*words, "--quick", "--seconds", str(LISTEN_S)]
        start(BackgroundCommand(arguments, doing, done, wait_s, time.monotonic()))

    def estimate(name: str) -> None:
        done = f"The {label}'s offset is now an estimate."
        start(
            BackgroundCommand(
                [*words, "--preset", name], "Applying the estimate", done, _OVERHEAD_S, time.monotonic()
            )
        )

    if ecg is None or ecg.state != "locked":
        if phase_of(status).basis == "measured":
            raise PadgateError(f"the {label}'s offset is measured already, and holds without the ECG")
        options = {
            name: "{ci_low_ms:.0f} to {ci_high_ms:.0f} ms after R".format(**preset.figures())
            for name, preset in presets_of(source).items()
        }
        question = f"No ECG is on to measure the {label}'s offset. Use a typical one, as an estimate?"
        return Choice(question, warning, options, SENSORS[source].preset, estimate)
    if status.armed:
        return Confirm(f"Calibrate the {label} against the ECG?", warning, measure)
    measure()
    return None


def box(status: Status | None, socket: Path) -> Tools:
    here = ["--socket", str(socket)]
    source = status.gate.source if status else "pad"
    quick = ["bench", "run", "quick"]
    return {
        "budget": ("where the delay comes from", ["calibrate", "budget", *here]),
        "list": ("the saved calibrations", ["calibrate", "list", *here]),
        "rollback": ("go back to the calibration before", ["calibrate", "rollback", *here]),
        "loopback": (
            "the box's own latency, with a cable; disarm first",
            ["calibrate", "loopback", "--apply", *here],
        ),
        "response": (
            "the sound card's low corner; disarm first",
            ["calibrate", "response", "--apply", *here],
        ),
        "watch": (
            f"read out a generator on the {source} input; disarm first",
            ["bench", "watch", "--input", source, *here],
        ),
        "virtual": ("rehearse the quick plan on a virtual board", [*quick, "--via", "virtual"]),
        "cable": ("the quick plan through a loopback cable; disarm first", [*quick, "--via", "cable", *here]),
        "generator": (
            "the quick plan with your generator; disarm first",
            [*quick, "--via", "generator", *here],
        ),
    }


def menu(question: str, tools: Tools, status: Status | None, run: Callable[[list[str]], None]) -> Prompt:
    warning = "The box is armed. Alarms are hidden meanwhile; a result may move the pulses."
    options = {name: purpose for name, (purpose, _) in tools.items()}
    return Choice(
        question, warning if status and status.armed else "", options, "", lambda n: run(tools[n][1])
    )
