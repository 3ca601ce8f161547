from edge.detect.detector cimport Detector
from edge.detect.network cimport Network

cdef double FAINT


cdef class LearnedDetector(Detector):
    cdef public Network network
    cdef public long long rows
    cdef public double lag_s, certain_s
    cdef double _row_hz, _scale, _shift, _ready, _best, _best_at, _ends, _risk, _seen, _forgot
    cdef bint _known
    cdef object _reviews, _unjudged, _clear

    cpdef decide(self, double ago_s)
