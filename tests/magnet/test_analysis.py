import numpy as np
import pytest

from edge.magnet.analysis import RATE_HZ, LeadRatio, advice, bispectrum, rank_scales
from tests.magnet import cases


@pytest.mark.parametrize("coupled", [True, False])
def test_only_a_kept_phase_counts_as_coupling(coupled):
    rng, time_s = np.random.default_rng(0), np.arange(400) / 100
    pieces = []
    for a, b, c in rng.uniform(0, 2 * np.pi, (40, 3)):
        waves = ((3, a), (5, b), (8, a + b if coupled else c))
        pieces.append(sum(np.cos(2 * np.pi * hz * time_s + phase) for hz, phase in waves))
    found = bispectrum("", np.concatenate(pieces) + rng.normal(0, 0.1, 16_000), 100, 3, 40)
    value = found.bicoherence[found.frequency_hz == 3, found.frequency_hz == 5]
    assert value > 0.95 if coupled else value < 0.15


def test_noise_is_coupled_at_the_stated_chance():
    found = bispectrum("", np.random.default_rng(0).normal(size=8200), 100, 1, 40)
    assert 0.3 < found.coupling.coupled_percent < 2.5


def test_the_best_scales_hold_the_qrs_and_not_the_wave():
    made = cases.simulation(20, 0, field_t=7.0)
    seen = np.interp(
        np.arange(20 * RATE_HZ) * 500 / RATE_HZ, range(10_000), (made.truth_mv + made.wave_mv[:, :12])[:, 1]
    )
    scales = rank_scales(seen, made.beats_s)
    np.testing.assert_allclose(sum(scales.parts.values()), seen, atol=1e-6)
    assert all(best.low_hz >= 8 for best in scales.ranked[:2])
    assert scales.rebuilt_score.ppv_percent == 100
    assert next(s for s in scales.ranked if s.name == "D7").sensitivity_percent < 50


def test_a_lead_with_a_tiny_r_is_not_advised():
    leads = [
        LeadRatio("I", "mV", 0.1, 0.01, 0.1),
        LeadRatio("II", "mV", 1, 0.4, 0.4),
        LeadRatio("V1", "mV", 1, 2, 2),
    ]
    assert advice(leads).startswith("Trigger from II:")
    assert "pad" in advice(leads[2:])
