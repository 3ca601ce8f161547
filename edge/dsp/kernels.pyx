"""The functions of kernels.py, which says what they do, as C loops."""

cimport numpy as cnp
from libc.math cimport cos, sin

cnp.import_array()


cdef inline double *_run(values, Py_ssize_t at, Py_ssize_t length) except NULL:
    """Every pointer comes from here, so that no loop can leave its array."""
    cdef Py_ssize_t size = 1, axis
    cdef cnp.ndarray array = <cnp.ndarray?> values
    if cnp.PyArray_TYPE(array) != cnp.NPY_DOUBLE or not cnp.PyArray_ISCARRAY(array):
        raise TypeError("a kernel takes contiguous arrays of float64")
    for axis in range(array.ndim):
        size *= array.shape[axis]
    if at < 0 or length < 0 or at > size - length:
        raise IndexError(f"{length} values from {at} on do not lie among {size}")
    return <double *> cnp.PyArray_DATA(array) + at


cdef inline double _dot(double *a, double *b, Py_ssize_t length) noexcept:
    """Four sums at once, since each addition has to wait for the last."""
    cdef double s0 = 0, s1 = 0, s2 = 0, s3 = 0
    cdef Py_ssize_t n, whole = length - length % 4
    for n in range(0, whole, 4):
        s0 += a[n] * b[n]
        s1 += a[n + 1] * b[n + 1]
        s2 += a[n + 2] * b[n + 2]
        s3 += a[n + 3] * b[n + 3]
    for n in range(whole, length):
        s0 += a[n] * b[n]
    return (s0 + s2) + (s1 + s3)


cpdef double get(values, Py_ssize_t at) except? -1:
    return _run(values, at, 1)[0]


cpdef int put(values, Py_ssize_t at, double value) except -1:
    _run(values, at, 1)[0] = value


cpdef double dot(first, Py_ssize_t first_at, second, Py_ssize_t second_at, Py_ssize_t length) except? -1:
    return _dot(_run(first, first_at, length), _run(second, second_at, length), length)


cpdef list product(matrix, values, Py_ssize_t at):
    cdef cnp.ndarray array = <cnp.ndarray?> matrix
    cdef Py_ssize_t row, rows = len(matrix), length = array.shape[array.ndim - 1]
    cdef double *weights = _run(matrix, 0, rows * length)
    cdef double *run = _run(values, at, length)
    return [_dot(weights + row * length, run, length) for row in range(rows)]


cpdef int scale(
    values, Py_ssize_t source, Py_ssize_t target, Py_ssize_t length, double gain, double offset
) except -1:
    cdef double *old = _run(values, source, length)
    cdef double *new = _run(values, target, length)
    cdef Py_ssize_t n
    for n in range(length):
        new[n] = old[n] * gain + offset


cpdef int advance(before, after, first, second, double stays) except -1:
    cdef Py_ssize_t n, length = len(first)
    cdef double *old = _run(before, 0, length + 1)
    cdef double *new = _run(after, 1, length)
    cdef double *a = _run(first, 0, length)
    cdef double *b = _run(second, 0, length)
    for n in range(length - 1):
        new[n] = old[n] * (a[n] * b[n])
    new[length - 1] = (old[length - 1] + stays * old[length]) * (a[length - 1] * b[length - 1])


cdef inline void _add_four(
    double *sums, Py_ssize_t length, double p, double q, double r, double s, double *a, double *b, double *c, double *d
) noexcept:
    cdef Py_ssize_t n
    for n in range(length):
        sums[n] = sums[n] + p * a[n] + q * b[n] + r * c[n] + s * d[n]


cpdef int layer(weights, biases, taps, values, Py_ssize_t at, Py_ssize_t to, double least) except -1:
    """It passes over the inputs that are zero, as about half of a rectifier's outputs are."""
    cdef cnp.ndarray offsets = <cnp.ndarray?> taps
    if cnp.PyArray_TYPE(offsets) != cnp.NPY_INT64 or not cnp.PyArray_ISCARRAY(offsets):
        raise TypeError("a layer's taps are a contiguous array of int64")
    cdef Py_ssize_t n, tap, inputs = len(taps), outputs = len(biases)
    cdef cnp.int64_t *places = <cnp.int64_t *> cnp.PyArray_DATA(offsets)
    cdef double *matrix = _run(weights, 0, inputs * outputs)
    cdef double *start = _run(biases, 0, outputs)
    cdef double *flat = _run(values, 0, at + to + outputs)
    cdef double[64] sums
    cdef double[4] held
    cdef double *rows[4]
    cdef Py_ssize_t count = 0
    if outputs > 64 or at + to < 0:
        raise IndexError("a layer has 64 outputs at most, and they lie among the values")
    for n in range(outputs):
        sums[n] = start[n]
    for tap in range(inputs):
        if not 0 <= at + places[tap] < at + to:
            raise IndexError("a layer's inputs lie before its outputs")
        held[count], rows[count] = flat[at + places[tap]], matrix + tap * outputs
        count += held[count] != 0
        if count == 4:  # four inputs at once, so that each sum is loaded and stored less often
            _add_four(sums, outputs, held[0], held[1], held[2], held[3], rows[0], rows[1], rows[2], rows[3])
            count = 0
    for tap in range(count):
        for n in range(outputs):
            sums[n] += held[tap] * rows[tap][n]
    for n in range(outputs):
        flat[at + to + n] = sums[n] if sums[n] > least else least


def waves(turn, Py_ssize_t length):
    cdef Py_ssize_t tone, n, tones = len(turn)
    cdef cnp.npy_intp[2] shape = [length, tones]
    cdef cnp.ndarray out = cnp.PyArray_EMPTY(2, shape, cnp.NPY_CDOUBLE, 0)
    cdef double *turns = _run(turn, 0, tones)
    cdef double *cells = <double *> cnp.PyArray_DATA(out)
    cdef double real, imaginary, c, s
    for tone in range(tones):
        real, imaginary, c, s = 1, 0, cos(turns[tone]), sin(turns[tone])
        for n in range(length):
            cells[2 * (n * tones + tone)], cells[2 * (n * tones + tone) + 1] = real, imaginary
            real, imaginary = real * c - imaginary * s, real * s + imaginary * c
    return out


def solve(matrix, double added, right):
    """Gaussian elimination, for which such a matrix needs no pivoting."""
    cdef cnp.ndarray upper = cnp.PyArray_NewCopy(<cnp.ndarray?> matrix, cnp.NPY_CORDER)
    cdef cnp.ndarray out = cnp.PyArray_NewCopy(<cnp.ndarray?> right, cnp.NPY_CORDER)
    cdef Py_ssize_t i, j, k, size = len(matrix), width = out.shape[1] if out.ndim > 1 else 1
    cdef double *a = _run(upper, 0, size * size)
    cdef double *x = _run(out, 0, size * width)
    cdef double share
    for i in range(size):
        a[i * size + i] += added
    for i in range(size):
        for j in range(i + 1, size):
            share = a[i * size + j] / a[i * size + i]
            for k in range(j, size):
                a[j * size + k] -= share * a[i * size + k]
            for k in range(width):
                x[j * width + k] -= share * x[i * width + k]
    for i in reversed(range(size)):
        for j in range(i + 1, size):
            share = a[i * size + j]
            for k in range(width):
                x[i * width + k] -= share * x[j * width + k]
        share = 1 / a[i * size + i]
        for k in range(width):
            x[i * width + k] *= share
    return out
