/* The leaves' means: computing them, noting them for the rows to predict, and adding them up. */
#ifndef WIDTH
#include "_vector.h"

#define MAX_VALUES 8 /* a leaf's means fill one cache line */

/* Which targets reached which leaves. Both lists are followed by AHEAD entries that are safe to read. */
typedef struct {
    int *targets, *leaves;
    float *means;      /* [leaf, value] */
    ptrdiff_t *starts; /* [leaf]: where its variant's targets start among the differences */
    ptrdiff_t size;
    int n_leaves;
} Visits;

/* A constant width lets the compiler unroll the loops of these two functions. */
#define BY_WIDTH(call, ...) \
    (width == MAX_VALUES ? call(MAX_VALUES, __VA_ARGS__) : width == 2 ? call(2, __VA_ARGS__) : call(width, __VA_ARGS__))

ALWAYS_INLINE void mean_loop(ptrdiff_t width, const double *values, const int *rows, int size, double *out) {
    double total[MAX_VALUES] = {0};
    for (int i = 0; i < size; i++)
        for (int k = 0; k < width; k++) total[k] += values[rows[i] * width + k];
    for (int k = 0; k < width; k++) out[k] = total[k] / size;
}

ALWAYS_INLINE void means_loop(ptrdiff_t width, Visits visits, const double *means, double *sums, int *reached) {
    for (ptrdiff_t i = 0; i < visits.size; i++) {
        const ptrdiff_t target = visits.targets[i], leaf = reached[target] = visits.leaves[i];
        double total[MAX_VALUES];
        PREFETCH(sums + visits.targets[i + AHEAD] * width);
        for (int k = 0; k < width; k++) total[k] = sums[target * width + k] + means[leaf * MAX_VALUES + k];
        for (int k = 0; k < width; k++) sums[target * width + k] = total[k];
    }
}

ALWAYS_INLINE void differences_loop(Visits visits, const float *first, const int *reached, float *differences) {
    for (ptrdiff_t i = 0; i < visits.size; i++) {
        const ptrdiff_t target = visits.targets[i], leaf = visits.leaves[i], other = reached[target];
        float *cell = differences + (visits.starts[leaf] + target) * MAX_VALUES, total[MAX_VALUES];
        PREFETCH(differences + (visits.starts[visits.leaves[i + AHEAD]] + visits.targets[i + AHEAD]) * MAX_VALUES);
        for (int k = 0; k < MAX_VALUES; k++)
            total[k] = cell[k] + (visits.means[leaf * MAX_VALUES + k] - first[other * MAX_VALUES + k]);
        memcpy(cell, total, sizeof total);
    }
}

#define LOOPS "_means.h"
#include "_widths.h"

/* Average the values of some rows. */
static inline void mean_of_rows(int lanes, const double *values, ptrdiff_t width, const int *rows, int size, double *out) {
    BY_LANES(lanes, BY_WIDTH(mean_loop, values, rows, size, out), mean_of_rows, values, width, rows, size, out);
}

/* Note a leaf and its targets, whose list is followed by SLACK. */
static inline void note_leaf(Visits *visits, const double *means, ptrdiff_t start, const int *targets, int size) {
    const int leaf = visits->n_leaves++;
    int *noted = visits->targets + visits->size, *leaves = visits->leaves + visits->size;
    for (int k = 0; k < MAX_VALUES; k++) visits->means[(ptrdiff_t)leaf * MAX_VALUES + k] = (float)means[k];
    visits->starts[leaf] = start, visits->size += size;
    for (int i = 0; i < size; i += SLACK) {
        memcpy(noted + i, targets + i, SLACK * sizeof(int));
        for (int j = 0; j < SLACK; j++) leaves[i + j] = leaf;
    }
}

/* Add to each target's sums the means of its leaf, and note that leaf in `reached`. */
static inline void add_means(int lanes, Visits visits, const double *means, ptrdiff_t width, double *sums, int *reached) {
    BY_LANES(lanes, BY_WIDTH(means_loop, visits, means, sums, reached), add_means, visits, means, width, sums, reached);
}

/* Add what each leaf's means exceed those of the `first` variant by, in the leaf that the target `reached` there. */
static inline void add_differences(int lanes, Visits visits, const float *first, const int *reached, float *out) {
    BY_LANES(lanes, differences_loop(visits, first, reached, out), add_differences, visits, first, reached, out);
}

#else /* the same loops, which the compiler turns into vectors */
LOOP void WIDE(mean_of_rows)(const double *values, ptrdiff_t width, const int *rows, int size, double *out) {
    BY_WIDTH(mean_loop, values, rows, size, out);
}

LOOP void WIDE(add_means)(Visits visits, const double *means, ptrdiff_t width, double *sums, int *reached) {
    BY_WIDTH(means_loop, visits, means, sums, reached);
}

LOOP void WIDE(add_differences)(Visits visits, const float *first, const int *reached, float *out) {
    differences_loop(visits, first, reached, out);
}
#endif
