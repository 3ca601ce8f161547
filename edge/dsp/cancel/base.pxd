cimport cython

from edge.dsp cimport kernels


cdef class Canceller:
    cdef public Py_ssize_t batch, due_in
    cdef public double batch_s
    cdef public object powers
    cdef public bint unsure
    cdef public object _taps, _reference, _pad
    cdef public double _alarm, _before, _after
    cdef public long long _whole, _length
    cdef object _output, _cosines
    cdef double _offset, _held
    cdef long long _batches, _band_terms

    cpdef double step(self, double pad, double reference) except? -1
    cpdef double _subtract(self, Py_ssize_t at) except? -1
    @cython.locals(term=double)
    cdef (double, double, double) _measure(self, samples)
    cpdef end_batch(self, bint usable)
