from libc.stdint cimport int64_t


cdef extern from "_vector.h" nogil:
    enum:
        AHEAD
        SLACK
    bint detect_vectors()

cdef extern from "_lists.h" nogil:
    ctypedef struct Keys:
        const int* wide
        const unsigned char* narrow
        bint far
    void deal_lists(bint vectors, const int* rows, Py_ssize_t size, const unsigned char* flags, int* left,
                    int* right, int64_t* marks, int64_t* ends, int n_ends)
    int partition_by_key(bint vectors, const int* rows, int size, Keys keys, const unsigned char* levels,
                         int lowest, int threshold, int* out, int* spare)

cdef extern from "_sums.h" nogil:
    enum:
        CODE_SCALE
    int round_rows(bint vectors, const int* rows, int size, const double* pulls, const double* dw,
                   const double* u, const double* scales, double* running, int* sums, int* rho, int* total)
    void count_rows(bint vectors, const int* rows, int size, const int* sums, const unsigned char* codes,
                    Py_ssize_t width, const int* active, int n_active, const int* used, int n_bins,
                    int* counts)
    bint weak_bins(bint vectors, const int* bins, int n_bins, const int* total, int min_count, double score)
    ctypedef struct Stretch:
        const int* rows
        const int* ranks
        int size, before, all
    ctypedef struct Splits:
        int first, last, rho
    void narrow_splits(bint vectors, Stretch list, const int* rho, double score, int* scratch, Splits* splits)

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
    void mean_of_rows(const double* values, Py_ssize_t width, const int* rows, int size, double* out)
    void note_leaf(Visits* visits, const double* means, Py_ssize_t start, const int* targets, int size)
    void add_means(Visits visits, const double* means, Py_ssize_t width, double* sums, int* reached)
    void add_differences(Visits visits, const float* first, const int* reached, float* differences)
