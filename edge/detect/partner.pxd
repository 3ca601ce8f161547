cimport cython

from edge.detect.guard cimport Guard


cdef class Partner:
    cdef public long long leads
    cdef public object fault, limit
    cdef public bint onset, suspect, spoils, wary, veto
    cdef public object attenuation_db

    cpdef step(self, raw, filtered)


cdef class SecondLead(Partner):
    cdef object _name
    cdef Guard _guard
    cdef bint _held
    cdef double _last, _shift

    @cython.locals(second=double)
    cpdef step(self, raw, filtered)
