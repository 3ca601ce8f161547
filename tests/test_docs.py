"""The manual names only links, flags and settings that exist, and leaves no setting or command out."""

import re

import msgspec
import pytest
import typer

from edge.cli.main import COMMANDS, build_app
from edge.engine.settings import load_board
from edge.errors import PadgateError
from edge.gate.events import REASONS
from edge.schema import changed
from tests.conftest import ROOT

PAGES = [
    ROOT / "README.md",
    *(
        page
        for folder in ("docs", "boards", "calibration", "systemd")
        for page in (ROOT / folder).glob("*.md")
    ),
]


def everywhere(pattern):
    found = [(page, it) for page in PAGES for it in re.findall(pattern, page.read_text(), re.MULTILINE)]
    assert found
    return found


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page, (name, anchor) in everywhere(r"\]\((?!http)([^)#]*)#?([^)]*)\)"):
        target = page.parent / name if name else page
        assert target.exists(), page
        assert not anchor or anchor in anchors(target), page


def test_commands_have_the_flags_that_are_shown():
    top = typer.main.get_command(build_app())
    for page, line in everywhere(r"(?:^ *|`)padgate ((?:[a-z]+ )[^`#\n]*--[^`#\n]*)"):
        command, words = top, line.split()
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        flags = {flag for parameter in command.params for flag in parameter.opts + parameter.secondary_opts}
        assert set(re.findall(r"--[a-z-]+", line)) <= flags, (page, line)


def test_settings_take_the_values_that_are_shown():
    board = load_board("virtual")
    for page, (key, value) in everywhere(r"\b((?:gate|detect|engine|virtual)\.\w+) ?= ?\"?([\w.-]+)"):
        try:
            changed(board, {key: value})
        except PadgateError as error:
            pytest.fail(f"{page}: {error}")


def quoted(name):
    return set(re.findall(r"`([\w-]+)`", (ROOT / "docs" / name).read_text()))


def test_every_setting_is_described():
    board = msgspec.to_builtins(load_board("virtual"))
    assert set(board["gate"]) - quoted("gating.md") == set()
    tables = [*board["adc"], *(board[name] for name in ("sound", "line", "detect", "engine", "virtual"))]
    keys = {key for table in tables for key in table} - {"faults"}  # these are tables of their own
    assert keys - quoted("settings.md") == set()


def test_every_command_and_every_reason_for_no_pulse_is_described():
    assert set(COMMANDS) - quoted("commands.md") == set()
    assert set(REASONS) - quoted("gating.md") == set()
