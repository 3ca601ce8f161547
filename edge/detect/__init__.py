"""Causal beat, breath and signal-quality detection."""
