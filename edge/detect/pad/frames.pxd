from edge.detect.pad.machine cimport StrokeCanceller
from edge.dsp.filters cimport Biquad


cdef class Framer:
    cdef public double wave, power, lag_s
    cdef public StrokeCanceller machine
    cdef Biquad _highpass, _notch, _other_notch, _lowpass, _sound_low, _sound_high
    cdef double _rate_hz, _stride, _offset, _last, _wave, _energy, _due
    cdef long long _count
    cdef bint _joined

    cpdef bint push(self, double sample) except -1
