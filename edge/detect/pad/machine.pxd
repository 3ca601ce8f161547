cimport cython

from edge.dsp cimport kernels


cdef class StrokeCanceller:
    cdef public long long count
    cdef public double period
    cdef double _rate_hz, _start
    cdef long long _kept, _strokes, _useless
    cdef object _samples, _heard, _mean, _starts_s

    cpdef hear(self, double sample)
    cpdef double step(self, double sample) except? -1
    @cython.locals(at=Py_ssize_t)
    cdef double _predicted(self, double since) except? -1
