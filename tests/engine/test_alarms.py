from edge.detect.events import Health
from edge.engine.alarms import Alarms


def test_an_alarm_stays_until_it_has_ended_and_been_seen():
    told = []
    alarms = Alarms(told.append)
    alarms.update({"a": "one", "b": "two"}, 1)
    alarms.update({"b": "two"}, 2)
    assert [(it.key, it.active) for it in alarms.all()] == [("a", False), ("b", True)]
    alarms.acknowledge()
    assert [(it.key, it.seen) for it in alarms.all()] == [("b", True)]
    alarms.update({}, 3)
    assert alarms.all() == ()
    assert [it.kind for it in told] == ["alarm", "alarm", "recovered", "recovered"]


def test_a_bad_signal_must_last_to_be_an_alarm():
    alarms = Alarms(print)
    assert not alarms.signal_problem(Health("pad", 0, "clipped"), 0)
    assert not alarms.signal_problem(Health("pad", 0, "locked"), 0.5)
    assert not alarms.signal_problem(Health("pad", 0, "clipped"), 1.2)
    assert "lower its gain" in alarms.signal_problem(Health("pad", 0, "clipped"), 2.3)["signal"]
