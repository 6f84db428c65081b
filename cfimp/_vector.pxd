cdef extern from "_vector.h" nogil:
    bint detect_vectors()
    int partition(bint vectors, const int* rows, int size, const int* keys, unsigned lowest,
                  unsigned width, int* out, int* spare)
    int skip_weak_splits(bint vectors, const int* rows, int i, int last, int size, const int* rho,
                         int* sum, double score)
