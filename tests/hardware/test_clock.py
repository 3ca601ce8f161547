import time

import numpy as np
import pytest

from edge.hardware.clock import Clock, ClockFit

RATE_HZ, FRAMES = 48000, 192


def errors_ms(seconds, ppm, losses=(), backlog=None):
    """The fit's error at each second. A loss is (time, frames, flagged)."""
    true_hz, random = RATE_HZ * (1 + ppm / 1e6), np.random.default_rng(0)
    taken_s = np.arange(1, seconds * RATE_HZ // FRAMES) * FRAMES / true_hz
    flags = np.zeros(len(taken_s), bool)
    for at_s, frames, flagged in losses:
        first = np.searchsorted(taken_s, at_s)
        taken_s[first:] += frames / true_hz
        flags[first] = flagged
    late_s = 0.0001 + random.exponential(0.001, len(taken_s)) + 0.04 * (random.random(len(taken_s)) < 0.002)
    if backlog:
        late_s[(taken_s > backlog[0]) & (taken_s < backlog[1])] += 0.3
    arrived_s = np.maximum.accumulate(taken_s + late_s)
    fit, found = ClockFit(RATE_HZ, max_step_s=0.0075), []
    for n, (flag, at_s) in enumerate(zip(flags.tolist(), arrived_s.tolist(), strict=True), 1):
        if flag:
            fit.restart()
        fit.observe(n * FRAMES, at_s)
        if n % 250 == 0 and fit.settled:
            found.append((taken_s[n - 1], 1e3 * (fit.time_of(n * FRAMES) - taken_s[n - 1]), fit.behind_s))
    return np.array(found).T


@pytest.mark.parametrize("ppm", [-200, 200])
def test_a_card_holds_a_millisecond_for_an_hour_through_lost_samples(ppm):
    losses = [(600, 14400, True), (1200, 96, False), (1800, 300, False), (2400, 48, True), (3000, 30, False)]
    times_s, errors, _ = errors_ms(3600, ppm, losses)
    # A loss without a flag cannot be told from a late block until it has lasted.
    unknowable = np.any(
        [(times_s > at_s) & (times_s < at_s + 1.1) for at_s, _, flag in losses if not flag], axis=0
    )
    assert len(times_s) > 3590
    assert abs(errors[~unknowable]).max() < 1


@pytest.mark.parametrize("ppm", [-1000, -400, 1000])
def test_the_rate_of_a_card_far_off_is_learned(ppm):
    times_s, errors, _ = errors_ms(20, ppm)
    assert abs(errors[times_s > 5]).max() < 0.2


def test_a_backlog_does_not_pass_for_fresh_samples():
    times_s, errors, behind_s = errors_ms(40, 100, backlog=(10, 20))
    assert abs(errors).max() < 1
    assert np.all(behind_s[(times_s > 11) & (times_s < 20)] > 0.29)
    assert np.all(behind_s[times_s > 21] < 0.001)


def test_a_step_of_the_wall_clock_does_not_move_the_timebase(monkeypatch):
    clock, wall_s = Clock(), time.time()
    monkeypatch.setattr(time, "time", lambda: wall_s - 86400)
    before_s = time.monotonic()
    assert before_s <= clock.now() + clock.epoch + 1e-6 <= time.monotonic() + 2e-6
