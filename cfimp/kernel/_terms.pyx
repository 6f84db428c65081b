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


cdef inline double known(double z) noexcept nogil:
    return z if z == z else 0


def multiply(const double[:, :] factors, const double[:, ::1] columns, floating[:, ::1] products):
    """Multiply each row of `products` by its factor, evaluated on `columns`."""
    cdef Py_ssize_t k, i, n = columns.shape[1]
    cdef const double* z
    cdef floating* out
    cdef double knot
    cdef int shape
    with nogil:
        for k in range(factors.shape[0] if n else 0):
            z, out = &columns[<Py_ssize_t>factors[k, 0], 0], &products[k, 0]
            shape, knot = <int>factors[k, 1], factors[k, 2]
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
