"""Breathing, from a belt or from the pad: its cycles, its holds and the window for a pulse."""
