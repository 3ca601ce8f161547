from typing import get_args

import pytest

from edge import schema
from edge.cli.options import gate_values
from edge.engine.settings import Settings
from edge.errors import SettingsError
from edge.gate.settings import GateSettings, Preset
from edge.gate.settings import expand_preset as expand


def test_a_preset_lies_beneath_what_the_user_gave_in_any_case():
    gate = schema.build(GateSettings, expand({"Preset": " Inversion-Recovery", "EVERY": 3}))
    assert (gate.preset, gate.every, gate.reject) == ("inversion-recovery", 3, True)


def test_without_a_preset_nothing_is_added():
    assert expand({"delay_ms": 5}) == {"delay_ms": 5}


@pytest.mark.parametrize("first", get_args(Preset))
@pytest.mark.parametrize("second", get_args(Preset))
def test_a_preset_leaves_nothing_of_the_one_before(first, second):
    before = schema.changed(GateSettings(), expand({"preset": first}))
    wanted = expand({"preset": second})
    assert schema.changed(before, wanted) == schema.build(GateSettings, wanted)


def test_set_goes_over_flags_and_flags_over_the_preset():
    values = gate_values(
        ["delay_ms=7", "detect.canceller=off"], preset="cine", reject=False, delay_ms=5, mode=None
    )
    gate = schema.changed(Settings(), values).gate
    assert gate == GateSettings(delay_ms=7, preset="cine", reject=False)


def test_an_unknown_preset_is_refused_with_the_nearest():
    with pytest.raises(SettingsError, match="did you mean 'free-breathing'"):
        schema.changed(Settings(), gate_values(preset="free breathing"))
