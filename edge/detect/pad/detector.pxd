cimport cython

from edge.detect.detector cimport Detector
from edge.detect.pad.frames cimport Framer
from edge.detect.pad.learner cimport PadLearner
from edge.detect.pad.tracker cimport BeatTracker

cdef double FRAME_HZ
cdef long long QUIET


cdef class PadDetector(Detector):
    cdef public object terms
    cdef Framer _framer
    cdef PadLearner _learner
    cdef object _work, _found, _weights
    cdef long long _quiet, _hidden
    cdef double _risk, _doubt
    cdef bint _rested, _every_frame

    @cython.locals(tracker=BeatTracker)
    cdef _take(self, double lag_s)
