"""Array types shared by the signal code."""

from collections.abc import Generator, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
Phasors: TypeAlias = NDArray[np.complex128]
Row: TypeAlias = Sequence[float]  # one sample of each channel
# Samples by channels. NaN is a lost sample; an infinity is one that hit the converter's rail.
# The live loop passes lists, because numpy's cost per call outweighs a block of one row.
Block: TypeAlias = Floats | Sequence[Row]
Result = TypeVar("Result")
# Work that yields between slices of a fraction of a millisecond, so that the live loop can spread it out.
Job: TypeAlias = Generator[None, None, Result]
