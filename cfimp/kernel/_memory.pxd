cimport cython


@cython.final
cdef class Pool:
    # The owner of an object's C arrays, which are freed with the pool. Trees grow without the GIL and
    # cannot raise MemoryError, so each part of the kernel takes all its arrays when it is constructed.

    cdef list buffers

    # An array of `count` items of `width` bytes, filled with zeros, that starts on a cache line.
    cdef void* allocate(self, Py_ssize_t count, Py_ssize_t width) except NULL
