cimport cython

from edge.detect.learned cimport LearnedDetector
from edge.dsp.filters cimport AutoGain, Biquad, Polarity, Resampler

cdef double LEAK


cdef class PpgDetector(LearnedDetector):
    cdef Resampler _resampler
    cdef Biquad _smooth
    cdef AutoGain _gain, _wave_gain, _long_gain
    cdef Polarity _polarity
    cdef list _notches, _raw
    cdef double _last, _level, _row_level, _wave

    cdef _take(self, double slope)
