"""Field calibration of delays, and bench tests."""
