"""What programs written against a release rely on."""

import inspect
import re
from typing import get_args

import numpy as np
import pytest

from edge import api
from edge.sim import waves
from edge.sim.beats import make_beats
from tests.conftest import ROOT

PAGE = ROOT / "docs/api.md"


def test_the_named_surface_is_kept():
    kept = "Beat Client DetectSettings GateSettings Health PadgateError Pipeline Stream Trigger messages"
    assert {*kept.split(), "open_record", "replay"} <= set(api.__all__) <= set(vars(api))


def test_a_file_and_an_array_give_their_pulses(padgate, tmp_path):
    gate = api.GateSettings(armed=True, source="ecg")
    padgate("generate", "ecg", "--seconds", 20, "--rate-bpm", 60, "--out", tmp_path / "a.wav")
    events = api.replay(api.open_record(tmp_path / "a.wav"), gate)
    assert 10 <= sum(isinstance(it, api.Trigger) and not it.reason for it in events) <= 20

    beats = make_beats(20, 60)
    pipeline = api.Pipeline([api.Stream(("ecg",), 500)], gate, api.DetectSettings())
    events = pipeline.run({"ecg": waves.ecg(np.arange(10_000) / 500, beats)[:, None]})
    pulses_s = [it.pulse_s for it in events if isinstance(it, api.Trigger) and not it.reason]
    assert len(pulses_s) == pipeline.status().pulses >= 10
    assert max(min(abs(beats.times_s - pulse_s)) for pulse_s in pulses_s) < 0.02


def test_settings_made_by_a_program_take_presets_and_ranges():
    gate = api.GateSettings(True, "ecg", preset="inversion-recovery", reject=False)
    assert (gate.armed, gate.source, gate.every, gate.delay_from, gate.reject) == (
        True,
        "ecg",
        2,
        "beat",
        False,
    )
    for make, wrong in (
        (api.GateSettings, {"delay_ms": -5}),
        (api.GateSettings, {"source": "egg"}),
        (api.DetectSettings, {"pad": "x"}),
    ):
        with pytest.raises(api.PadgateError, match=next(iter(wrong))):
            make(**wrong)


def section_of(name):
    """The text under this name's heading in the manual."""
    found = re.search(rf"^### `{name}\b.*?(?=^#|\Z)", PAGE.read_text(), re.MULTILINE | re.DOTALL)
    assert found, f"{PAGE.name} has no heading for {name}"
    return found[0]


def parameters_of(thing):
    return list(inspect.signature(thing).parameters)


@pytest.mark.parametrize("name", api.__all__)
def test_the_manual_describes_each_name_with_its_parameters(name):
    thing, text = getattr(api, name), section_of(name)
    if thing is api.messages:
        requests = get_args(thing.Request)
        wanted = {kind.__name__ for kind in (*requests, *get_args(thing.Telemetry))}
        wanted |= {parameter for kind in requests for parameter in parameters_of(kind)} - {"v"}
    else:
        wanted = set() if thing is api.PadgateError else set(parameters_of(thing))
    assert wanted - set(re.findall(r"`(\w+)`", text)) == set()


def test_the_manual_shows_calls_as_they_are():
    """A call in a heading is of that name, and a call in a table is of one of its methods."""
    shown = []
    for name in api.__all__:
        thing, text = getattr(api, name), section_of(name)
        shown += [(thing, words) for words in re.findall(r"^### `\w+\((\w.*)\)`", text)]
        methods = re.findall(r"^\| `(\w+)\((.*?)\)` \|", text, re.MULTILINE)
        shown += [(getattr(thing, method), words) for method, words in methods]
    assert len(shown) > len(api.__all__)
    for function, words in shown:
        real = [it for it in inspect.signature(function).parameters.values() if it.name != "self"]
        written = [it.name if it.default is it.empty else f"{it.name}={it.default!r}" for it in real]
        given = words.replace('"', "'").split(", ") if words else []
        assert given == written[: len(given)], function
        assert all("=" in word for word in written[len(given) :]), function


def test_the_manuals_example_runs_on_an_array():
    example = next(
        it for it in re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL) if "Pipeline(" in it
    )
    names = {"ecg": waves.ecg(np.arange(10_000) / 500, make_beats(20, 60))}
    exec(example, names)
    assert names["pipeline"].status().heart_rate_bpm == pytest.approx(60, abs=3)
