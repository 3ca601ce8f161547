"""The voltage across a round pipe of flowing blood in a transverse field (Gold's exact solution)."""

import math

import numpy as np

from edge.dsp.types import Floats

VISCOSITY_PA_S = 0.004  # Gupta's section 2.1.2; the 0.04 of his chapters 4 and 6 is a slip
CONDUCTIVITY_S_M = 0.667  # Gupta, section 4.3
DENSITY_KG_M3 = 1055.0  # the same
TERMS = 40  # of each series: enough up to a Hartmann number of 30, five times a wide aorta's at 14 T
SMALL_HARTMANN = 1e-3  # below it the series lose digits, and the sensitivity is 1 to within 1e-8


def hartmann(field_t: float, radius_m: float) -> float:
    return abs(field_t) * radius_m * math.sqrt(CONDUCTIVITY_S_M / VISCOSITY_PA_S)


def pipe_voltage_v(flow_m3_s: float, radius_m: float, field_t: float) -> float:
    """Across the diameter at right angles to both flow and field, for a wall that does not conduct."""
    velocity_m_s = flow_m3_s / (math.pi * radius_m**2)
    return 2 * radius_m * field_t * velocity_m_s * sensitivity(hartmann(field_t, radius_m))


def sensitivity(hartmann_number: float) -> float:
    """The voltage as a share of diameter × field × mean velocity.

    In a unit pipe with the field along x, velocity plus induced field is
    (exp(-a x) Σ c_n I_n(a r) cos nθ - x) / 2a, where a is half the Hartmann number.
    The velocity is the part of it that is even in x, and the induced field the odd part.
    """
    if hartmann_number < SMALL_HARTMANN:
        return 1.0
    a = hartmann_number / 2
    nodes, weights = np.polynomial.legendre.leggauss(24)
    r, weights = (nodes + 1) / 2, weights / 2
    n = np.arange(TERMS)
    wall, inside = _bessel_i(np.array([a]))[:, 0], _bessel_i(a * r)[:TERMS]
    c = np.where(n, 2, 1) * (wall[np.abs(n - 1)] + wall[n + 1]) / (2 * wall[:TERMS])
    # Round a circle, exp(-a x) cos nθ averages to (-1)^n I_n(a r).
    mean_velocity = 2 * (weights * r) @ ((c * (-1.0) ** n) @ inside**2) / (2 * a)
    series = (c * np.cos(n * np.pi / 2)) @ inside
    series_slope = (c * n * np.sin(n * np.pi / 2)) @ inside / r
    gradient = (series + (series_slope - a * series - 1) / (2 * a)) / (2 * a)
    return float(weights @ gradient / mean_velocity)


def _bessel_i(x: Floats) -> Floats:
    """Modified Bessel functions of order 0 to TERMS, a row each. The virtual board loads no scipy."""
    order, k = np.arange(TERMS + 1)[:, None], np.arange(TERMS)
    log_factorial = np.concatenate(([0.0], np.cumsum(np.log(np.arange(1, 2 * TERMS + 1)))))
    logs = (2 * k + order) * np.log(x / 2)[:, None, None] - log_factorial[k] - log_factorial[k + order]
    values: Floats = np.exp(logs).sum(axis=2).T
    return values
