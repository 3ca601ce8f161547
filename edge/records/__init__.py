"""Recordings: reading, writing, replaying, scoring and reporting."""
