"""The manual names only links, flags and settings that exist."""

import re

import pytest
import typer

from edge.cli.main import build_app
from edge.engine.settings import load_board
from edge.errors import PadgateError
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
