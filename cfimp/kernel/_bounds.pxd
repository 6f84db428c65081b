cimport cython

from cfimp.kernel._criterion cimport Parent
from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node
from cfimp.kernel._rows cimport PackedRows


@cython.final
cdef class Bounds:
    # Gives each candidate column a score that none of its legal splits exceeds. A bound heeds only some of
    # the limits on children, so it is several times as quick as a search. The columns are then searched from
    # the highest bound down, and most never are. No result depends on the bounds.

    cdef Pool pool
    cdef PackedRows packed
    cdef bint weighted
    cdef bint vectors  # whether to use the AVX2 loops; without them there are no bounds
    cdef float* values  # [column]: the bound; infinite if it has none, as for a factor
    cdef const int[::1] starts  # [column]: its first cut; see `cfimp.forest.counted`
    cdef float* scores  # [cut]
    cdef int* arms  # these two are scratch for `score_cuts`
    cdef int* scratch
    cdef int* sorted  # the candidates that are sorted columns

    # Set `values` for the candidates of a node that `parent` describes.
    cdef void find(self, const Node* node, const Parent* parent, const int* candidates,
                   int n_candidates) noexcept nogil
