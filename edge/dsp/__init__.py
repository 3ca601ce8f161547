"""Streaming building blocks: ring buffer, filters, decimator and noise cancellers."""
