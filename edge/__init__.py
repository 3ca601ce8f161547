"""padgate: a cardiac trigger box for MRI. A research instrument, not a medical device."""

import os

from edge import compiled

__version__ = "0.2.0"

# The matrices here are tiny. A BLAS thread pool would only spin beside the real-time loop.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
compiled.use()
