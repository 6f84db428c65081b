from libc.stdint cimport int64_t, uint64_t


cdef extern from "_vector.h" nogil:
    enum:
        AHEAD
        SLACK
    int detect_lanes()

cdef extern from "_lists.h" nogil:
    ctypedef struct Keys:
        const int* wide
        const unsigned char* narrow
        bint far
    enum:
        WINDOW
    ctypedef struct Rule:
        Keys keys
        const unsigned char* levels
        int lowest, highest, first, last
    ctypedef struct Hands:
        int* left
        int* right
        int64_t* marks
        int64_t* ends
        int n_ends
    void pad(int* slack)
    Py_ssize_t deal(int lanes, const int* rows, Py_ssize_t size, Rule rule, Hands hands)

cdef extern from "_tails.h" nogil:
    ctypedef struct Tail:
        const int* end
        int most, turn
    ctypedef struct Marked:
        const int* marked
        const int* weights
        int size, weight, low, least_rows, min_count, mark_bits
    void bound_tails(int lanes, const Tail* tails, int count, Marked node, float* values)
    int highest_bound(int lanes, const float* values, int count)

cdef extern from "_cuts.h" nogil:
    enum:
        BLOCK_CUTS
    ctypedef struct Cuts:
        const unsigned char* bits
        Py_ssize_t width
        int blank, count
        const int* starts
        uint64_t* picked
    ctypedef struct Listed:
        const int* rows
        const int* marked
        const int* weights
        int size, weight, low, high, min_count, mark_bits
    void bound_cuts(int lanes, Cuts cuts, Listed node, const int* candidates, int count, int* lists,
                    int* scratch, float* values)

cdef extern from "_sums.h" nogil:
    enum:
        CODE_SCALE
    int round_rows(int lanes, const int* rows, int size, const double* pulls, const double* dw,
                   const double* u, const double* scales, int mark_bits, double* running, int* sums,
                   int* marked, int* row_marked, int* total)
    void count_column(int lanes, const int* rows, int size, const int* sums, const int* source,
                      const unsigned char* ranks, int mode, int n_bins, const int* total, int* scratch,
                      int* counts)
    void count_rows(int lanes, const int* rows, int size, const int* sums, const unsigned char* codes,
                    Py_ssize_t width, const int* active, int n_active, const int* used, int n_bins,
                    int* counts)
    bint weak_bins(int lanes, const int* bins, int n_bins, const int* total, int min_count, double score)
    ctypedef struct Stretch:
        const int* rows
        const int* ranks
        int size, before, all
    ctypedef struct Splits:
        int first, last, rho
    void narrow_splits(int lanes, Stretch list, const int* sums, double score, int* scratch, Splits* splits)

cdef extern from "_means.h" nogil:
    enum:
        MAX_VALUES
    ctypedef struct Visits:
        int* targets
        int* leaves
        float* means
        Py_ssize_t* starts
        Py_ssize_t size
        int n_leaves
    void mean_of_rows(int lanes, const double* values, Py_ssize_t width, const int* rows, int size,
                      double* out)
    void note_leaf(Visits* visits, const double* means, Py_ssize_t start, const int* targets, int size)
    void add_means(int lanes, Visits visits, const double* means, Py_ssize_t width, double* sums,
                   int* reached)
    void add_differences(int lanes, Visits visits, const float* first, const int* reached, float* out)
