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
    cdef bint causal, weighted
    cdef bint vectors  # whether to use the AVX2 loops; without them there are no bounds
    cdef float* values  # [column]: the bound; infinite if it has none, as for a factor
    cdef bint masks  # whether to use the AVX-512 loops; without them a counted column has no bound
    cdef const int[::1] starts  # [column]: its first cut; see `cfimp.forest.counted`
    cdef float* scores  # [cut]

    # Set `values` for the candidates of a node that `parent` describes.
    cdef void find(self, const Node* node, const Parent* parent, const int* candidates,
                   int n_candidates) noexcept nogil

    cdef inline void score_all_cuts(self, const Node* node, const Parent* parent, int least) noexcept nogil
