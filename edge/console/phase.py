"""The row that says where in the heartbeat the pulse falls, and how that is known."""

from typing import TYPE_CHECKING

from rich.style import Style

from edge.console import palette, plot
from edge.console.glyphs import Glyphs
from edge.console.text import NO_VALUE, Line, line, spread
from edge.gate.events import SourcePhase
from edge.messages import Status
from edge.sensors import SENSORS

if TYPE_CHECKING:  # `padgate status` needs the words alone
    from edge.console.model import ConsoleModel

_TREND_CELLS = 12
_WITH_TRENDS = 120  # columns


def phase_of(status: Status) -> SourcePhase:
    return status.gate.phases.get(status.gate.source, SourcePhase())


def phase_words(status: Status, plus_minus: str = "+/-") -> str:
    gate, phase, delay_ms = status.gate, phase_of(status), status.settings["gate"]["delay_ms"]
    if status.settings["gate"]["mode"] == "respiratory":
        return f"Pulse {delay_ms:g} ms after breathing out"
    if gate.pulse_ms is not None:
        at_ms, spread_ms = gate.pulse_ms, gate.pulse_spread_ms
        if phase.basis == "estimated":
            low_ms, high_ms = at_ms - (spread_ms or 0), at_ms + (spread_ms or 0)
            return f"Pulse estimated, {low_ms:z.0f} to {high_ms:z.0f} ms after R"
        within = "" if spread_ms is None else f" {plus_minus} {spread_ms:.0f}"
        words = f"Pulse at R {'-' if at_ms <= -0.5 else '+'} {abs(at_ms):.0f}{within} ms, {phase.basis}"
        if gate.rotation_frames is not None:
            words += f": rotate {gate.rotation_frames} of {status.settings['gate']['cine_frames']} frames"
        return words
    if phase.progress is not None:
        return f"Measuring the pulse's place against the ECG: {phase.progress:.0%}"
    if phase.basis != "unknown":
        return "No pulse can be aimed now"
    if gate.phase_known:
        return f"Pulse {delay_ms:g} ms after the {SENSORS[gate.source].label}'s beat; R is not known"
    return "The pulse's place after R is not known"


def _style(status: Status) -> Style:
    sure = status.gate.pulse_ms is not None and phase_of(status).basis != "estimated"
    return palette.STRONG if sure else palette.YELLOW


def row(model: "ConsoleModel", width: int, glyphs: Glyphs) -> list[Line]:
    if (status := model.status) is None:
        return []
    intervals_s = status.gate.intervals_s if status.gate.heart_rate_bpm else ()
    right = line(f" RR {f'{1e3 * intervals_s[-1]:.0f}' if intervals_s else NO_VALUE} ms ")
    if width >= _WITH_TRENDS:
        for name, shares in (("rate", model.trend.rate_shares()), ("quality", model.trend.qualities)):
            right += line(f" {name} ", palette.FAINT) + line(
                plot.trend(shares, _TREND_CELLS, 1, glyphs)[0], palette.CYAN
            )
    words = phase_words(status, "±" if glyphs.halves else "+/-")
    if phase_of(status).basis == "unknown" and phase_of(status).progress is None and status.gate.phase_known:
        words += " (key c)"
    return [spread(line(f" {words}", _style(status)), right, width)]
