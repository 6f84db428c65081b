/* Upper bounds on a sorted column's scores, in single precision. There is no portable form: without vectors, every
 * column is searched. See _bounds.pxd, whose name a header cannot have: macOS has a _bounds.h of its own. */
#ifndef WIDTH
#include "_vector.h"

/* The splits of a candidate whose right child is up to the last `most` rows before `end`. */
typedef struct {
    const int *end;
    int most, turn;
} Tail;

/* What bounds need of a `Parent`, which describes these fields. `weights` is NULL if all are 1. */
typedef struct {
    const int *marked, *weights;
    int size, weight, low, least_rows, min_count, mark_bits;
} Marked;

#define LOOPS "_tails.h"
#include "_widths.h"

/* Set the `values` of some tails' turns. */
static inline void bound_tails(int lanes, const Tail *tails, int count, Marked node, float *values) {
    BY_LANES(lanes, (void)0, bound_tails, tails, count, &node, values);
}

/* The position of the largest of some values, none negative, which are followed by SLACK zeros. */
static inline int highest_bound(int lanes, const float *values, int count) {
    return BY_LANES(lanes, 0, highest_bound, values, count);
}

#else
/* If `counts` is set, the marks give each child's low rows. */
STEP void WIDE(bound_each)(int counts, int weighted, const Tail *tails, int n_tails, Marked node, float *values) {
    const int marks = (1 << node.mark_bits) - 1;
    const float error = (float)marks * node.size;
    for (const Tail *tail = tails; tail < tails + n_tails; tail++) {
        Ints count = LANES + 1, pull = {0}, mass = {0}, best = {0};
        for (const int *end = tail->end; end > tail->end - tail->most; end -= WIDTH, count += WIDTH) {
            Ints run = running_totals(EACH(node.marked[end[-1 - lane]])), right = pull + run, heft = count;
            Ints allowed = (count >= node.least_rows) & (count <= tail->most);
            pull += LAST(run);
            if (weighted) {
                run = running_totals(EACH(node.weights[(ptrdiff_t)end[-1 - lane] * FIELDS]));
                heft = mass + run, mass += LAST(run);
            }
            if (counts) {
                const Ints low = right & marks, high = count - low;
                allowed &= SMALLER(SMALLER(low, high), SMALLER(node.low - low, node.size - node.low - high)) >= node.min_count;
            }
            best = LARGER(best, SCORES(REAL(ABSOLUTE(right)) + error, REAL(heft) * REAL(node.weight - heft)) & allowed);
        }
        values[tail->turn] = BOUND_OF(best);
    }
}

LOOP void WIDE(bound_tails)(const Tail *tails, int count, const Marked *node, float *values) {
    if (node->weights) WIDE(bound_each)(node->mark_bits > 1, 1, tails, count, *node, values);
    else if (node->mark_bits > 1) WIDE(bound_each)(1, 0, tails, count, *node, values);
    else WIDE(bound_each)(0, 0, tails, count, *node, values);
}

LOOP int WIDE(highest_bound)(const float *values, int count) {
    Ints best = {0}, where = {0};
    for (int i = 0; i < count; i += WIDTH) {
        const Ints these = LOAD(values + i);
        where = LARGER(where, (these > best) & i), best = LARGER(best, these);
    }
    const int lane = __builtin_ctz(ABOVE(best, ALL(REDUCED(max, best) - 1)));
    return where[lane] + lane;
}
#endif
