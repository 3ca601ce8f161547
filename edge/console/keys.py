"""The keys: one table for the dispatch, the footer and the help page."""

from functools import lru_cache
from typing import NamedTuple

from rich.segment import Segment

from edge.console import palette
from edge.console.text import Line, fit


class Key(NamedTuple):
    shown: str
    actions: dict[str, str]  # by the character or the key's name
    label: str
    help: str
    essential: bool = True  # in the footer even on a small screen


def _key(letter: str, action: str, label: str, help: str, essential: bool = True) -> Key:
    return Key(letter, {letter: action}, label, help, essential)


KEYS = (
    _key("a", "arm", "Arm", "Arm or disarm the pulses"),
    _key("s", "source", "Source", "Choose the sensor to trigger from"),
    _key("d", "delay", "Delay", "Set the delay of the pulse"),
    _key("m", "mode", "Mode", "Trigger on heart, breath or both"),
    _key("p", "preset", "Preset", "Set up for a kind of scan"),
    _key("l", "relearn", "Relearn", "Learn the heartbeat again"),
    _key("n", "new_patient", "New patient", "Disarm and forget this patient"),
    _key("r", "record", "Record", "Start or stop recording"),
    _key("k", "marker", "Marker", "Mark this moment"),
    _key("f", "freeze", "Freeze", "Freeze the traces; arrows scroll"),
    Key("+-", {"+": "zoom_in", "=": "zoom_in", "-": "zoom_out"}, "Zoom", "Show less or more time"),
    _key("v", "view", "View", "All traces, or one sensor's"),
    _key("i", "stats", "Stats", "Statistics and rhythm"),
    _key("e", "events", "Events", "Alarms, notes and events", False),
    _key("o", "outside", "Outside bore", "ECG baseline, outside the bore", False),
    _key("g", "setting", "Setting", "Change any other gate setting", False),
    _key("c", "calibrate", "Calibrate", "Measure delays"),
    _key("b", "bench", "Bench", "Test the box"),
    Key("Enter", {"enter": "acknowledge"}, "Seen", "I have read the alarms", False),
    Key("Esc", {"escape": "back"}, "Back", "Back to the live traces", False),
    Key("?", {"?": "help", "h": "help", "f1": "help"}, "Help", "This page"),
    Key("q", {"q": "leave", "ctrl+c": "leave"}, "Quit", "Leave; the engine keeps running"),
)
ACTIONS = {pressed: action for key in KEYS for pressed, action in key.actions.items()} | {
    name: name for name in ("up", "down", "left", "right")
}
_FOOTER_ROWS = 2


@lru_cache(maxsize=8)
def footer(armed: bool, recording: bool, width: int) -> list[Line]:
    """As many of the keys as fit in two rows; a narrow screen takes more rows for the essential ones."""
    labels = {key.shown: key.label for key in KEYS}
    if armed:
        labels["a"] = "Disarm"
    if recording:
        labels["r"] = "Stop rec"
    essential = {key.shown: labels[key.shown] for key in KEYS if key.essential}
    for entries, gap in ((labels, "  "), (essential, "  "), (essential, "")):
        if len(rows := _flow(entries, gap, width)) <= _FOOTER_ROWS:
            break
    return [fit(row, width, palette.BAR) for row in rows]


def _flow(labels: dict[str, str], gap: str, width: int) -> list[Line]:
    rows: list[Line] = [[]]
    for shown, label in labels.items():
        if Segment.get_line_length(rows[-1]) + len(f" {shown} {label}") > width:
            rows.append([])
        rows[-1] += [Segment(f" {shown} ", palette.KEY), Segment(label + gap, palette.BAR)]
    return rows
