"""Fakes at the lowest level, so that the real drivers run above them."""
