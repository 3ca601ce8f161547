"""A simulated patient, scanner and board."""
