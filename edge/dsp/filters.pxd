cdef class Biquad:
    cdef public double b0, b1, b2, a1, a2, z1, z2

    cpdef double step(self, double x) noexcept


cdef class Resampler:
    cdef public double value, lag_s
    cdef double _row_hz, _stride, _before, _newest, _sum, _filled, _left

    cpdef push(self, double sample)
    cpdef bint pull(self) except -1


cdef class AutoGain:
    cdef public double size
    cdef double _memory, _count

    cpdef double step(self, double x) except? -1


cdef class Polarity:
    cdef double _memory, _sign, _skew, _size

    cpdef double step(self, double x) noexcept
