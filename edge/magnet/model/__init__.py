"""The forward model, after Gupta (2007), chapter 4. Lengths are metres; x is left, y back, z up."""
