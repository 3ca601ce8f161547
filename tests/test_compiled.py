"""The compiled modules: that they are in use, fit their Python, and decide as it does."""

import ast
import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

from edge import compiled
from tests.conftest import need

BEATS = """
import json
from edge import compiled
from edge.api import Beat, DetectSettings, GateSettings, Pipeline, Stream
from edge.hardware.settings import VirtualSettings
from edge.sim.world import World

streams = [Stream(("pad", "pad_ref"), 500), Stream(("ecg", "ecg2"), 500), Stream(("ppg",), 125)]
world = World(VirtualSettings())
blocks = {it.name: world.feed(it.channels, it.rate_hz).read(40 * it.rate_hz) for it in streams}
for block in blocks.values():
    block[len(block) // 2 :][:30] = float("nan")
events = Pipeline(streams, GateSettings(), DetectSettings()).run(blocks)
beats = [it for it in events if isinstance(it, Beat)]
print(json.dumps([compiled.in_use(), [(it.source, it.reason) for it in beats], [it.ready_s for it in beats]]))
"""


@pytest.fixture(scope="module")
def built():
    need(
        compiled.in_use(), "the compiled modules: run `make compiled`, with a C compiler and Python's headers"
    )


def run(code, **env):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, env=os.environ | env)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_every_listed_module_is_compiled(built):
    for name in compiled.sources():
        assert str(compiled.folder()) in __import__(name, fromlist=["_"]).__file__


def test_python_finds_the_same_beats(built):
    fast, slow = run(BEATS), run(BEATS, PADGATE_COMPILED="0")
    assert (fast[0], slow[0]) == (True, False)
    assert fast[1] == slow[1]
    assert {source for source, reason in fast[1] if not reason} == {"pad", "ecg", "ppg"}
    np.testing.assert_allclose(fast[2], slow[2], rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [("dsp/ring.py", "class RingBuffer", "EDITED = 1\nclass RingBuffer"), ("compiled.py", '"-O1"', '"-O2"')],
    ids=["source", "flags"],
)
def test_after_an_edit_the_python_runs_and_says_so_once(built, tmp_path, name, old, new):
    shutil.copytree(compiled.PACKAGE, tmp_path / "edge", ignore=shutil.ignore_patterns("__pycache__"))
    code = (
        "import subprocess, sys, edge.dsp.ring; print(edge.dsp.ring.__file__.endswith('.py')); "
        "subprocess.run([sys.executable, '-c', 'import edge'])"
    )

    def output():
        done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path)
        return done.stdout, done.stderr

    assert output() == ("False\n", "")
    path = tmp_path / "edge" / name
    path.write_text(path.read_text().replace(old, new))
    assert output() == ("True\n", compiled.STALE + "\n")


def declared():
    """By compiled class: its base, and for each attribute whether Python can reach it."""
    classes = {}
    for source in compiled.sources().values():
        for part in source.with_suffix(".pxd").read_text().split("cdef class ")[1:]:
            name, base = re.match(r"(\w+)\(?(\w*)", part).groups()
            lines = re.findall(r"cdef (public )?(?:long long|\w+) ([\w, ]+?)(?:  #.*)?$", part, re.M)
            attributes = {each: bool(public) for public, names in lines for each in names.split(", ")}
            classes[name] = source, base, attributes
    return classes


def test_each_attribute_is_declared_once_and_a_public_one_as_public():
    """A compiled class has no others, and would show that only on the path that uses one."""
    classes = declared()
    assert "Guard" in classes
    for name, (source, base, attributes) in classes.items():
        (tree,) = (node for node in ast.parse(source.read_text()).body if getattr(node, "name", "") == name)
        stored = {
            node.attr
            for node in ast.walk(tree)
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
            if getattr(node.value, "id", "") == "self"
        }
        while base:
            stored, base = stored - set(classes[base][2]), classes[base][1]
        assert stored == set(attributes), name
        assert all(public or each.startswith("_") for each, public in attributes.items()), name
