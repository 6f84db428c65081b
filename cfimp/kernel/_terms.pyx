"""Evaluate products of simple functions of columns. cfimp/learn/terms.py describes their arrays."""

from cython cimport floating

# Saved fits hold these numbers, so they never change.
cpdef enum Shape:
    CONSTANT = 0
    MISSING = 1
    LEVEL = 2  # 1 at the knot
    STEP = 3  # 1 beyond the knot
    ABOVE = 4  # the distance beyond the knot
    BELOW = 5  # the distance short of the knot
    LINEAR = 6
    SQUARE = 7
    BOUNDED = 8  # linear, but held within plus or minus the knot

cdef enum:
    CHUNK = 1024  # rows, which stay in the cache for all terms


cdef inline double known(double z) noexcept nogil:
    return z if z == z else 0


cdef inline void multiply_by(int shape, double knot, const double* z, floating* out,
                             Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    if shape == MISSING:
        for i in range(n):
            out[i] *= z[i] != z[i]
    elif shape == LEVEL:
        for i in range(n):
            out[i] *= z[i] == knot
    elif shape == STEP:
        for i in range(n):
            out[i] *= known(z[i]) > knot
    elif shape == ABOVE:
        for i in range(n):
            out[i] *= max(known(z[i]), knot) - knot
    elif shape == BELOW:
        for i in range(n):
            out[i] *= knot - min(known(z[i]), knot)
    elif shape == LINEAR:
        for i in range(n):
            out[i] *= known(z[i])
    elif shape == SQUARE:
        for i in range(n):
            out[i] *= known(z[i]) * known(z[i])
    elif shape == BOUNDED:
        for i in range(n):
            out[i] *= min(max(known(z[i]), -knot), knot)


def multiply(const double[:, :] factors, const double[:, ::1] columns, floating[:, ::1] products):
    """Multiply each row of `products` by its factor, evaluated on `columns`."""
    cdef Py_ssize_t k, n = columns.shape[1]
    with nogil:
        for k in range(factors.shape[0] if n else 0):
            multiply_by(<int>factors[k, 1], factors[k, 2], &columns[<Py_ssize_t>factors[k, 0], 0],
                        &products[k, 0], n)


def add_terms(const double[:, :, :] factors, const double[:] coefficients, const double[:, :] limits,
              const double[:, ::1] columns, double[::1] total):
    """Add to `total` each product of factors, held within its limits, times its coefficient."""
    cdef double[CHUNK] product
    cdef double low, high, slope
    cdef double* out
    cdef Py_ssize_t chunk, start, n, k, place, i
    with nogil:
        for chunk in range((columns.shape[1] + CHUNK - 1) // CHUNK):
            start = chunk * CHUNK
            n, out = min(columns.shape[1] - start, CHUNK), &total[start]
            for k in range(factors.shape[0]):
                for i in range(n):
                    product[i] = 1
                for place in range(factors.shape[1]):
                    multiply_by(<int>factors[k, place, 1], factors[k, place, 2],
                                &columns[<Py_ssize_t>factors[k, place, 0], start], &product[0], n)
                low, high, slope = limits[k, 0], limits[k, 1], coefficients[k]
                for i in range(n):
                    out[i] += slope * min(max(product[i], low), high)
