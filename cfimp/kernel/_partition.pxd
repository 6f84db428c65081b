cimport cython
from libc.stdint cimport int64_t, uint8_t

from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node, Split
from cfimp.kernel._rows cimport PackedRows


@cython.final
cdef class Partitioner:
    # Owns the nodes' lists of rows, and divides a node's lists between its children. Rows keep their
    # order within each child, so a sorted list stays sorted and no node has to sort.

    cdef Pool pool
    cdef PackedRows packed
    cdef int64_t min_parent_size  # a node with fewer splitting rows is never searched
    cdef Node root  # the memory of the root's lists
    cdef uint8_t* goes_left  # [place]: 1 if the row goes left
    cdef int n_ends  # the sorted lists, or 0 if each has all of a node's rows and so needs no counting
    cdef int64_t* ends  # [slot]: where that list ends, counted from `Node.rows`
    cdef int64_t* marks  # scratch for `deal`

    # A node with empty lists that have room for a whole tree's rows. It replaces the previous root.
    cdef Node empty_root(self) noexcept nogil

    # A node like this one, whose lists lie in unused memory and are not filled yet. Dividing `node`
    # into it leaves `node` as it was, for the variants that chose another split.
    cdef Node blank_copy(self, const Node* node) noexcept nogil

    # Apply `split` to `node`, and write the children's lists over those of `room`, which is `node`
    # itself or a blank copy of it. Those of the child with fewer splitting rows, or else of the right
    # one, go to unused memory. The children's keys and depths are left as those of `room`.
    #
    # Returns whether both children have estimation rows. A child without any could predict nothing,
    # so in that case the other child gets all the rows to predict.
    cdef bint divide(self, const Node* node, const Split* split, const Node* room, Node* left,
                     Node* right) noexcept nogil

    cdef inline int flag_splitting_rows(self, const Node* node, const Split* split) noexcept nogil
    cdef inline void divide_splitting_rows(self, const Node* node, Node* left, Node* right) noexcept nogil
