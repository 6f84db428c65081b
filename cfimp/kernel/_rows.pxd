cimport cython
from libc.stdint cimport uint8_t

from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node
from cfimp.kernel._vector cimport Keys

cdef enum:
    BINARY_BINS = 3  # the ranks of a column with two values, with the rank of missing values
    COUNTED_BINS = 32  # the most ranks that a counted column has, with the rank of missing values


cdef struct Column:
    # How a column is stored and searched. A column with few ranks is *counted*: each node adds up its
    # rows by rank. Any other is *sorted*: each node has a list of its rows in that column's order.
    int n_bins  # ranks, with the rank of missing values
    int slot  # its position among the counted columns, or among the sorted ones
    bint counted
    bint irregular  # sorted, and missing values or common ones may come after others
    bint categorical  # an unordered factor
    bint has_missing  # known only for a sorted column
    bint plain  # numeric, with no tie and nothing missing, so a split may fall between any two rows
    int common  # a rank so common that the sorted lists leave its rows out; -1 if there is none
    int mode  # the most common rank of a counted column
    int common_start, common_stop  # where those rows lie in the sample's order
    Keys keys  # the ranks of the sample's rows
    Keys target_keys  # and of the rows to predict
    int* ranks  # [place]: the rank of a packed row in its list; NULL if the column is counted or plain


cdef struct Tier:
    int start  # its first place
    int size


@cython.final
cdef class PackedRows:
    # A copy of the data of one tree's splitting rows. They are scattered over the sample and are read
    # at every level of the tree, so they are copied side by side, where more of them stay in the cache.
    #
    # A row's index in the copy is its *place*. The tree's rows have places below `capacity`. In a large
    # tree, those from there on are in *tiers*, each with another copy of one node's rows: see `repack`.

    # The criterion, the splitter and the partitioner read these fields, and never write them.
    cdef int lanes  # of the vectors to use; 0 for portable loops
    cdef int n_columns, n_counted, n_sorted
    cdef int capacity  # the most splitting rows that a tree can have
    cdef int n_places  # `capacity`, plus the tiers
    cdef Column* columns
    cdef int n_rows, n_targets  # in the sample, and to predict
    cdef int* source  # [place]: the row of the sample
    cdef double* y  # [place]: the outcome
    cdef double* w  # [place]: the treatment; 0 in a regression forest
    cdef double* weights  # [place]: the weight; 1 if the sample has none
    cdef bint bounded  # whether the counted columns get bounds
    cdef uint8_t* table  # [place, byte]: its row of `cfimp.forest.counted.Counted.table`; then a row of zeros
    cdef Py_ssize_t width  # of such a row, which may end before the ranks
    cdef bint has_codes  # whether it has those
    cdef uint8_t* codes  # where the first row's ranks start. They are by slot, and times CODE_SCALE.

    # These are private.
    cdef Pool pool
    cdef tuple arrays  # those that hold the columns' keys
    cdef bint causal, weighted
    cdef const double[::1] sample_y, sample_w, sample_weights
    cdef const uint8_t[:, ::1] sample_table
    cdef const int[:, ::1] sample_order  # [slot of a sorted column]: the sample's rows in its order
    cdef Tier[2] tiers  # the larger first
    cdef int n_tiers
    cdef uint8_t* splitting  # [row of the sample]: 1 for a splitting row
    cdef int* scrap
    cdef int* new_place  # while rows are renumbered, the new number for each old one

    # Start a tree. Pack the rows of the sample that `root.rows` lists, replace them there by their
    # places, and fill the root's sorted lists.
    cdef void load(self, Node* root) noexcept nogil

    # If this is the first node on its path down a tree to fit in a tier, pack its rows there and renumber
    # its lists. Its rows lie far apart, and once side by side they stay in the cache for the whole
    # subtree. The subtree must be finished before another node goes to that tier. No result changes.
    cdef void repack(self, Node* node) noexcept nogil

    cdef void pack(self, const Node* node, int start) noexcept nogil
