"""The acceptance bench: plans, the rigs that they run on, their checks and the report."""
