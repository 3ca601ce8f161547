"""The sound cards as ALSA has them: which one a profile means, and how its mixer must be set.

The kernel's list of cards is used, because PortAudio's leaves out a card that is in use.
"""

import math
import re
import shlex
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from edge.errors import HardwareError

_ADDRESS = r"\s*\(?hw:(\d+),(\d+)\)?"
# Each row has a switch, its right value, the harm of the wrong one, and whether that mutes the input.
SWITCHES = (
    ("Auto Gain Control", "off", "defeats the canceller", False),
    ("ADC High Pass Filter Switch", "off", "cuts into the heartbeat and the breathing", False),
    ("Line Capture Switch", "on", "mutes the input", True),
)
SELECTOR = r"Input Mux|(Capture|Input) Source"  # the WM8731's name for it, and ALSA's standard ones
# The engine sees only the card's clipping, so the card must clip before the pad's preamplifier does.
# That takes a gain of 0 dB, or more on a card that attenuates its input.
LEAST_GAIN_DB = {"audioinjector": 6.0}


class Card(NamedTuple):
    """One capture device of a card."""

    number: int  # it changes with the order of plugging
    device: int
    name: str
    id: str  # unique: a second card of one kind gets a suffix
    pcm: str  # "USB Audio" on every USB card
    long_name: str  # with the USB port

    @property
    def address(self) -> str:
        return f"hw:{self.number},{self.device}"


def list_cards(root: Path = Path("/")) -> list[Card]:
    try:
        cards, pcms = ((root / "proc/asound" / name).read_text(errors="replace") for name in ("cards", "pcm"))
    except OSError:
        return []
    named = {
        int(number): (name.strip(), id_, long_name.strip())
        for number, id_, name, long_name in re.findall(r"(?m)^ *(\d+) \[(.*?) *\]: .*? - (.*)\n(.*)", cards)
    }
    return [
        Card(int(number), int(device), *names[:2], pcm.strip(), names[2])
        for number, device, pcm in re.findall(r"(?m)^(\d+)-(\d+): .*? : (.*?) : .*capture \d+", pcms)
        if (names := named.get(int(number)))
    ]


def match_card(wanted: str, cards: Sequence[Card]) -> Card | None:
    """The card that `sound.device` names; None if it names none, as for a sound server's input."""
    text = plain(wanted)
    # PortAudio writes "card: PCM", less the words that the two share, and "-" if none is left.
    card_part, _, pcm_part = text.partition(": ")
    if not text:  # only a number was given
        return next((card for card in cards if card.address in wanted), None)
    for fits in (
        lambda card: text in (card.name.lower(), f"{card.name}: {card.pcm}".lower()),
        lambda card: text == card.id.lower(),
        lambda card: text in f"{card.name}: {card.pcm}\n{card.id}\n{card.long_name}".lower(),
        lambda card: pcm_part and card_part in card.name.lower() and pcm_part.strip("-") in card.pcm.lower(),
    ):
        if found := list(filter(fits, cards)):
            break
    if len(found) > 1:
        found = [card for card in found if card.address in wanted] or found
    if len(found) > 1:
        choices = " or ".join(repr(_own_name(card, found)) for card in found)
        raise HardwareError(f"sound.device = {wanted!r} fits {len(found)} inputs; write {choices}")
    return found[0] if found else None


def plain(name: str) -> str:
    """A name without ALSA's card number, which changes."""
    return re.sub(_ADDRESS, "", name).strip().lower()


def _own_name(card: Card, rivals: list[Card]) -> str:
    """The name that tells `card` from the others and is least likely to change."""
    others = "\n".join(f"{it.name}: {it.pcm}\n{it.long_name}" for it in rivals if it != card)
    names = (card.name, f"{card.name}: {card.pcm}", *re.findall(r" at (\S+),", card.long_name))
    return next((name for name in names if name not in others), f"{card.name} ({card.address})")


class Misset(NamedTuple):
    """A mixer control that has a harmful value."""

    control: str
    wanted: str
    harm: str
    mutes: bool

    def command(self, card: Card) -> tuple[str, ...]:
        return ("amixer", "-c", str(card.number), "cset", f"name={self.control}", self.wanted)

    def advice(self, card: Card) -> str:
        fix = f"{shlex.join(self.command(card))} && sudo alsactl store"
        return f"{self.control} is not {self.wanted}, which {self.harm}; run {fix}"


def misset_controls(card: Card, has_pad: bool, exact: bool = False) -> list[Misset]:
    """More gain than the pad needs only costs headroom, so it counts only if the gain is to be `exact`."""
    found = []
    for control in _run("amixer", "-c", str(card.number), "contents").split("numid="):
        if not (parts := re.search(r"(?s)name='(.*?)'.*?\n  : values=(\S+)", control)):
            continue
        name, values = parts[1], set(parts[2].split(","))
        items = dict(re.findall(r"Item #(\d+) '(.*)'", control))
        lines = [item for item in items.values() if item.startswith("Line")]
        if re.search(SELECTOR, name) and lines and {items.get(it) for it in values} - set(lines):
            found.append(Misset(name, lines[0], "leaves the line input unheard", True))
        found += [Misset(*switch) for switch in SWITCHES if switch[0] == name and values != {switch[1]}]
        is_gain = has_pad and re.fullmatch("(Line |PCM )?Capture Volume", name)
        least = _least_volume(card, control) if is_gain else None
        if least is not None and (values != {str(least)} if exact else min(map(int, values)) < least):
            found.append(Misset(name, str(least), "lets the pad's preamplifier clip unseen", False))
    return found


def _least_volume(card: Card, control: str) -> int | None:
    """The lowest setting with enough gain. amixer gives a control's scale by its step, or by its ends."""
    scale = re.search(r"(?s)min=(-?\d+),max=(-?\d+).*-min=(\S+?)dB,(step|max)=(\S+?)dB", control)
    if not scale or not (steps := int(scale[2]) - int(scale[1])):
        return None
    lowest_db = float(scale[3])
    step_db = float(scale[5]) if scale[4] == "step" else (float(scale[5]) - lowest_db) / steps
    least_db = next((gain_db for name, gain_db in LEAST_GAIN_DB.items() if name in card.name), 0.0)
    return int(scale[1]) + min(steps, math.ceil(round((least_db - lowest_db) / (step_db or math.inf), 6)))


def set_controls(card: Card, has_pad: bool, backup: Path) -> None:
    """`alsactl restore --file BACKUP` undoes it."""
    if backup.exists():
        raise HardwareError(f"{backup} exists, and is never overwritten; give another name")
    wrong = misset_controls(card, has_pad, exact=True)  # alsactl starts an unknown card at +12 dB
    _run("alsactl", "--file", str(backup), "store", str(card.number))
    for control in wrong:
        _run(*control.command(card))
    _run("alsactl", "store", str(card.number))


def _run(*command: str) -> str:
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=10, check=True).stdout
    except subprocess.CalledProcessError as error:
        cause = " ".join(error.stderr.split())
        raise HardwareError(f"{command[0]} failed ({cause}); join the group audio, or use sudo") from None
    except (OSError, subprocess.TimeoutExpired):
        raise HardwareError(f"{command[0]} does not run; install alsa-utils") from None
