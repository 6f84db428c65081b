/* Upper bounds on a sorted column's scores, in single precision. There is no portable form: without AVX2, every column
 * is searched. See _bounds.pxd. */
#pragma once
#include "_vector.h"

#ifdef CFIMP_AVX2
#define MARGIN 1.002f /* well above the errors of single precision and of the quick reciprocal */

/* The bound that follows from eight scores. */
CFIMP_AVX2 static inline float with_margin(__m256 scores) {
    __m128 half = _mm_max_ps(_mm256_castps256_ps128(scores), _mm256_extractf128_ps(scores, 1));
    half = _mm_max_ps(half, _mm_movehl_ps(half, half));
    return MARGIN * _mm_cvtss_f32(_mm_max_ss(half, _mm_movehdup_ps(half)));
}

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
    return with_margin(best);
}
#else
#define bound_list(...) 0
#endif
