/* Upper bounds on the scores of all cuts of the counted columns at once. See `Counted` in cfimp/forest/sample.py.
 *
 * Adding each row to a bin of each column is slow. Here a row's value is rounded to a byte, so that one
 * instruction adds two rows to 16 or 32 cuts. The errors of that rounding are known, and the bounds allow for them. */
#ifndef WIDTH
#include <stdlib.h>

#include "_vector.h"

#define BLOCK_CUTS 64 /* the cuts in eight bytes of a row */
#define PASS_ROWS 254 /* their bytes add up within 16 bits, and their pairs within 8 */

/* Sums of a value over each cut's left rows. The rows' errors add up to `error`, and their sizes to `errors`. */
typedef struct {
    int *sums;
    int error, errors, largest_error;
} Rounded;

/* The bits of each row's cuts, the place of a row that has none set, and each column's first cut. */
typedef struct {
    const unsigned char *bits;
    ptrdiff_t width;
    int blank, count;
    const int *starts;
    uint64_t *picked; /* [place]: room for the bits of one block of cuts */
} Cuts;

/* A node's rows, with what its `Parent` says of them. `weights` is NULL if all are 1. */
typedef struct {
    const int *rows, *marked, *weights;
    int size, weight, low, high, min_count, mark_bits;
} Listed;

/* Some rows that are added together. Each of `pairs` has two rows' values twice, as bytes whose 1 is `unit`. */
typedef struct {
    const int *rows;
    int size, unit, pairs[PASS_ROWS / 2 + 1];
} Pass;

#define LOOPS "_cuts.h"
#include "_widths.h"

/* Raise each candidate's value to a bound on its cuts' scores, heeding only `min_count`. `lists` has room for
 * twice the rows and 4 SLACK, and `scratch` for five integers a cut, in whole blocks, and SLACK. */
static inline void bound_cuts(int lanes, Cuts cuts, Listed node, const int *candidates, int count, int *lists,
                              int *scratch, float *values) {
    BY_LANES(lanes, (void)0, bound_cuts, &cuts, &node, candidates, count, lists, scratch, values);
}

#else
/* Round the values of a pass's rows, and note the errors. */
STEP void WIDE(round_to_bytes)(const int *values, Pass *pass, Rounded *rounded) {
    Ints largest = {0}, error = {0}, errors = {0};
    for (int i = 0; i < pass->size; i += WIDTH)
        largest = LARGER(largest, ABSOLUTE(LOAD(values + i) & (LANES < pass->size - i)));
    const int unit = pass->unit = REDUCED(max, largest) / 127 + 1;
    largest = ALL(rounded->largest_error);
    for (int i = 0; i < pass->size; i += WIDTH) {
        const Ints exact = LOAD(values + i) & (LANES < pass->size - i);
        const Ints near = NEAREST(REAL(exact) * (1.0f / unit)), miss = exact - near * unit;
#if WIDTH == 16
        const __m128i bytes = _mm512_cvtepi32_epi8((__m512i)near);
        _mm_storeu_si128((__m128i *)(pass->pairs + i / 2 + 4), _mm_unpackhi_epi16(bytes, bytes));
#else
        const __m128i words = _mm_packs_epi32(_mm256_castsi256_si128((__m256i)near), _mm256_extracti128_si256((__m256i)near, 1));
        const __m128i bytes = _mm_packs_epi16(words, words);
#endif
        _mm_storeu_si128((__m128i *)(pass->pairs + i / 2), _mm_unpacklo_epi16(bytes, bytes));
        error += miss, errors += ABSOLUTE(miss), largest = LARGER(largest, ABSOLUTE(miss));
    }
    rounded->error += REDUCED(add, error), rounded->errors += REDUCED(add, errors);
    rounded->largest_error = REDUCED(max, largest);
}

/* Add a vector of 16-bit sums, times a `unit`, to their cuts. */
STEP void WIDE(add_to_cuts)(Ints sums, int unit, int *cuts) {
    union { Ints whole; __m128i eight[2]; __m256i sixteen[2]; } halves = {sums};
    for (int half = 0; half < 2; half++, cuts += WIDTH)
#if WIDTH == 16
        STORE(cuts, LOAD(cuts) + (Ints)_mm512_cvtepi16_epi32(halves.sixteen[half]) * unit);
#else
        STORE(cuts, LOAD(cuts) + (Ints)_mm256_cvtepi16_epi32(halves.eight[half]) * unit);
#endif
}

/* Add the rows to `n` vectors of cuts from the `first`. A constant `n` keeps their sums in registers. */
STEP void WIDE(add_block)(int n, const Cuts *cuts, const Pass *pass, int first, int *out, int *counts) {
    const unsigned char *bits = cuts->bits + first / 8;
    const Ints ones = ALL(0x01010101), shifts = LANES >> 2;
    Ints sums[4] = {0}, numbers[4] = {0};
    for (int i = 0; i < pass->size; i += 2) {
        const Ints one = REPEATED(bits + pass->rows[i] * cuts->width), other = REPEATED(bits + pass->rows[i + 1] * cuts->width);
        /* The two rows' bytes alternate. Each 16 bytes of the vector give another of their bits. */
        const Ints both[2] = {ON_INTS(unpacklo_epi8, one, other) >> shifts, ON_INTS(unpackhi_epi8, one, other) >> shifts};
        for (int k = 0; k < n; k++) {
            const Ints left = both[WIDTH / 4 * k / 8] >> WIDTH / 4 * k % 8 & ones;
            sums[k] = ON_INTS(add_epi16, sums[k], ON_INTS(maddubs_epi16, left, ALL(pass->pairs[i / 2])));
            numbers[k] += left;
            __asm__("" : "+v"(sums[k]), "+v"(numbers[k])); /* or GCC copies each of them in every turn */
        }
    }
    for (int k = 0; k < n; k++) {
        WIDE(add_to_cuts)(sums[k], pass->unit, out + first + 2 * WIDTH * k);
        if (counts) WIDE(add_to_cuts)(ON_INTS(maddubs_epi16, numbers[k], ones), 1, counts + first + 2 * WIDTH * k);
    }
}

/* Add some rows' values to `rounded`, and their number to any `counts`. A blank row follows the list. */
LOOP __attribute__((noinline)) void WIDE(add_rows)(const Cuts *cuts, const int *rows, const int *values, int size,
                                                   Rounded *rounded, int *counts) {
    for (int done = 0; done < size; done += PASS_ROWS) {
        Pass pass;
        pass.rows = rows + done, pass.size = size - done < PASS_ROWS ? size - done : PASS_ROWS;
        WIDE(round_to_bytes)(values + done, &pass, rounded);
        for (int first = 0; first < cuts->count; first += 8 * WIDTH)
            if (cuts->count - first > 6 * WIDTH) WIDE(add_block)(4, cuts, &pass, first, rounded->sums, counts);
            else if (cuts->count - first > 4 * WIDTH) WIDE(add_block)(3, cuts, &pass, first, rounded->sums, counts);
            else if (cuts->count - first > 2 * WIDTH) WIDE(add_block)(2, cuts, &pass, first, rounded->sums, counts);
            else WIDE(add_block)(1, cuts, &pass, first, rounded->sums, counts);
    }
}

/* The most by which a cut's rounded sum can miss, with this many rows on its smaller side. */
STEP Floats WIDE(allowance)(const Rounded *rounded, Ints rows) {
    const float error = abs(rounded->error);
    return (Floats)SMALLER(REAL(rows) * (float)rounded->largest_error + error, (Floats){0} + (rounded->errors + error) / 2);
}

#if WIDTH == 16
/* If the candidates' cuts are few among many, pick their bits out of each row, and return them side by side. */
STEP Cuts pick_cuts(Cuts all, const Listed *node, const int *candidates, int n_candidates) {
    unsigned char bytes[BLOCK_CUTS] = {0}, bits[BLOCK_CUTS] = {0};
    int count = 0;
    if (all.count <= 2 * BLOCK_CUTS || all.count > 16 * BLOCK_CUTS) return all;
    for (int turn = 0; turn < n_candidates; turn++) count += all.starts[candidates[turn] + 1] - all.starts[candidates[turn]];
    if (count > BLOCK_CUTS) return all;
    for (int turn = 0, at = 0; turn < n_candidates; turn++)
        for (int cut = all.starts[candidates[turn]]; cut < all.starts[candidates[turn] + 1]; cut++, at++)
            bytes[at % 8 * 8 + at / 8] = cut / 64 * 8 + cut % 8, bits[at % 8 * 8 + at / 8] = 1 << cut % 64 / 8;
    const __m512i where = _mm512_loadu_si512(bytes), which = _mm512_loadu_si512(bits);
    for (int i = 0; i < node->size; i++) {
        const unsigned char *row = all.bits + node->rows[i] * all.width;
        const __m512i first = _mm512_loadu_si512(row), second = all.count > 8 * BLOCK_CUTS ? _mm512_loadu_si512(row + 64) : first;
        all.picked[node->rows[i]] = _mm512_test_epi8_mask(_mm512_permutex2var_epi8(first, where, second), which);
    }
    all.bits = (const unsigned char *)all.picked, all.width = sizeof *all.picked, all.count = count;
    return all;
}
#endif

LOOP void WIDE(bound_cuts)(const Cuts *cuts, const Listed *given, const int *candidates, int n_candidates, int *lists,
                           int *scratch, float *values) {
    const Listed node = *given;
#if WIDTH == 16
    const Cuts own = pick_cuts(*cuts, given, candidates, n_candidates);
    cuts = &own;
#endif
    const int are_picked = cuts->bits == (const unsigned char *)cuts->picked;
    const int room = (cuts->count + BLOCK_CUTS - 1) / BLOCK_CUTS * BLOCK_CUTS, sizes[2] = {node.low, node.size - node.low};
    int *arms[2] = {lists, lists + node.low + 2 * SLACK}, *counts[2] = {scratch, scratch + room}, *scores = scratch + 4 * room;
    const ptrdiff_t beside = node.size + 4 * SLACK; /* from a row to its value */
    Rounded rho = {scratch + 2 * room, 0, 0, 0}, weight = {scratch + 3 * room, 0, 0, 0};
    memset(scratch, 0, (node.weights ? 4 : 3) * room * sizeof(int));
    for (int i = 0, low = 0; i < node.size; i += WIDTH) {
        const Ints rows = LOAD(node.rows + i), marked = LOAD(node.marked + i);
        const unsigned mask = ABOVE(marked & 1, ALL(0));
        STORE(arms[0] + low, CHOSEN(rows, mask)), STORE(arms[0] + beside + low, CHOSEN(marked, mask));
        STORE(arms[1] + i - low, CHOSEN(rows, ~mask)), STORE(arms[1] + beside + i - low, CHOSEN(marked, ~mask));
        low += __builtin_popcount(mask);
    }
    for (int arm = 0; arm < 2; arm++) {
        int *rows = arms[arm];
        rows[sizes[arm]] = cuts->blank;
        WIDE(add_rows)(cuts, rows, rows + beside, sizes[arm], &rho, counts[arm]);
        for (int i = 0; node.weights && i < sizes[arm]; i++) rows[beside + i] = node.weights[(ptrdiff_t)rows[i] * FIELDS];
        if (node.weights) WIDE(add_rows)(cuts, rows, rows + beside, sizes[arm], &weight, NULL);
    }
    const int *highs = counts[node.low < node.size]; /* in a regression tree, every row is both low and high */
    const float marks = (float)((1 << node.mark_bits) - 1) * node.size;
    for (int first = 0; first < cuts->count; first += WIDTH) {
        const Ints low = LOAD(counts[0] + first), high = LOAD(highs + first), count = low + LOAD(counts[1] + first);
        const Ints fewest = SMALLER(SMALLER(low, node.low - low), SMALLER(high, node.high - high));
        const Ints smaller = SMALLER(count, node.size - count);
        const Floats sum = REAL(ABSOLUTE(LOAD(rho.sums + first))) + WIDE(allowance)(&rho, smaller) + marks;
        Floats left = REAL(count), right = REAL(node.size - count);
        if (node.weights) { /* a row weighs at least 1 */
            const Floats most = WIDE(allowance)(&weight, smaller) * MARGIN + 1;
            const Ints mass = LOAD(weight.sums + first);
            left = NATIVE(max_ps)(left, REAL(mass) - most), right = NATIVE(max_ps)(right, REAL(node.weight - mass) - most);
        }
        STORE(scores + first, SCORES(sum, left * right) & (fewest >= node.min_count));
    }
    for (int turn = 0, next = 0; turn < n_candidates; turn++) {
        int first = cuts->starts[candidates[turn]], count = cuts->starts[candidates[turn] + 1] - first;
        first = are_picked ? next : first, next += count;
        Ints best = (Ints)((Floats){0} + values[turn]);
        for (; count > WIDTH; count -= WIDTH, first += WIDTH) best = LARGER(best, LOAD(scores + first));
        best = LARGER(best, LOAD(scores + first) & (LANES < count));
        values[turn] = BOUND_OF(best);
    }
}
#endif
