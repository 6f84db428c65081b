/* The leaves' means: computing them, noting them for the rows to predict, and adding them up. */
#include "_vector.h"

#define MAX_VALUES 8 /* a leaf's means fill one cache line */
#define WAITING 16   /* the most trees whose leaves wait to be added */

/* A constant width lets the compiler unroll the loops of these two functions. */
#define BY_WIDTH(call, ...) \
    (width == MAX_VALUES ? call(MAX_VALUES, __VA_ARGS__) : width == 2 ? call(2, __VA_ARGS__) : call(width, __VA_ARGS__))

ALWAYS_INLINE void mean_loop(ptrdiff_t width, const double *values, const int *rows, int size, double *out) {
    double total[MAX_VALUES] = {0};
    for (int i = 0; i < size; i++)
        for (int k = 0; k < width; k++) total[k] += values[rows[i] * width + k];
    for (int k = 0; k < width; k++) out[k] = total[k] / size;
}

/* List the trees in which a target reached a leaf, and count them. With few variants it is quicker to list all. */
ALWAYS_INLINE int list_trees(const uint16_t *reached, int trees, ptrdiff_t cells, int variants,
                             const uint16_t **listed) {
    int count = 0;
    for (int tree = 0; tree < trees; tree++, reached += cells) {
        uint64_t any = variants < 4, four;
        PREFETCH(reached + 160);
        for (int v = 0; variants >= 4 && v < variants; v += 4) {
            memcpy(&four, reached + (v + 4 < variants ? v : variants - 4), sizeof four);
            any |= four;
        }
        listed[count] = reached;
        count += any != 0;
    }
    return count;
}

ALWAYS_INLINE void leaves_loop(ptrdiff_t width, const double *means, const uint16_t *reached, int trees,
                               ptrdiff_t cells, int variants, double *sums) {
    const uint16_t *listed[WAITING];
    for (ptrdiff_t i = 0; i < cells; i += variants) {
        int count = list_trees(reached + i, trees, cells, variants, listed);
        for (int v = 0; v < variants; v++, sums += width) {
            double total[MAX_VALUES];
            for (int k = 0; k < width; k++) total[k] = sums[k];
            for (int tree = 0; tree < count; tree++)
                for (int k = 0; k < width; k++) total[k] += means[listed[tree][v] * width + k];
            for (int k = 0; k < width; k++) sums[k] = total[k];
        }
    }
}

#ifdef CFIMP_AVX2
/* Add one target's listed leaves for `n` variants. A constant `n` keeps their sums in registers. */
CFIMP_AVX2 ALWAYS_INLINE void add_listed(int n, const double *means, const uint16_t **listed, int count, int first,
                                         double *sums) {
    __m256d total[8];
    for (int k = 0; k < n; k++) PREFETCH(sums + (first + k + AHEAD) * MAX_VALUES);
    for (int k = 0; k < 2 * n; k++) total[k] = _mm256_load_pd(sums + first * MAX_VALUES + 4 * k);
    for (int tree = 0; tree < count; tree++)
        for (int k = 0; k < 2 * n; k++) {
            const double *leaf = means + (ptrdiff_t)listed[tree][first + k / 2] * MAX_VALUES;
            total[k] = _mm256_add_pd(total[k], _mm256_load_pd(leaf + 4 * (k % 2)));
        }
    for (int k = 0; k < 2 * n; k++) _mm256_store_pd(sums + first * MAX_VALUES + 4 * k, total[k]);
}

CFIMP_AVX2 static void leaves_avx2(const double *means, const uint16_t *reached, int trees, ptrdiff_t cells,
                                   int variants, double *sums) {
    const uint16_t *listed[WAITING];
    for (ptrdiff_t i = 0; i < cells; i += variants) {
        int v = 0, count = list_trees(reached + i, trees, cells, variants, listed);
        for (; v + 4 <= variants; v += 4) add_listed(4, means, listed, count, v, sums + i * MAX_VALUES);
        for (; v < variants; v++) add_listed(1, means, listed, count, v, sums + i * MAX_VALUES);
    }
}
#endif

/* Note a leaf for each of some targets. `pattern` has its number for the variants that share it, and otherwise 0,
 * up to a multiple of eight. */
static inline void note_leaf(const uint16_t *pattern, ptrdiff_t variants, const int *targets, int size,
                             uint16_t *reached) {
    for (ptrdiff_t v = 0; v < variants; v += 8) {
        uint64_t these[2], noted[2];
        memcpy(these, pattern + v, sizeof these);
        for (int i = 0; i < size; i++) {
            uint16_t *at = reached + targets[i] * variants + v;
            memcpy(noted, at, sizeof noted);
            noted[0] |= these[0], noted[1] |= these[1];
            memcpy(at, noted, sizeof noted);
        }
    }
}

/* Average the values of some rows. */
static inline void mean_of_rows(const double *values, ptrdiff_t width, const int *rows, int size, double *out) {
    BY_WIDTH(mean_loop, values, rows, size, out);
}

/* Add to each cell of `sums` the means of the leaf that it reached in each tree, and clear `reached`. */
static inline void add_leaves(int vectors, const double *means, ptrdiff_t width, uint16_t *reached, int trees,
                              ptrdiff_t cells, int variants, double *sums) {
#ifdef CFIMP_AVX2
    if (vectors && width == MAX_VALUES) leaves_avx2(means, reached, trees, cells, variants, sums);
    else
#endif
    BY_WIDTH(leaves_loop, means, reached, trees, cells, variants, sums);
    memset(reached, 0, (size_t)trees * cells * sizeof *reached);
}
