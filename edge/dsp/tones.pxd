cimport cython

from edge.dsp cimport kernels
from edge.dsp.ring cimport RingBuffer


cdef class TonePredictor:
    cdef public Py_ssize_t block
    cdef double _rate_hz, _left
    cdef RingBuffer _slopes
    cdef object _turn, _age, _phasor, _waves, _expected
    cdef object _powers, _surveyed, _shelf

    @cython.locals(age=double)
    cdef _track(self, left)
