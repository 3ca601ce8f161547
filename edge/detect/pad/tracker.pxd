cimport cython

from edge.dsp cimport kernels

cdef Py_ssize_t KEPT, PHASES, SHORTEST, WHITENER_ORDER, LOUD_FRAMES
cdef double PAUSE, NEVER, IMMINENT, LIKELY


cdef class BeatTracker:
    cdef public object model
    cdef public long long frame, called, since
    cdef public double presence
    cdef public bint imminent
    cdef list _rows
    cdef object _raw, _sums, _ends, _lasts, _is_due, _is_near
    cdef object _waves
    cdef double _fiducial, _power, _ending
    cdef long long _due

    @cython.locals(loud=double, sound_floor=double, sound_power=double, wave=double, total=double, due=double)
    @cython.locals(near=double)
    cpdef step(self, double raw, double power)
    cdef _row(self, long long frame)
