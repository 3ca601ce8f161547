"""padgate status"""

import typer

from edge.cli.options import JsonOption, SocketOption, print_json
from edge.engine.client import Client
from edge.messages import Status


def describe(status: Status) -> str:
    from edge.console.phase import phase_words

    gate, verdict = status.gate, status.verdict
    rate = f"{gate.heart_rate_bpm:.0f} bpm" if gate.heart_rate_bpm else "no heart rate yet"
    withheld = ", ".join(f"{count} {reason}" for reason, count in gate.withheld.items()) or "none"
    lines = [
        ("scan", f"{'yes' if verdict.scan else 'NO'}, {verdict.colour} {verdict.word}: {verdict.text}"),
        ("state", f"{status.state}, {'armed' if status.armed else 'disarmed'}, {rate}"),
        ("board", status.board + (" (simulated)" if status.virtual else "")),
        ("beats", f"{gate.beats} found, {gate.pulses} pulses sent; withheld: {withheld}"),
    ]
    lines.append(("phase", phase_words(status)))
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
    if status.recording:
        lines.append(("recording", status.recording))
    lines += [("ALARM" if alarm.active else "was", alarm.text) for alarm in status.alarms]
    lines += [("note", note) for note in status.notes]
    return "\n".join(f"{label:10}{text}" for label, text in lines)


def register(app: typer.Typer) -> None:
    @app.command("status")
    def _(socket: SocketOption = None, json: JsonOption = False) -> None:
        """Show what the running engine is doing."""
        with Client(socket) as client:
            status = client.status()
        if json:
            print_json(status)
        else:
            print(describe(status))
