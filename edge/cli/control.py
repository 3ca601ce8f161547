"""padgate status, arm, disarm, set and monitor, which talk to a running engine."""

from typing import Annotated

import typer

from edge.cli.options import JsonOption, SocketOption
from edge.cli.output import print_json
from edge.console.glyphs import GlyphChoice
from edge.engine.client import Client
from edge.engine.places import default_socket
from edge.engine.settings import parse_assignments
from edge.messages import Arm, Disarm, Set, Status


def describe(status: Status) -> str:
    gate, verdict = status.gate, status.verdict
    rate = f"{gate.heart_rate_bpm:.0f} bpm" if gate.heart_rate_bpm else "no heart rate yet"
    withheld = ", ".join(f"{count} {reason}" for reason, count in gate.withheld.items()) or "none"
    lines = [
        ("scan", f"{'yes' if verdict.scan else 'NO'}, {verdict.colour} {verdict.word}: {verdict.text}"),
        ("state", f"{status.state}, {'armed' if status.armed else 'disarmed'}, {rate}"),
        ("board", status.board + (" (simulated)" if status.virtual else "")),
        ("beats", f"{gate.beats} found, {gate.pulses} pulses sent; withheld: {withheld}"),
        ("phase", status.phase_words()),
    ]
    for name, health in status.sources.items():
        remarks = [
            "in use" * (name == gate.source),
            health.state,
            f"quality {health.quality:.2f}",
            health.note,
        ]
        if health.attenuation_db is not None:
            remarks.append(f"noise down {health.attenuation_db:.0f} dB")
        lines.append((name, ", ".join(filter(None, remarks))))
    if status.last_scan:
        lines.append(("last scan", status.last_scan.text))
    if status.running_scan:
        lines.append(("now", f"Scan {status.running_scan} is running"))
    if status.study:
        lines.append(("study", status.study))
    if status.recording:
        lines.append(("recording", status.recording))
    lines += [("ALARM" if alarm.active else "was", alarm.text) for alarm in status.alarms]
    lines += [("note", note) for note in status.notes]
    return "\n".join(f"{label:10}{text}" for label, text in lines)


def status(socket: SocketOption = None, json: JsonOption = False) -> None:
    """Show what the running engine is doing."""
    with Client(socket) as client:
        status = client.status()
    if json:
        print_json(status)
    else:
        print(describe(status))


def arm(socket: SocketOption = None) -> None:
    """Let the running engine send pulses."""
    with Client(socket) as client:
        print(f"armed; state: {client.ask(Arm()).state}")


def disarm(socket: SocketOption = None) -> None:
    """Stop the pulses. The engine goes on finding beats."""
    with Client(socket) as client:
        print(f"disarmed; state: {client.ask(Disarm()).state}")


def set_(
    assignments: Annotated[
        list[str], typer.Argument(metavar="KEY=VALUE...", help="Such as gate.delay_ms=120.")
    ],
    socket: SocketOption = None,
) -> None:
    """Change settings of the running engine, all or none."""
    values = parse_assignments(assignments)
    with Client(socket) as client:
        settings = client.ask(Set(values)).settings
    for key in values:
        table, _, name = key.lower().partition(".")
        print(f"{table}.{name} = {settings[table][name]}")


def monitor(
    socket: SocketOption = None,
    glyphs: Annotated[
        GlyphChoice,
        typer.Option(help="The characters to draw with; `auto` goes by TERM and the encoding."),
    ] = "auto",
) -> None:
    """Open the operator's console. Leaving it leaves the engine running."""
    from edge.console.app import run_console

    run_console(socket or default_socket(), glyphs)
