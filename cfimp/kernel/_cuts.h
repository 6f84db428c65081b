/* Upper bounds on the scores of all cuts of the counted columns at once. See `cfimp.forest.counted`.
 *
 * Adding each row to a bin of each column is slow. Here a row's value is rounded to a byte, so that one
 * instruction adds two rows to 16 cuts. The errors of that rounding are known, and the bounds allow for them. */
#include <stdlib.h>

#include "_bounds.h"

#define BLOCK_CUTS 64 /* the cuts whose sums stay in registers during a pass over some rows */
#define PASS_ROWS 254 /* their bytes add up within 16 bits, and their pairs within 8 */

/* Sums of a value over each cut's left rows. The rows' errors add up to `error`, and their sizes to `errors`. */
typedef struct {
    int *sums;
    int error, errors, largest_error;
} Rounded;

/* The bits of each row's cuts, and the place of a row that has none set. */
typedef struct {
    const unsigned char *bits;
    ptrdiff_t width;
    int blank, count;
} Cuts;

/* Some rows that are added together. Each of `pairs` has two rows' values twice, as bytes whose 1 is `unit`. */
typedef struct {
    int size, unit, pairs[PASS_ROWS / 2 + 1];
    const unsigned char *bits[PASS_ROWS + 1];
} Pass;

#ifdef CFIMP_AVX2
#define LOAD(address) _mm256_loadu_si256((const __m256i *)(address))

CFIMP_AVX2 static inline int total_of(__m256i values) {
    __m128i half = _mm_add_epi32(_mm256_castsi256_si128(values), _mm256_extracti128_si256(values, 1));
    half = _mm_add_epi32(half, _mm_shuffle_epi32(half, 0x4E));
    return _mm_cvtsi128_si32(_mm_add_epi32(half, _mm_shuffle_epi32(half, 0xB1)));
}

CFIMP_AVX2 static inline int largest_of(__m256i values) {
    __m128i half = _mm_max_epi32(_mm256_castsi256_si128(values), _mm256_extracti128_si256(values, 1));
    half = _mm_max_epi32(half, _mm_shuffle_epi32(half, 0x4E));
    return _mm_cvtsi128_si32(_mm_max_epi32(half, _mm_shuffle_epi32(half, 0xB1)));
}

/* Round the values of a pass's rows, and note the errors. */
CFIMP_AVX2 ALWAYS_INLINE void round_to_bytes(const int *rows, const int *values, ptrdiff_t stride, Pass *pass,
                                             Rounded *rounded) {
    const int size = pass->size;
    __m256i exact[PASS_ROWS / 8 + 1], largest = _mm256_setzero_si256(), error = largest, errors = largest;
    for (int i = 0; i < size; i += 8) {
        __m256i real = _mm256_cmpgt_epi32(_mm256_set1_epi32(size - i), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
#define AT(j) values[rows[i + j] * stride]
        exact[i / 8] = _mm256_and_si256(real, _mm256_setr_epi32(AT(0), AT(1), AT(2), AT(3), AT(4), AT(5), AT(6), AT(7)));
#undef AT
        largest = _mm256_max_epi32(largest, _mm256_abs_epi32(exact[i / 8]));
    }
    const int unit = pass->unit = largest_of(largest) / 127 + 1;
    const __m256 scale = _mm256_set1_ps(1.0f / unit);
    largest = _mm256_set1_epi32(rounded->largest_error);
    for (int i = 0; i < size; i += 8) {
        __m256i near = _mm256_cvtps_epi32(_mm256_mul_ps(_mm256_cvtepi32_ps(exact[i / 8]), scale));
        __m256i miss = _mm256_sub_epi32(exact[i / 8], _mm256_mullo_epi32(near, _mm256_set1_epi32(unit)));
        __m128i words = _mm_packs_epi32(_mm256_castsi256_si128(near), _mm256_extracti128_si256(near, 1));
        __m128i bytes = _mm_packs_epi16(words, words);
        _mm_storeu_si128((__m128i *)(pass->pairs + i / 2), _mm_unpacklo_epi16(bytes, bytes));
        error = _mm256_add_epi32(error, miss), miss = _mm256_abs_epi32(miss);
        errors = _mm256_add_epi32(errors, miss), largest = _mm256_max_epi32(largest, miss);
    }
    rounded->error += total_of(error), rounded->errors += total_of(errors);
    rounded->largest_error = largest_of(largest);
}

/* Add 16 sums, times a `unit`, to their cuts. */
CFIMP_AVX2 ALWAYS_INLINE void add_to_cuts(__m256i sums, int unit, int *cuts) {
    for (int half = 0; half < 2; half++, cuts += 8) {
        __m256i wide = _mm256_cvtepi16_epi32(half ? _mm256_extracti128_si256(sums, 1) : _mm256_castsi256_si128(sums));
        _mm256_storeu_si256((__m256i *)cuts, _mm256_add_epi32(LOAD(cuts), _mm256_mullo_epi32(wide, _mm256_set1_epi32(unit))));
    }
}

/* Add the rows to `n` times 16 cuts from the `first`. A constant `n` keeps their sums in registers. */
CFIMP_AVX2 ALWAYS_INLINE void add_sixteens(int n, const Pass *pass, int first, int *out, int *counts) {
    const __m256i ones = _mm256_set1_epi8(1), halves = _mm256_setr_epi64x(0, 0, 1, 1);
    __m256i sums[4] = {0}, numbers[4] = {0};
    for (int i = 0; i < pass->size; i += 2) {
        int64_t one, other;
        memcpy(&one, pass->bits[i] + first / 8, 8), memcpy(&other, pass->bits[i + 1] + first / 8, 8);
        /* The two rows' bytes alternate. One half of the vector gives their even bits, and the other their odd. */
        __m256i both = _mm256_srlv_epi64(_mm256_unpacklo_epi8(_mm256_set1_epi64x(one), _mm256_set1_epi64x(other)), halves);
        for (int k = 0; k < n; k++) {
            __m256i left = _mm256_and_si256(k ? _mm256_srli_epi16(both, 2 * k) : both, ones);
            sums[k] = _mm256_add_epi16(sums[k], _mm256_maddubs_epi16(left, _mm256_set1_epi32(pass->pairs[i / 2])));
            numbers[k] = _mm256_add_epi8(numbers[k], left);
            __asm__("" : "+x"(sums[k]), "+x"(numbers[k])); /* or GCC copies each of them in every turn */
        }
    }
    for (int k = 0; k < n; k++) {
        add_to_cuts(sums[k], pass->unit, out + first + 16 * k);
        if (counts) add_to_cuts(_mm256_maddubs_epi16(numbers[k], ones), 1, counts + first + 16 * k);
    }
}

/* Add the rows to all `count` cuts. If this is inlined, it runs out of registers. */
CFIMP_AVX2 __attribute__((noinline)) static void add_pass(const Pass *pass, int count, int *out, int *counts) {
    for (int first = 0; first < count; first += BLOCK_CUTS) {
        if (count - first > 48) add_sixteens(4, pass, first, out, counts);
        else if (count - first > 32) add_sixteens(3, pass, first, out, counts);
        else if (count - first > 16) add_sixteens(2, pass, first, out, counts);
        else add_sixteens(1, pass, first, out, counts);
    }
}

/* Add some rows' values to `rounded`, and their number to any `counts`. The list is followed by SLACK rows. */
CFIMP_AVX2 ALWAYS_INLINE void add_rows(Cuts cuts, int *rows, int size, const int *values, ptrdiff_t stride,
                                       Rounded *rounded, int *counts) {
    Pass pass;
    for (; size > 0; size -= PASS_ROWS, rows += PASS_ROWS) {
        pass.size = size < PASS_ROWS ? size : PASS_ROWS;
        round_to_bytes(rows, values, stride, &pass, rounded);
        for (int i = 0; i < pass.size; i++) pass.bits[i] = cuts.bits + rows[i] * cuts.width;
        pass.bits[pass.size] = cuts.bits + cuts.blank * cuts.width;
        add_pass(&pass, cuts.count, rounded->sums, counts);
    }
}

/* The most by which a cut's rounded sum can miss, with these numbers of rows on its two sides. */
CFIMP_AVX2 ALWAYS_INLINE __m256 allowance(const Rounded *rounded, __m256 left, __m256 right) {
    const float error = abs(rounded->error);
    const __m256 rows = _mm256_mul_ps(_mm256_min_ps(left, right), _mm256_set1_ps(rounded->largest_error));
    return _mm256_min_ps(_mm256_add_ps(rows, _mm256_set1_ps(error)), _mm256_set1_ps((rounded->errors + error) / 2));
}

/* Give each cut a bound on its score, or 0 if a child would have under `min_count` low rows or high rows.
 * `total` and `sums` are the node's `Sums` and its rows'. `lists` has room for its rows, 1 and SLACK, and
 * `scratch` for four integers a cut. */
CFIMP_AVX2 static void score_cuts(Cuts cuts, const int *rows, int size, const int *sums, const int *total,
                                  int min_count, int weighted, int *lists, int *scratch, float *scores) {
    const int room = (cuts.count + BLOCK_CUTS - 1) / BLOCK_CUTS * BLOCK_CUTS, n_low = total[2], n_high = total[3];
    int *arms[2] = {lists, lists + n_low + 1}, *counts[2] = {scratch, scratch + room};
    Rounded rho = {scratch + 2 * room, 0, 0, 0}, weight = {scratch + 3 * room, 0, 0, 0};
    memset(scratch, 0, (3 + weighted) * room * sizeof(int));
    for (int i = 0, low = 0; i < size; i++) {
        const ptrdiff_t row = rows[i];
        arms[0][low] = arms[1][i - low] = row;
        low += sums[row * LANES + 2];
    }
    for (int arm = 0; arm < 2; arm++) {
        const int count = arm ? size - n_low : n_low;
        add_rows(cuts, arms[arm], count, sums, LANES, &rho, counts[arm]);
        if (weighted) add_rows(cuts, arms[arm], count, sums + 1, LANES, &weight, NULL);
    }
    const int *highs = counts[n_low < size]; /* in a regression tree, every row is both low and high */
    for (int first = 0; first < cuts.count; first += 8) {
        __m256i low = LOAD(counts[0] + first), high = LOAD(highs + first);
        __m256i fewest = _mm256_min_epi32(_mm256_min_epi32(low, _mm256_sub_epi32(_mm256_set1_epi32(n_low), low)),
                                          _mm256_min_epi32(high, _mm256_sub_epi32(_mm256_set1_epi32(n_high), high)));
        __m256i count = _mm256_add_epi32(low, LOAD(counts[1] + first));
        __m256 left = _mm256_cvtepi32_ps(count), right = _mm256_cvtepi32_ps(_mm256_sub_epi32(_mm256_set1_epi32(size), count));
        __m256 sum = _mm256_cvtepi32_ps(_mm256_abs_epi32(LOAD(rho.sums + first)));
        sum = _mm256_add_ps(sum, allowance(&rho, left, right));
        if (weighted) { /* a row weighs at least 1 */
            __m256 most = _mm256_add_ps(_mm256_mul_ps(allowance(&weight, left, right), _mm256_set1_ps(MARGIN)), _mm256_set1_ps(1));
            __m256i mass = LOAD(weight.sums + first), rest = _mm256_sub_epi32(_mm256_set1_epi32(total[1]), mass);
            left = _mm256_max_ps(left, _mm256_sub_ps(_mm256_cvtepi32_ps(mass), most));
            right = _mm256_max_ps(right, _mm256_sub_ps(_mm256_cvtepi32_ps(rest), most));
        }
        __m256 score = _mm256_mul_ps(_mm256_mul_ps(sum, sum), _mm256_rcp_ps(_mm256_mul_ps(left, right)));
        __m256i allowed = _mm256_cmpgt_epi32(fewest, _mm256_set1_epi32(min_count - 1));
        _mm256_storeu_ps(scores + first, _mm256_and_ps(score, _mm256_castsi256_ps(allowed)));
    }
}

/* The bound of a column, from the scores of its cuts. It reads up to eight scores more. */
CFIMP_AVX2 static inline float bound_cuts(const float *scores, int count) {
    __m256 best = _mm256_setzero_ps();
    for (; count > 8; count -= 8, scores += 8) best = _mm256_max_ps(best, _mm256_loadu_ps(scores));
    __m256i real = _mm256_cmpgt_epi32(_mm256_set1_epi32(count), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
    return with_margin(_mm256_max_ps(best, _mm256_and_ps(_mm256_loadu_ps(scores), _mm256_castsi256_ps(real))));
}
#else
#define score_cuts(...) (void)0
#define bound_cuts(...) 0
#endif
