"""Regular, af or pvc from beat intervals. It is advice on gating, not a diagnosis."""
