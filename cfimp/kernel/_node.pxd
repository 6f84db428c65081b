# A node and a split: the records that the parts of the kernel pass to each other.
#
# The kernel sees a column only as ranks. Rank 0 is a missing value, and the distinct values have ranks
# 1, 2, ... in rising order. A variant is a forest that may not split on some of the columns.

from libc.stdint cimport uint8_t, uint64_t


cdef struct RowList:
    int* rows
    int size


cdef struct Node:
    # The rows that reached a node, as lists of three kinds. Trees are honest: the splitting rows choose
    # the splits, and other rows, the estimation rows, give the leaves their means. The `Partitioner` owns
    # the lists' memory, so a node is passed by value. Each list is followed by SLACK zeros, and so many
    # also come before `rows`.
    int* rows  # splitting rows, by their places in `PackedRows`; the sorted lists follow without a gap
    RowList* sorted  # [slot]: those rows in a sorted column's order. The records after these are free.
    int* filling  # estimation rows, by their numbers in the sample
    int* targets  # rows to predict, by their numbers in the sample or among the new rows
    int* unused  # start of the memory that is free for the lists of this node's descendants
    uint64_t key  # seed of the node's random draws
    Py_ssize_t n_listed  # length of `rows` with the sorted lists; 0 in a node too small to be searched
    int size  # splitting rows
    int n_filling
    int n_targets
    int depth  # 0 at the root


cdef struct Split:
    # A rule that sends each row of a node to the left or the right child.
    double score  # the larger the better; see `improves` in _criterion.pxd
    int column  # -1 when there is no split, and the node is a leaf
    int threshold  # in a numeric column, ranks 1 to `threshold` go left
    int n_right  # the splitting rows that go right, if they are known to end the column's list; or 0
    bint missing_left  # in a numeric column, whether rank 0 goes left
    const uint8_t* levels  # in a factor, 1 for each rank that goes left; NULL in a numeric column


cdef inline Split no_split(double score) noexcept nogil:
    # The start of a search: a leaf, which only a split with more than this score replaces.
    return Split(score, -1, 0, 0, False, NULL)
