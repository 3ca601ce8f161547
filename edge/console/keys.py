"""The keys: one table for the dispatch, the footer, the help page and the command palette."""

from typing import NamedTuple

from rich.segment import Segment

from edge.conditions import RULES
from edge.console import palette
from edge.console.text import Line, fit


class Key(NamedTuple):
    shown: str
    actions: dict[str, str]  # by the character or the key's name
    label: str
    help: str


def _key(letter: str, action: str, label: str, help: str) -> Key:
    return Key(letter, {letter: action}, label, help)


KEYS = (
    _key("n", "new_patient", "New patient", "Disarm and forget this patient"),
    _key("s", "source", "Source", "Choose the sensor to trigger from"),
    _key("p", "preset", "Preset", "Set up for a kind of scan"),
    _key("r", "record", "Record", "Start or stop recording"),
    _key("a", "arm", "Arm", "Arm or disarm the pulses"),
    _key("d", "delay", "Delay", "Set the delay of the pulse"),
    _key("m", "mode", "Mode", "Trigger on heart, breath or both"),
    _key("g", "setting", "Setting", "Change any other gate setting"),
    _key("l", "relearn", "Relearn", "Learn the heartbeat again"),
    _key("c", "calibrate", "Calibrate", "Time this patient's beat from R"),
    _key("k", "marker", "Marker", "Mark this moment"),
    _key("f", "freeze", "Freeze", "Freeze the traces; arrows scroll"),
    Key("+-", {"+": "zoom_in", "=": "zoom_in", "-": "zoom_out"}, "Zoom in", "Show less or more time"),
    _key("v", "view", "View", "All traces, or one sensor's"),
    _key("i", "stats", "Statistics", "Counts, timing, trend and rhythm"),
    _key("e", "events", "Events", "Alarms, notes and events"),
    _key("o", "outside", "Clean the ECG", "Show the ECG without its MHD"),
    _key("b", "bench", "Test the hardware", "Test the wiring, time its delays"),
    _key("x", "drill", "Drill", "Practise a fault (demo only)"),
    Key("Enter", {"enter": "acknowledge"}, "Seen", "I have read the alarms"),
    Key("Esc", {"escape": "back"}, "Back", "Back to the live traces"),
    Key("^p", {"ctrl+p": "palette"}, "Search", "Search these commands by name"),
    Key("?", {"?": "help", "h": "help", "f1": "help"}, "More", "This page"),
    Key("q", {"q": "leave", "ctrl+c": "leave"}, "Quit", "Leave; the engine keeps running"),
)
ACTIONS = {pressed: action for key in KEYS for pressed, action in key.actions.items()} | {
    name: name for name in ("up", "down", "left", "right")
}
_IN_FOOTER = ("n", "s", "p", "r", "a", "?", "q")  # what a scan needs
_KEY_OF = {action: key.shown for key in KEYS for action in key.actions.values()}


def with_key(text: str, code: str) -> str:
    """A condition's words, with the key that carries out its remedy."""
    action = RULES[code].action if code in RULES else ""
    return f"{text} (key {_KEY_OF[action]})" if action else text


def footer(width: int, armed: bool = False, recording: bool = False) -> list[Line]:
    """One row on a screen of 80 columns, and more on a narrower one."""
    labels = {key.shown: key.label for key in KEYS if key.shown in _IN_FOOTER}
    labels |= {"a": "Disarm"} if armed else {}
    labels |= {"r": "Stop rec"} if recording else {}
    rows: list[Line] = [[]]
    for shown, label in labels.items():
        if Segment.get_line_length(rows[-1]) + len(f" {shown} {label}") > width:
            rows.append([])
        rows[-1] += [Segment(f" {shown} ", palette.KEY), Segment(f"{label} ", palette.BAR)]
    return [fit(row, width, palette.BAR) for row in rows]
