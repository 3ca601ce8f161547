"""Tells the operator what to do, on standard error, so that standard output holds the result alone."""

import sys

from edge.errors import PadgateError

UNPLUG = "Unplug the scanner from the trigger output, and take every lead off the patient."


class Guide:
    def __init__(self, wait: bool) -> None:
        self._wait = wait

    def say(self, text: str) -> None:
        print("".join(c if c.isprintable() else " " for c in text), file=sys.stderr, flush=True)

    def ask(self, text: str) -> None:
        """Say it, and wait until it is done."""
        self.say(text + (" Then press Enter." if self._wait else ""))
        if self._wait and not sys.stdin.readline():
            raise PadgateError(
                "nobody answered the prompt; run this in a terminal, or give --yes once it is wired"
            )
