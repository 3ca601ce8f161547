cimport cython

from edge.detect.ecg.intake cimport LeadFilter
from edge.detect.learned cimport LearnedDetector
from edge.dsp cimport kernels
from edge.dsp.filters cimport AutoGain, Polarity, Resampler

cdef double LEAK, PACED_ROWS, SPIKE
cdef Py_ssize_t KEPT, SPIKE_ROWS, WINDOW


cdef class EcgDetector(LearnedDetector):
    cdef public object learner
    cdef LeadFilter _intake
    cdef Resampler _first, _second
    cdef AutoGain _wave_gain, _slope_gain, _second_gain
    cdef Polarity _polarity, _second_polarity
    cdef double _level, _second_level, _wave, _interval
    cdef object _slopes, _white, _work
    cdef Py_ssize_t _end, _lag_beats, _beat_row
    cdef bint _usual

    @cython.locals(width=Py_ssize_t, second=double)
    cdef _take(self, double slope, double second_slope)
    cdef _store(self, double slope, double second_slope)
    @cython.locals(total=double, up=double, down=double)
    cdef _bridge_spike(self, Py_ssize_t last)
