"""Sound card, ADC, trigger line and the clocks that join them."""
