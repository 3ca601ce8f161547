cimport cython

from edge.dsp cimport kernels


cdef class LeadFilter:
    cdef public object levels
    cdef public bint busy, wary
    cdef object _slopes, _expected, _tones, _volumes, _search, _predictions, _last
    cdef Py_ssize_t _leads, _half, _count
    cdef long long _blocks
    cdef double _advantage

    @cython.locals(slope=double)
    cpdef step(self, sample)
