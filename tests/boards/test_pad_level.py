"""The acceptance figure of boards/pad.md."""

import numpy as np
import pytest
from scipy.signal import welch

from tests.boards.pad_level import ACCEPTED_PA, RATE_HZ, follow, noise_pa


def test_the_noise_has_the_calculated_density():
    hz, density = welch(noise_pa(100_000, np.random.default_rng(1)), RATE_HZ)
    assert np.sqrt(density[hz > 100].mean()) == pytest.approx(4.7e-3, rel=0.03)


@pytest.mark.parametrize("name", ["bed0_open", "bed2_open"])
def test_half_the_accepted_beat_is_still_followed(corpus, name):
    found = follow(corpus / f"pad-bed/{name}.hea", ACCEPTED_PA / 2, seconds=90)
    assert found.f1_percent > 95 and found.jitter_ms < 8, found
