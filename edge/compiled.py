"""Runs the compiled modules in place of their Python, where the install has built them.

A module is compiled if a .pxd file beside it declares its C types. The builds lie in a folder named by a
digest of their sources and flags, so an edit never leaves stale code running. After an edit the Python runs
instead, with a notice, until `make compiled`.
"""

import hashlib
import os
import sys
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec
from importlib.util import spec_from_file_location
from pathlib import Path

PACKAGE = Path(__file__).parent
BUILDS = PACKAGE / "_compiled"
# Annotations are for mypy; the .pxd files give the C types. Indices are checked as in Python.
DIRECTIVES = {"annotation_typing": False, "infer_types": True, "auto_pickle": False, "binding": False}
# Only the kernels' loops repay the optimiser's time. A fused multiply-add would round otherwise than Python.
FLAGS = {".py": ["-O1", "-g0", "-ffp-contract=off"], ".pyx": ["-O3", "-g0", "-ffp-contract=off"]}
STALE = "padgate: the compiled modules are out of date, so their slower Python runs; run `make compiled`"


def sources() -> dict[str, Path]:
    """By module name. A .pyx file stands in for the Python of the same name."""
    found = {}
    for types in sorted(PACKAGE.rglob("*.pxd")):
        name = ".".join(types.relative_to(PACKAGE.parent).with_suffix("").parts)
        found[name] = loops if (loops := types.with_suffix(".pyx")).exists() else types.with_suffix(".py")
    return found


def folder() -> Path:
    """Where the build of the present sources and flags belongs, for this Python and this processor."""
    digest = hashlib.sha256(repr((EXTENSION_SUFFIXES[0], DIRECTIVES, FLAGS)).encode())
    for source in sources().values():
        digest.update(source.read_bytes() + source.with_suffix(".pxd").read_bytes())
    return BUILDS / digest.hexdigest()[:16]


class Finder:
    def __init__(self, build: Path) -> None:
        self._files = {path.name.removesuffix(EXTENSION_SUFFIXES[0]): path for path in build.iterdir()}

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        return spec_from_file_location(name, self._files[name]) if name in self._files else None


def use() -> None:
    if os.environ.get("PADGATE_COMPILED") == "0" or not BUILDS.exists():
        return
    if (build := folder()).exists():
        sys.meta_path.insert(0, Finder(build))
    else:
        print(STALE, file=sys.stderr)
        os.environ["PADGATE_COMPILED"] = "0"  # so that child processes do not repeat the notice


def in_use() -> bool:
    return any(isinstance(finder, Finder) for finder in sys.meta_path)
