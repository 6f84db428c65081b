cdef extern from "_vector.h" nogil:
    ctypedef struct Keys:
        const int* wide
        const unsigned char* narrow
        int shift
    bint is_within(Keys keys, int row, int lowest, int threshold)
    int key_of(Keys keys, int row)
    bint detect_vectors()
    int partition_by_flag(bint vectors, const int* rows, int size, const unsigned char* left, int* out,
                          int* spare)
    int partition_by_key(bint vectors, const int* rows, int size, Keys keys,
                         int lowest, int threshold, int* out, int* spare)
    int skip_weak_splits(bint vectors, const int* rows, int i, int last, int size, int before, int all,
                         const int* rho, int* sum, double score)
    int round_rows(bint vectors, const int* rows, int size, const double* running, const double* dw,
                   const double* u, const double* scales, int* sums, int* rho, int* total)
    enum:
        CODE_SCALE
        MAX_VALUES
    void count_rows(bint vectors, const int* rows, int size, const int* sums, const unsigned char* codes,
                    Py_ssize_t n_columns, const int* active, int n_active, const int* used, int n_bins,
                    int* counts)
    bint weak_bins(bint vectors, const int* bins, int n_bins, const int* total, int min_count, double score)
    void mean_of_rows(const double* values, Py_ssize_t width, const int* rows, int size, double* out)
    void add_leaves(bint vectors, const double* means, Py_ssize_t width, unsigned short* reached, int trees,
                    Py_ssize_t cells, double* sums)
