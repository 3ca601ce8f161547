import pytest

from edge.cli.main import COMMANDS


def test_help_lists_every_command(padgate):
    listed = padgate("--help").stdout.partition("Commands:")[2]
    assert {line.split()[0] for line in listed.splitlines() if line[2:3].isalpha()} == set(COMMANDS)
    assert "loopback" in padgate("calibrate").stdout


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["frob"], "'frob'"),
        (["run"], "--board"),
        (["demo", "--seconds", "abc"], "`padgate demo --help`"),
        (["bench", "timing", "--secnds", "1"], "--seconds"),
    ],
)
def test_a_wrong_command_line_gets_one_line(padgate, words, said):
    done = padgate(*words)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert said in done.stderr
