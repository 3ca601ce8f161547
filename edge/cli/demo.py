"""padgate demo"""

import time
from pathlib import Path
from typing import Annotated, Any

import typer

from edge import schema
from edge.channels import BEAT_SOURCES, CHANNELS
from edge.cli.control import describe
from edge.cli.options import AimFlags, JsonOption, SetOption, SourceOption, gate_values
from edge.cli.output import print_json
from edge.cli.record_flags import RecordFlags
from edge.engine.client import Client
from edge.engine.launch import launched
from edge.engine.settings import Settings, load_board
from edge.errors import PadgateError, RecordError
from edge.formats.record import Recording

HEADLESS_S = 30.0


def demo(
    aim: AimFlags,
    reading: RecordFlags,
    record: Annotated[Path | None, typer.Option(metavar="FILE", help="Play a recording instead.")] = None,
    field: Annotated[
        float | None, typer.Option(metavar="TESLA", help="Add the magnet's MHD to the ECG.")
    ] = None,
    source: SourceOption = None,
    assignments: SetOption = None,
    headless: Annotated[bool, typer.Option("--headless", help="No console; print a summary.")] = False,
    seconds: Annotated[
        float | None,
        typer.Option(min=0, max=1e6, help="How long to run headless.", show_default=f"{HEADLESS_S:g}"),
    ] = None,
    json: JsonOption = False,
) -> None:
    """Run the engine and its console on a simulated patient. Needs no hardware."""
    values: dict[str, Any] = {"gate.armed": True} | ({} if field is None else {"virtual.field_t": field})
    values |= gate_values(assignments, source=source, **vars(aim))
    settings = load_board("virtual")
    if record:
        lone = source if source in BEAT_SOURCES else "pad"
        settings = _fitted_to(reading.open(record, lone), reading.rate_hz, settings)
    settings = schema.changed(settings, values)
    if not (headless or json):
        from edge.console.app import require_terminal, run_console

        if seconds is not None:
            raise PadgateError("--seconds is for a run without the console; add --headless")
        require_terminal()
        with launched(settings) as socket:
            run_console(socket)
        return
    with launched(settings) as socket, Client(socket) as client:
        time.sleep(HEADLESS_S if seconds is None else seconds)
        status = client.status()
    if not json:
        print(describe(status))
        return
    gate = status.gate
    counts = {"beats": gate.beats, "pulses": gate.pulses, "heart_rate_bpm": gate.heart_rate_bpm}
    alarms = [alarm.text for alarm in status.alarms]
    print_json(
        counts
        | {"found": gate.found, "caution": gate.caution, "pulse_ms": gate.pulse_ms}
        | {"withheld": gate.withheld, "source": gate.source, "state": status.state, "alarms": alarms}
        | {"verdict": status.verdict, "rotation_frames": gate.rotation_frames, "last_scan": status.last_scan}
    )


def _fitted_to(record: Recording, rate_hz: float | None, board: Settings) -> Settings:
    """The virtual board with the sensors that the recording has, and no others."""
    path, roles = record.path, record.roles
    sources = [name for name in BEAT_SOURCES if name in roles]
    if not sources:
        raise RecordError(f"{path} has no pad, ECG or PPG channel; say which is which with --channel")
    on_adc = [name for name in ("ecg", "ecg2", "ppg", "resp") if name in roles]
    return schema.changed(
        board,
        {
            "virtual.record": str(path.resolve()),
            "virtual.record_rate_hz": rate_hz,
            "virtual.record_roles": {
                role: channel.name for role, channel in roles.items() if role in CHANNELS
            },
            "gate.source": sources[0],
            "sound": {"device": "virtual", "channels": 1 + ("pad_ref" in roles)} if "pad" in roles else None,
            "adc": [
                {"inputs": {name: "A0"}, "address": 0x48 + n, "ready_pin": 22 + n}
                for n, name in enumerate(on_adc)
            ],
        },
    )
