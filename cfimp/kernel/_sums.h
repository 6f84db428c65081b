/* Making the rows' sums, adding them up by bin, and passing over splits that cannot win. */
#include "_bounds.h"

#define CODE_SCALE 4 /* a rank times this is its bin's offset in 8 bytes, which an address can scale */

/* Sorted rows of a node that has `all` rows, of which some come `before` these. `ranks` is NULL if none can tie. */
typedef struct {
    const int *rows, *ranks;
    int size, before, all;
} Stretch;

/* The splits with `first` to `last` of those rows on the left, and the left child's `rho` in the first. */
typedef struct {
    int first, last, rho;
} Splits;

#ifdef CFIMP_AVX2
/* See `round_rows`. */
CFIMP_AVX2 static int round_avx2(const int *rows, int size, const double *pulls, const double *dw, const double *u,
                                 const double *scales, double *running, int *sums, int *rho, int *total) {
    const __m256d ones = _mm256_set1_pd(1), zeros = _mm256_setzero_pd();
    const __m128i one = _mm_set1_epi32(1), regression = _mm_set1_epi32(scales[1] == 0);
    __m128i reached = _mm_setzero_si128();
    __m256i all = _mm256_setzero_si256();
    const double pull_scale = scales[3];
    double run = 0;
    int i = 0;
    for (; i + 4 <= size; i += 4) {
        __m256d d = _mm256_loadu_pd(dw + i), weight = u ? _mm256_loadu_pd(u + i) : ones;
        __m256d moment = _mm256_mul_pd(weight, d);
        double first = run + pulls[i] * pull_scale, second = first + pulls[i + 1] * pull_scale;
        double third = second + pulls[i + 2] * pull_scale;
        run = third + pulls[i + 3] * pull_scale;
        __m128i step = _mm256_cvttpd_epi32(_mm256_setr_pd(first, second, third, run));
        __m128i in_bin = _mm_sub_epi32(step, _mm_alignr_epi8(step, reached, 12));
        __m128i mass = _mm_max_epi32(one, _mm256_cvttpd_epi32(_mm256_mul_pd(weight, _mm256_set1_pd(scales[0]))));
        __m128i below = _mm256_cvttpd_epi32(_mm256_and_pd(_mm256_cmp_pd(d, zeros, _CMP_LT_OQ), ones));
        __m128i w = _mm256_cvttpd_epi32(_mm256_mul_pd(moment, _mm256_set1_pd(scales[1])));
        __m128i ww = _mm256_cvttpd_epi32(_mm256_mul_pd(_mm256_mul_pd(moment, d), _mm256_set1_pd(scales[2])));
        /* Turn a vector for each field into a vector for each row. */
        __m256i a = _mm256_set_m128i(w, in_bin), b = _mm256_set_m128i(ww, mass);
        __m128i low = _mm_or_si128(below, regression), high = _mm_xor_si128(below, one);
        __m256i c = _mm256_set_m128i(_mm_setzero_si128(), low);
        __m256i e = _mm256_set_m128i(_mm_setzero_si128(), high);
        __m256i front[2] = {_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b)};
        __m256i back[2] = {_mm256_unpacklo_epi32(c, e), _mm256_unpackhi_epi32(c, e)};
        for (int j = 0; j < 4; j++) {
            __m256i row = j % 2 ? _mm256_unpackhi_epi64(front[j / 2], back[j / 2])
                                : _mm256_unpacklo_epi64(front[j / 2], back[j / 2]);
            ptrdiff_t place = rows[i + j];
            _mm256_store_si256((__m256i *)sums + place, row);
            rho[place] = _mm256_cvtsi256_si32(row);
            all = _mm256_add_epi32(all, row);
        }
        reached = step;
    }
    _mm256_storeu_si256((__m256i *)total, all);
    *running = run;
    return i;
}

/* See `narrow_splits`. Single precision with a margin: a split is left out only if exact arithmetic would agree. */
CFIMP_AVX2 static void narrow_avx2(Stretch list, const int *rho, double score, int *scratch, Splits *splits) {
    const __m256i lanes = _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7), back = _mm256_setr_epi32(7, 0, 1, 2, 3, 4, 5, 6);
    const int first = splits->first, last = splits->last;
    __m256i carried = _mm256_set1_epi32(splits->rho), *noted = (__m256i *)scratch;
    __m256i earlier = _mm256_set1_epi32(list.ranks && first ? list.ranks[list.rows[first - 1]] : -1);
    __m256 best = _mm256_setzero_ps();
    int ending[8];
    for (int i = first; i <= last; i += 8, noted += 2) {
        const int *rows = list.rows + i;
        __m256i at = _mm256_add_epi32(_mm256_set1_epi32(i), lanes), real = _mm256_cmpgt_epi32(_mm256_set1_epi32(list.size), at);
        if (i + 8 > list.size) { /* what follows the list may be no place */
            _mm256_storeu_si256((__m256i *)ending, _mm256_and_si256(_mm256_loadu_si256((const __m256i *)rows), real));
            rows = ending;
        }
        __m256i own = LOOK_UP(rho, rows), run = running_totals(own);
        __m256i left = _mm256_add_epi32(carried, _mm256_sub_epi32(run, own)), barred = _mm256_cmpgt_epi32(at, _mm256_set1_epi32(last));
        carried = _mm256_add_epi32(carried, _mm256_permutevar8x32_epi32(run, _mm256_set1_epi32(7)));
        if (list.ranks) {
            __m256i rank = LOOK_UP(list.ranks, rows), turned = _mm256_permutevar8x32_epi32(rank, back);
            __m256i tied = _mm256_cmpeq_epi32(rank, _mm256_blend_epi32(turned, earlier, 1));
            barred = _mm256_or_si256(barred, _mm256_and_si256(tied, real)), earlier = turned;
        }
        __m256 found = scores(left, _mm256_add_epi32(at, _mm256_set1_epi32(list.before)), _mm256_set1_epi32(list.all),
                              _mm256_cmpeq_epi32(barred, _mm256_setzero_si256()));
        noted[0] = _mm256_castps_si256(found), noted[1] = left;
        best = _mm256_max_ps(best, found);
    }
    const float most = with_margin(best);
    splits->last = -1;
    if (most <= score) return;
    const __m256 bar = _mm256_set1_ps(most / (MARGIN * MARGIN));
    int low = last - first, high = 0;
    for (int i = 0; i <= last - first; i += 8) {
        const unsigned near = _mm256_movemask_ps(_mm256_cmp_ps(_mm256_load_ps((const float *)scratch + 2 * i), bar, _CMP_GE_OQ));
        const int from = near ? i + __builtin_ctz(near | 256) : low, to = near ? i + 31 - __builtin_clz(near | 1) : high;
        low = from < low ? from : low, high = to;
    }
    *splits = (Splits){first + low, first + high, scratch[low / 8 * 16 + 8 + low % 8]};
}

/* See `weak_bins`. The first four integers of a bin are its rho, weight, low and high. */
CFIMP_AVX2 static int weak_avx2(const int *bins, int n_bins, const int *total, int min_count, double score) {
    const __m256 bar = _mm256_set1_ps((float)(score * 0.9999));
    __m128i run = _mm_setzero_si128(), left[8];
    for (int first = 0; first < n_bins - 1; first += 8) {
        __m256i pair[4];
        for (int j = 0; j < 8; j++)
            left[j] = run = _mm_add_epi32(run, _mm_load_si128((const __m128i *)(bins + (first + j) * LANES)));
        for (int j = 0; j < 4; j++) pair[j] = _mm256_set_m128i(left[j + 4], left[j]);
        __m256i a = _mm256_unpacklo_epi32(pair[0], pair[1]), b = _mm256_unpacklo_epi32(pair[2], pair[3]);
        __m256i c = _mm256_unpackhi_epi32(pair[0], pair[1]), d = _mm256_unpackhi_epi32(pair[2], pair[3]);
        __m256i weight = _mm256_unpackhi_epi64(a, b), low = _mm256_unpacklo_epi64(c, d);
        __m256i high = _mm256_unpackhi_epi64(c, d);
        __m256i fewest = _mm256_min_epi32(_mm256_min_epi32(low, _mm256_sub_epi32(_mm256_set1_epi32(total[2]), low)),
                                          _mm256_min_epi32(high, _mm256_sub_epi32(_mm256_set1_epi32(total[3]), high)));
        __m256 rho = _mm256_cvtepi32_ps(_mm256_unpacklo_epi64(a, b));
        __m256 balance = _mm256_mul_ps(_mm256_cvtepi32_ps(weight),
                                       _mm256_cvtepi32_ps(_mm256_sub_epi32(_mm256_set1_epi32(total[1]), weight)));
        __m256 strong = _mm256_cmp_ps(_mm256_mul_ps(rho, rho), _mm256_mul_ps(bar, balance), _CMP_GT_OQ);
        __m256i enough = _mm256_cmpgt_epi32(fewest, _mm256_set1_epi32(min_count - 1));
        if (!_mm256_testz_si256(_mm256_castps_si256(strong), enough)) return 0;
    }
    return 1;
}

CFIMP_AVX2 static void count_avx2(const int *rows, int size, const int *sums, const unsigned char *codes,
                                  ptrdiff_t width, const int *active, int n_active, const int *used,
                                  int n_bins, int *counts) {
    __m256i zeros = _mm256_setzero_si256();
    __asm__("" : "+x"(zeros)); /* or the loop becomes a call of memset, which is slow for so few bytes */
    for (int k = 0; k < n_active; k++)
        for (int first = 0; first < used[active[k]]; first += 8)
            for (int j = 0; j < 8; j++) ((__m256i *)counts)[(ptrdiff_t)active[k] * n_bins + first + j] = zeros;
    for (int i = 0; i < size; i += 4) { /* four rows a pass, the last ones padded with zeros */
        __m256i one[4];
        const unsigned char *code[4];
        for (int j = 0; j < 4; j++) {
            ptrdiff_t row = rows[i + j < size ? i + j : i];
            one[j] = i + j < size ? _mm256_load_si256((const __m256i *)sums + row) : _mm256_setzero_si256();
            code[j] = codes + row * width;
        }
        for (int k = 0; k < n_active; k++) {
            ptrdiff_t column = active[k];
            int64_t *bins = (int64_t *)(counts + column * n_bins * LANES);
            __asm__("" : "+r"(bins)); /* or its parts are added again for every row */
            for (int j = 0; j < 4; j++) {
                __m256i *bin = (__m256i *)(bins + code[j][column]);
                *bin = _mm256_add_epi32(*bin, one[j]);
            }
        }
    }
}
#endif

/* Narrow some `splits` of unweighted rows to those that may be the best and beat `score`. The portable form leaves
 * them all. `scratch` has room for twice the rows and SLACK. */
static inline void narrow_splits(int vectors, Stretch list, const int *rho, double score, int *scratch, Splits *splits) {
#ifdef CFIMP_AVX2
    if (vectors && splits->first <= splits->last) narrow_avx2(list, rho, score, scratch, splits);
#endif
}

/* Do the work of `Criterion.round_to_sums` for a node's first rows, and return how many; the portable form
 * does none. `scales` are those of the weight, w, its square and the `pulls`. `u` is NULL if all weights are 1. */
static inline int round_rows(int vectors, const int *rows, int size, const double *pulls, const double *dw,
                             const double *u, const double *scales, double *running, int *sums, int *rho, int *total) {
#ifdef CFIMP_AVX2
    if (vectors) return round_avx2(rows, size, pulls, dw, u, scales, running, sums, rho, total);
#endif
    return 0;
}

/* Whether a quick pass shows that no split between a column's bins beats `score`. They are followed by zeros, up
 * to a multiple of eight bins. The portable form shows nothing. */
static inline int weak_bins(int vectors, const int *bins, int n_bins, const int *total, int min_count,
                            double score) {
#ifdef CFIMP_AVX2
    if (vectors) return weak_avx2(bins, n_bins, total, min_count, score);
#endif
    return 0;
}

/* Add up the rows' sums by bin, in every active column. Of its `n_bins`, a multiple of eight, each has `used`. */
static inline void count_rows(int vectors, const int *rows, int size, const int *sums,
                              const unsigned char *codes, ptrdiff_t width, const int *active, int n_active,
                              const int *used, int n_bins, int *counts) {
#ifdef CFIMP_AVX2
    if (vectors) {
        count_avx2(rows, size, sums, codes, width, active, n_active, used, n_bins, counts);
        return;
    }
#endif
    for (int k = 0; k < n_active; k++)
        memset(counts + (ptrdiff_t)active[k] * n_bins * LANES, 0, (size_t)used[active[k]] * LANES * sizeof(int));
    for (int i = 0; i < size; i++) {
        int one[LANES];
        const unsigned char *code = codes + rows[i] * width;
        memcpy(one, sums + (ptrdiff_t)rows[i] * LANES, sizeof one);
        for (int k = 0; k < n_active; k++) {
            int *bin = counts + ((ptrdiff_t)active[k] * n_bins + code[active[k]] / CODE_SCALE) * LANES;
            for (int lane = 0; lane < LANES; lane++) bin[lane] += one[lane];
        }
    }
}
