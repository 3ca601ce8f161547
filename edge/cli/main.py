"""The padgate command. Each subcommand's module is imported only when it is needed."""

import io
import os
import sys
from collections.abc import Iterable
from importlib import import_module
from importlib.util import find_spec
from typing import Annotated, Any

import typer

from edge import __version__
from edge.cli.options import add_command
from edge.cli.output import warn
from edge.errors import PadgateError

# The module of each command, in the order of --help. It has a function or a group of the command's name.
COMMANDS = {
    "demo": "demo",
    "run": "run",
    **dict.fromkeys(("monitor", "status", "arm", "disarm", "set"), "control"),
    **dict.fromkeys(("boards", "doctor"), "run"),
    **dict.fromkeys(("replay", "score", "report", "cine"), "score"),
    **{name: name for name in ("export", "rhythm", "calibrate", "generate", "bench")},
    **dict.fromkeys(("clean", "mhd"), "magnet"),
}
# These run an engine or talk to one, which takes Unix sockets, signals and file locks.
LIVE_COMMANDS = ("demo", "run", "monitor", "status", "arm", "disarm", "set", "doctor", "calibrate", "bench")


def build_app(commands: Iterable[str] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )

    @app.callback(invoke_without_command=True)
    def _(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
        """A cardiac trigger box for MRI. A research instrument, not a medical device."""
        if version:
            print(f"padgate {__version__}")
            raise typer.Exit

    for name in commands:
        module = import_module(f"edge.cli.{COMMANDS[name]}")
        add_command(app, name, getattr(module, name, None) or getattr(module, f"{name}_"))
    return app


def _explain(error: Any) -> None:
    """A wrong command line in one line, as every other bad input. A command given alone shows its help."""
    text, context = error.format_message(), getattr(error, "ctx", None)
    if text.startswith("Usage:"):
        print(text)
    else:
        command = context.command_path if context else "padgate"
        warn(f"{' '.join(text.split()).rstrip('.')}; see `{command} --help`")


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # users' text may not fit the locale
    is_unix = find_spec("fcntl") is not None
    usable = [name for name in COMMANDS if name not in LIVE_COMMANDS or is_unix]
    chosen = [name for name in arguments[:1] if name in COMMANDS]
    if chosen and chosen[0] not in usable:
        warn(f"`{chosen[0]}` needs Linux; on this system, use score, report, export or cine on a recording")
        sys.exit(1)
    app = build_app(chosen or usable)
    try:
        sys.exit(app(arguments, prog_name="padgate", standalone_mode=False) or 0)
    except typer.Abort:
        warn("stopped at a question; answer it, or give --yes")
    except typer.TyperException as error:
        _explain(error)
        sys.exit(2)
    except PadgateError as error:
        warn(str(error))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        warn(f"{place}{error.strerror or error}; check the path, its rights and the free space")
    sys.exit(1)
