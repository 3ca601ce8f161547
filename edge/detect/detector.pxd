cdef class Detector:
    cdef public bint locked
    cdef public double rate_hz, quality, quiet_s
    cdef public long long channels, fiducial
    cdef public object condition, witnesses
