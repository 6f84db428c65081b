/* Upper bounds on a column's scores, in single precision. There is no portable form: without AVX2, every column
 * is searched. See _bounds.pxd. */
#include "_vector.h"

#define WORDS 14 /* of 16 cuts each, whose sums stay in registers during one pass over the rows */

/* What a bound needs of a node. A row's *mass* is its weight or, if `by_arm`, 1 for a low row and 2^16 for a high
 * one. A child needs the `least` mass, or that many rows of each kind. */
typedef struct {
    int size, mass, least, by_arm;
} Limits;

#ifdef CFIMP_AVX2
#define MARGIN 1.002f /* well above the errors of single precision and of the quick reciprocal */

/* The scores of eight splits, of which those that are not `allowed` get 0. */
CFIMP_AVX2 static inline __m256 scores(__m256i rho, __m256i weight, __m256i total, __m256i allowed) {
    __m256 sum = _mm256_cvtepi32_ps(rho);
    __m256 balance = _mm256_mul_ps(_mm256_cvtepi32_ps(weight), _mm256_cvtepi32_ps(_mm256_sub_epi32(total, weight)));
    return _mm256_and_ps(_mm256_mul_ps(_mm256_mul_ps(sum, sum), _mm256_rcp_ps(balance)), _mm256_castsi256_ps(allowed));
}

/* Running totals of eight integers, which go on from `carried` and then replace it. */
CFIMP_AVX2 static inline __m256i carry_on(__m256i values, __m256i *carried) {
    __m256i run = running_totals(values), totals = _mm256_add_epi32(run, *carried);
    *carried = _mm256_add_epi32(*carried, _mm256_permutevar8x32_epi32(run, _mm256_set1_epi32(7)));
    return totals;
}

#define LOOK_BACK(table, end, stride) \
    _mm256_setr_epi32((table)[(end)[-1] * (stride)], (table)[(end)[-2] * (stride)], (table)[(end)[-3] * (stride)], \
                      (table)[(end)[-4] * (stride)], (table)[(end)[-5] * (stride)], (table)[(end)[-6] * (stride)], \
                      (table)[(end)[-7] * (stride)], (table)[(end)[-8] * (stride)])

/* The bound for splits whose right child is the last `least` to `most` rows before `end`. It reads up to seven
 * rows more. `sums` is NULL if all weights are 1. */
CFIMP_AVX2 static float bound_list(const int *end, int least, int most, const int *rho, const int *sums, int weight) {
    const __m256i total = _mm256_set1_epi32(weight), few = _mm256_set1_epi32(least - 1);
    const __m256i many = _mm256_set1_epi32(most + 1);
    __m256i count = _mm256_setr_epi32(1, 2, 3, 4, 5, 6, 7, 8), pull = _mm256_setzero_si256(), mass = pull;
    __m256 best = _mm256_setzero_ps();
    for (int i = 0; i < most; i += 8, end -= 8) {
        __m256i right = carry_on(LOOK_BACK(rho, end, (ptrdiff_t)1), &pull);
        __m256i heft = sums ? carry_on(LOOK_BACK(sums + 1, end, (ptrdiff_t)LANES), &mass) : count;
        __m256i allowed = _mm256_and_si256(_mm256_cmpgt_epi32(count, few), _mm256_cmpgt_epi32(many, count));
        best = _mm256_max_ps(best, scores(right, heft, total, allowed));
        count = _mm256_add_epi32(count, _mm256_set1_epi32(8));
    }
    __m128 half = _mm_max_ps(_mm256_castps256_ps128(best), _mm256_extractf128_ps(best, 1));
    half = _mm_max_ps(half, _mm_movehl_ps(half, half));
    return MARGIN * _mm_cvtss_f32(_mm_max_ss(half, _mm_movehdup_ps(half)));
}

#define CFIMP_AVX512 __attribute__((target("avx512f")))

/* Score the cuts of some `words`, of which each row of the `table` has the bits. With AVX-512, a word of bits
 * says which of 16 sums get the row, in one instruction. Adding rows to bins in memory is far slower. */
CFIMP_AVX512 static void score_cuts(const int *rows, Limits limits, const int *sums, const unsigned char *table,
                                    ptrdiff_t width, int words, float *out) {
    const __m512i whole = _mm512_set1_epi32(limits.mass), least = _mm512_set1_epi32(limits.least);
    const __m512i half = _mm512_set1_epi32(0xFFFF), total = limits.by_arm ? _mm512_set1_epi32(limits.size) : whole;
    for (int first = 0; first < words; first += WORDS, table += 2 * WORDS) {
        __m512i rho[WORDS], mass[WORDS];
        const int count = words - first;
#pragma GCC unroll 14
        for (int k = 0; k < WORDS; k++) rho[k] = mass[k] = _mm512_setzero_si512();
        for (int i = 0; i < limits.size; i++) {
            const int *own = sums + (ptrdiff_t)rows[i] * LANES;
            const unsigned char(*bits)[2] = (const unsigned char(*)[2])(table + rows[i] * width);
            __m512i pull = _mm512_set1_epi32(own[0]), heft = _mm512_set1_epi32(own[limits.by_arm ? 6 : 1]);
#pragma GCC unroll 14
            for (int k = 0; k < WORDS; k++) {
                if (k == count) break;
                /* From intrinsics, GCC makes three times as many instructions. */
                __asm__("kmovw %2, %%k1\n vpaddd %3, %0, %0%{%%k1%}\n vpaddd %4, %1, %1%{%%k1%}"
                        : "+&v"(rho[k]), "+&v"(mass[k]) : "m"(bits[k]), "v"(pull), "v"(heft) : "k1");
            }
        }
#pragma GCC unroll 14
        for (int k = 0; k < WORDS; k++) {
            if (k == count) break;
            __m512i weight = mass[k], rest = _mm512_sub_epi32(whole, weight), fewest = _mm512_min_epi32(weight, rest);
            if (limits.by_arm) {
                __m512i low = _mm512_and_si512(weight, half);
                fewest = _mm512_min_epi32(_mm512_srli_epi32(fewest, 16), _mm512_min_epi32(low, _mm512_and_si512(rest, half)));
                weight = _mm512_add_epi32(low, _mm512_srli_epi32(weight, 16));
            }
            __m512 sum = _mm512_cvtepi32_ps(rho[k]), square = _mm512_mul_ps(sum, sum);
            __m512 balance = _mm512_mul_ps(_mm512_cvtepi32_ps(weight), _mm512_cvtepi32_ps(_mm512_sub_epi32(total, weight)));
            __mmask16 allowed = _mm512_cmpge_epi32_mask(fewest, least);
            _mm512_store_ps(out + 16 * (first + k), _mm512_maskz_mul_ps(allowed, square, _mm512_rcp14_ps(balance)));
        }
    }
}

/* The bound of a column, from the scores of its cuts. */
CFIMP_AVX512 static inline float bound_cuts(const float *scores, int count) {
    __m512 best = _mm512_setzero_ps();
    for (; count > 16; count -= 16, scores += 16) best = _mm512_max_ps(best, _mm512_loadu_ps(scores));
    best = _mm512_max_ps(best, _mm512_maskz_loadu_ps((__mmask16)((1 << count) - 1), scores));
    return MARGIN * _mm512_reduce_max_ps(best);
}

#define detect_masks() __builtin_cpu_supports("avx512f")
#else
#define bound_list(...) 0
#define score_cuts(...) (void)0
#define bound_cuts(...) 0
#define detect_masks() 0
#endif
