cimport cython

from edge.dsp cimport kernels

cdef Py_ssize_t _ROWS


cdef class Network:
    cdef public double odds, age_s
    cdef public object hindsight, values
    cdef public Py_ssize_t bin_rows, row
    cdef dict _weights
    cdef list _layers
    cdef object _context, _pooled, _bins, _states
    cdef Py_ssize_t _width, _filled

    cpdef put(self, Py_ssize_t column, double value)
    @cython.locals(at=Py_ssize_t)
    cpdef step(self)
    cdef _end_bin(self)
