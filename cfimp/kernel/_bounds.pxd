cimport cython
from libc.stdint cimport uint64_t

from cfimp.kernel._criterion cimport Parent
from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node
from cfimp.kernel._rows cimport PackedRows
from cfimp.kernel._vector cimport Tail


@cython.final
cdef class Bounds:
    # Gives each candidate column a score that none of its legal splits exceeds. A bound heeds only some of
    # the limits on children, so it is several times as quick as a search. The columns are then searched from
    # the highest bound down, and most never are. No result depends on the bounds.

    cdef Pool pool
    cdef PackedRows packed
    cdef bint weighted
    cdef float* values  # [turn]: the candidate's bound, infinite if it has none; then SLACK zeros
    cdef float* least  # [column]: infinite if it never has a bound, as for most factors, and otherwise 0
    cdef const int[::1] starts  # [column]: its first cut; see `cfimp.forest.sample.Counted`
    cdef int* arms  # these three are scratch for `bound_cuts`
    cdef int* scratch
    cdef uint64_t* picked
    cdef int* turns  # of the candidates that are sorted columns
    cdef Tail* tails

    # Set `values` for the candidates of a node that `parent` describes.
    cdef void find(self, const Node* node, const Parent* parent, const int* candidates,
                   int n_candidates) noexcept nogil
