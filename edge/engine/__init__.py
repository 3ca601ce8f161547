"""The pipeline, the real-time loop around it and its socket."""
