"""The errors a user can fix."""

from collections.abc import Iterable
from difflib import get_close_matches


class PadgateError(Exception):
    """Bad input or missing hardware. The message is one line: the cause, then the fix."""


class SettingsError(PadgateError):
    """A settings file, key or value was refused."""


class HardwareError(PadgateError):
    """A device is missing, busy or failing."""


class RecordError(PadgateError):
    """A recording cannot be read or written."""


class EngineError(PadgateError):
    """The engine cannot be reached, or refused a request."""


def nearest(word: str, choices: Iterable[str]) -> str:
    """The choice that `word` was most likely meant to be."""
    # The word is cut short, because the engine does this for a client between two pulses.
    return get_close_matches(word[:40].lower(), list(choices), n=1, cutoff=0)[0]
