"""What the magnet did to a recorded ECG: wavelet scales, phase coupling, and the best lead."""
