cimport cython

from edge.detect.pad.tracker cimport BeatTracker

cdef long long BRIEF, LOST


cdef class PadLearner:
    cdef public object fiducial
    cdef public bint locked, busy
    cdef public BeatTracker tracker
    cdef double _served
    cdef object _machines, _landmark, _history, _pulses, _unjudged, _auditor, _last_call, _passed
    cdef bint _suspended, _called
    cdef long long _first, _fit_from, _sure_at, _gap_at, _due, _tries, _period, _unaudited

    cpdef bint may_work(self, bint rested) except -1
    @cython.locals(silent="long long")
    cpdef take(self, double raw, double power, double time_s)
