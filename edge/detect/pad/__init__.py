"""The default pad detector. docs/pad.md gives the method."""
