"""Rank some of a sample's rows afresh, without sorting."""

import numpy as np

from libc.stdint cimport uint8_t
from libc.string cimport memset


def rerank(const int[:, ::1] ranks, const int[::1] n_bins, const uint8_t[::1] categorical,
           const int[::1] rows, const int[::1] others):
    """Return each column's ranks among the `rows`, and those of the `others` on that scale.

    A value that the rows lack is ranked as their next one, or their last; in a factor, as missing.
    """
    cdef int[:, ::1] own = np.empty((ranks.shape[0], rows.shape[0]), np.int32)
    cdef int[:, ::1] new = np.empty((ranks.shape[0], others.shape[0]), np.int32)
    cdef int[::1] renamed = np.empty(np.max(n_bins), np.int32)
    cdef int i, j, rank, seen, count
    with nogil:
        for j in range(ranks.shape[0]):
            memset(&renamed[0], 0, n_bins[j] * sizeof(int))
            for i in range(rows.shape[0]):
                renamed[ranks[j, rows[i]]] = 1
            count = renamed[0] = 0
            for rank in range(1, n_bins[j]):
                seen = renamed[rank]
                renamed[rank] = (count + 1) * (seen | (not categorical[j]))
                count += seen
            for i in range(rows.shape[0]):
                own[j, i] = renamed[ranks[j, rows[i]]]
            for i in range(others.shape[0]):
                new[j, i] = min(renamed[ranks[j, others[i]]], count)
    return np.asarray(own), np.asarray(new)
