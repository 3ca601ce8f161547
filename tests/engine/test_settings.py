import os
import resource
import signal
import tomllib
from contextlib import closing

import msgspec
import pytest

from edge import schema
from edge.conditions import message
from edge.engine import layout
from edge.engine.settings import load_board, shipped_files
from edge.engine.store import SavedChanges
from edge.errors import SettingsError
from tests.conftest import ROOT

BOARD = ROOT / "tests/samples/board-format-1.toml"
ECG = '[[adc]]\ninputs = { ecg = "A0" }\n'


@pytest.mark.parametrize("name", shipped_files("board"))
def test_every_shipped_board_loads_and_is_listed(name, padgate):
    board = load_board(name)
    assert board.gate.source in [stream.name for stream in layout.streams(board)]
    assert (board.virtual is not None) == (name == "virtual")
    assert not board.gate.armed
    assert board.description in padgate("boards").stdout


def test_format_1_opens_whole():
    loaded = msgspec.json.decode(msgspec.json.encode(load_board(BOARD)))
    for key, given in tomllib.loads(BOARD.read_text(encoding="utf-8")).items():
        pairs = zip(loaded[key], given, strict=True) if isinstance(given, list) else [(loaded[key], given)]
        assert all((have | want if isinstance(want, dict) else want) == have for have, want in pairs)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("cp1252"),
        lambda text: text.replace("\n", "\r\n\r\n").encode(),
        lambda text: text.replace("[gate]", "[Gate]").replace('source = "ecg"', 'Source = "ECG"').encode(),
        lambda text: text.replace("120.5", '"120.5"').encode(),
    ],
)
def test_however_it_was_saved(save, tmp_path):
    (tmp_path / "b.toml").write_bytes(save(BOARD.read_text(encoding="utf-8")))
    assert load_board(tmp_path / "b.toml") == load_board(BOARD)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (ECG + "[gate]\ndelay = 5", "unknown key 'gate.delay'; did you mean 'gate.delay_ms'?"),
        ("width_ms = 20\n" + ECG, "did you mean 'gate.width_ms'?"),
        (ECG + "[gate]\nwidth_ms = 5", "gate.width_ms = 5 is too small; the nearest valid value is 10"),
        (ECG + "[gate]\ndelay_ms = nan", "gate.delay_ms = nan is not a number"),
        (ECG + "[gate]\ndelay_ms = 1,5", "a point in decimals"),
        (ECG + "[gate]\nevery = 1.6", "the nearest valid value is 2"),
        (ECG + '[gate]\nsource = "ekg"', "did you mean 'ecg'?"),
        (ECG + '[gate]\nsource = "ppg"', "has no channel"),
        (ECG + "rate_hz = 3300", "the nearest is 860"),
        (ECG + "range_mv = 4000", "did you mean 4096?"),
        (ECG + "range_mv = 1000", "did you mean 1024?"),
        (ECG + "ready_pin = 17", "pin 17 is used twice"),
        (ECG + ECG, "channel ecg is used twice"),
        (ECG.replace("ecg", "ecg2"), "ecg2 is fitted without ecg"),
        ("[sound]\n", "sound.device is missing"),
        ("format = 2\n", "upgrade padgate"),
        ("", "has no input"),
    ],
)
def test_a_bad_profile_is_refused_in_one_line(padgate, tmp_path, text, said):
    (tmp_path / "b.toml").write_text(text)
    done = padgate("run", "--board", tmp_path / "b.toml", "--set", "line.backend=mock")
    assert done.returncode == 1
    assert said in done.stderr
    assert done.stderr.count("\n") == 1


@pytest.mark.parametrize("text", ["", "# to do\n", 'format = 1\nname = "x"\n'])
def test_an_empty_profile_is_refused_by_every_command(tmp_path, text):
    (tmp_path / "b.toml").write_text(text)
    with pytest.raises(SettingsError, match="no input and no setting"):
        load_board(tmp_path / "b.toml")


def test_an_unknown_board_names_the_nearest(padgate):
    assert "did you mean 'pi5-usb'?" in padgate("run", "--board", "pi5usb").stderr


def test_the_source_defaults_to_a_fitted_one(tmp_path):
    (tmp_path / "b.toml").write_text(ECG)
    assert load_board(tmp_path / "b.toml").gate.source == "ecg"


def restored(folder, profile):
    with closing(SavedChanges(folder, profile)) as store:
        return store.start({})[0].gate


def save(store, values):
    store.submit(values)
    store.tend()


def test_saved_changes_of_format_1_open_until_the_profile_is_edited(tmp_path):
    profile = load_board("virtual")
    SavedChanges(tmp_path, profile).path.write_bytes(
        (ROOT / "tests/samples/changes-format-1.toml").read_bytes()
    )
    gate = restored(tmp_path, profile)
    assert (gate.armed, gate.delay_ms, gate.ecg_offset_ms) == (True, 120, 4.5)
    gate = restored(tmp_path, schema.changed(profile, {"gate.delay_ms": 50}))
    assert (gate.armed, gate.delay_ms) == (True, 50)


def test_a_patients_offset_is_not_saved_and_a_name_stays_a_name(tmp_path):
    profile = schema.changed(load_board("virtual"), {"name": "../up"})
    save(SavedChanges(tmp_path, profile), {"gate.pad_offset_ms": 200.0, "gate.every": 2})
    gate = restored(tmp_path, profile)
    assert (gate.pad_offset_ms, gate.every) == (None, 2)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(("cut_at", "delay_ms"), [("fchmod", 1), ("fsync", 1), ("replace", 1), ("open", 2)])
def test_a_power_cut_while_saving_leaves_the_old_or_the_new_file(tmp_path, cut_at, delay_ms):
    profile = load_board("virtual")
    store = SavedChanges(tmp_path, profile)
    save(store, {"gate.delay_ms": 1.0})
    if not (child := os.fork()):
        real = getattr(os, cut_at)
        # `open` is cut on the folder, which is synced after the rename.
        setattr(
            os,
            cut_at,
            lambda *a, **k: real(*a, **k) if cut_at == "open" and a[0] != tmp_path else os._exit(9),
        )
        try:
            save(store, {"gate.delay_ms": 2.0})
        finally:
            os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 9
    assert restored(tmp_path, profile).delay_ms == delay_ms


@pytest.mark.parametrize(
    "text",
    [
        "",
        "format = ",
        "\0" * 200,
        "format = 2\n",
        'format = 1\n[changes."gate.delay_ms"]\nvalue = "soon"\nprofile = 0.0\n',
    ],
)
def test_a_damaged_file_of_changes_is_set_aside_and_the_box_starts_disarmed(tmp_path, text):
    profile = schema.changed(load_board("virtual"), {"gate.armed": True})
    for n in (1, 2):
        store = SavedChanges(tmp_path, profile)
        store.path.write_text(text)
        assert not store.start({})[0].gate.armed
        assert store.path.with_name(f"virtual.changes.toml.set-aside-{n}").read_text() == text
        assert "upgrade" not in message(store.set_aside)
    assert not restored(tmp_path, profile).armed


@pytest.mark.parametrize("by_profile", [False, True])
def test_a_disarm_on_a_full_disk_holds_and_is_saved_later(tmp_path, by_profile):
    profile = schema.changed(load_board("virtual"), {"gate.armed": by_profile})
    store = SavedChanges(tmp_path, profile)
    store.start({})
    save(store, {"gate.armed": True, "gate.every": 2})
    assert restored(tmp_path, profile).armed
    if not (child := os.fork()):
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))  # no file may grow
        save(store, {"gate.armed": False})
        os._exit(9 if store.disarm_held and store.failure else 1)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 9
    gate = restored(tmp_path, profile)
    assert (gate.armed, gate.every) == (False, 2)
    assert not restored(tmp_path, profile).armed


def test_a_save_that_failed_is_tried_again(tmp_path):
    profile = load_board("virtual")
    store = SavedChanges(tmp_path, profile)
    store.path.mkdir()
    save(store, {"gate.every": 3})
    assert "cannot be saved" in message(store.failure)
    store.path.rmdir()
    store.tend()
    assert (store.failure, restored(tmp_path, profile).every) == (None, 3)
