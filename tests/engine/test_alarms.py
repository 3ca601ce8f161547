from edge import messages as m
from edge.channels import CHANNELS
from edge.conditions import Condition
from edge.engine.alarms import Alarms
from edge.engine.worker import DeviceReport


def test_an_alarm_stays_until_it_has_ended_and_been_seen():
    told = []
    alarms, (a, b) = Alarms(told.append), (Condition("device", name, {"problem": "gone"}) for name in "ab")
    alarms.update([a, b], 1)
    alarms.update([b], 2)
    assert [(it.key, it.active) for it in alarms.all()] == [("a", False), ("b", True)]
    alarms.acknowledge()
    assert [(it.key, it.seen) for it in alarms.all()] == [("b", True)]
    alarms.update([], 3)
    assert alarms.all() == ()
    assert [it.kind for it in told] == ["alarm", "alarm", "recovered", "recovered"]


def test_a_bad_signal_must_last_to_be_an_alarm():
    alarms, clipped = Alarms(print), [Condition("clipped", "pad")]
    for conditions, now_s in ((clipped, 0), ([], 0.5), (clipped, 1.2)):
        alarms.update(conditions, now_s)
    assert not alarms.all()
    alarms.update(clipped, 2.3)
    assert [it.key for it in alarms.all() if "lower its gain" in it.text] == ["signal"]


def test_a_new_patient_is_learning_and_never_a_fault(simulate):
    engine = simulate()
    engine.run(9)
    engine.box.apply(m.NewPatient(), None)
    states = [engine.box.reply().status.state]
    while engine.clock.now() < 20:
        engine.wait(0.05)
        states.append(engine.box.reply().status.state)
    assert list(dict.fromkeys(states)) == ["learning", "ready"]


def test_a_mono_card_gives_one_note(simulate):
    engine = simulate(sound={"device": "virtual"})
    engine.reports["sound"] = DeviceReport("sound", True, note="The sound card is mono.")
    engine.outlets[CHANNELS.index("pad_ref")] = lambda *_: None
    engine.run(2)
    status = engine.box.status()
    assert "pad_ref" in engine.box.pipeline.gate.health["pad"].note
    assert (status.notes, status.sources["pad"].note) == (("The sound card is mono.",), "")
