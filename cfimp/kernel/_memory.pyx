"""Memory for the kernel's arrays. The class is described in _memory.pxd."""

import numpy as np

cimport cython
from libc.stdint cimport uint8_t


def aligned_zeros(Py_ssize_t size):
    """Zero bytes that start on a cache line, as the vector loops need to load and store whole vectors."""
    memory = np.zeros(size + 64, dtype=np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start:start + size]


@cython.final
cdef class Pool:
    """C arrays that live as long as this object."""

    def __init__(self):
        self.buffers = []

    cdef void* allocate(self, Py_ssize_t count, Py_ssize_t width) except NULL:
        cdef uint8_t[::1] memory = aligned_zeros(max(count * width, 1))
        self.buffers.append(memory)
        return &memory[0]
