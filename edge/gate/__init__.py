"""The rules that turn beats into pulses, or into reasons for none."""
