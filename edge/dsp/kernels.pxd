cpdef double get(values, Py_ssize_t at) except? -1
cpdef int put(values, Py_ssize_t at, double value) except -1
cpdef double dot(first, Py_ssize_t first_at, second, Py_ssize_t second_at, Py_ssize_t length) except? -1
cpdef list product(matrix, values, Py_ssize_t at)
cpdef int scale(
    values, Py_ssize_t source, Py_ssize_t target, Py_ssize_t length, double gain, double offset
) except -1
cpdef int advance(before, after, first, second, double stays) except -1
cpdef int layer(weights, biases, taps, values, Py_ssize_t at, Py_ssize_t to, double least) except -1
