/* Making the rows' sums, adding them up by bin, and passing over splits that cannot win. */
#ifndef WIDTH
#include "_vector.h"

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

#ifdef CFIMP_VECTORS
/* See `round_rows`. */
TARGET8 static int round_avx2(const int *rows, int size, const double *pulls, const double *dw, const double *u,
                                 const double *scales, int mark_bits, double *running, int *sums,
                                 int *marked, int *row_marked, int *total) {
    const __m256d ones = _mm256_set1_pd(1), zeros = _mm256_setzero_pd();
    const __m128i one = _mm_set1_epi32(1), regression = _mm_set1_epi32(scales[1] == 0);
    const __m128i unmarked = _mm_set1_epi32(-(1 << mark_bits));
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
        _mm_storeu_si128((__m128i *)(marked + i), _mm_or_si128(_mm_and_si128(in_bin, unmarked), low));
        __m256i c = _mm256_set_m128i(_mm_setzero_si128(), low);
        __m256i e = _mm256_set_m128i(_mm_setzero_si128(), high);
        __m256i front[2] = {_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b)};
        __m256i back[2] = {_mm256_unpacklo_epi32(c, e), _mm256_unpackhi_epi32(c, e)};
        for (int j = 0; j < 4; j++) {
            __m256i row = j % 2 ? _mm256_unpackhi_epi64(front[j / 2], back[j / 2])
                                : _mm256_unpacklo_epi64(front[j / 2], back[j / 2]);
            ptrdiff_t place = rows[i + j];
            _mm256_store_si256((__m256i *)sums + place, row);
            row_marked[place] = marked[i + j];
            all = _mm256_add_epi32(all, row);
        }
        reached = step;
    }
    _mm256_storeu_si256((__m256i *)total, all);
    *running = run;
    return i;
}

/* See `weak_bins`. The first four integers of a bin are its rho, weight, low and high. */
TARGET8 static int weak_avx2(const int *bins, int n_bins, const int *total, int min_count, double score) {
    const __m256 bar = _mm256_set1_ps((float)(score * 0.9999));
    __m128i run = _mm_setzero_si128(), left[8];
    for (int first = 0; first < n_bins - 1; first += 8) {
        __m256i pair[4];
        for (int j = 0; j < 8; j++)
            left[j] = run = _mm_add_epi32(run, _mm_load_si128((const __m128i *)(bins + (first + j) * FIELDS)));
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

TARGET8 static void count_avx2(const int *rows, int size, const int *sums, const unsigned char *codes,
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
            int64_t *bins = (int64_t *)(counts + column * n_bins * FIELDS);
            __asm__("" : "+r"(bins)); /* or its parts are added again for every row */
            for (int j = 0; j < 4; j++) {
                __m256i *bin = (__m256i *)(bins + code[j][column]);
                *bin = _mm256_add_epi32(*bin, one[j]);
            }
        }
    }
}
#endif

#define LOOPS "_sums.h"
#include "_widths.h"

/* Add up the rows' sums by bin in one column, whose `ranks` are by the rows' `source`. Adding to one bin again and
 * again is slow, so the bin of the `mode` gets what the others leave of the `total`. `scratch` has room for twice
 * the rows and SLACK. Only a column with a bound is counted alone, so there is no portable form. */
static inline void count_column(int lanes, const int *rows, int size, const int *sums, const int *source,
                                const unsigned char *ranks, int mode, int n_bins, const int *total, int *scratch, int *counts) {
    BY_LANES(lanes, (void)0, count_column, rows, size, sums, source, ranks, mode, n_bins, total, scratch, counts);
}

/* Narrow some `splits` of unweighted rows to those that may be the best and beat `score`. The portable form leaves
 * them all. `scratch` has room for twice the rows and SLACK. */
static inline void narrow_splits(int lanes, Stretch list, const int *sums, double score, int *scratch, Splits *splits) {
    if (splits->first <= splits->last) BY_LANES(lanes, (void)0, narrow_splits, list, sums, score, scratch, splits);
}

/* Do the work of `Criterion.round_to_sums` for a node's first rows, and return how many; the portable form
 * does none. `scales` are those of the weight, w, its square and the `pulls`. `u` is NULL if all weights are 1. */
static inline int round_rows(int lanes, const int *rows, int size, const double *pulls, const double *dw,
                             const double *u, const double *scales, int mark_bits, double *running, int *sums,
                                 int *marked, int *row_marked, int *total) {
#ifdef CFIMP_VECTORS
    if (lanes) return round_avx2(rows, size, pulls, dw, u, scales, mark_bits, running, sums, marked, row_marked, total);
#endif
    return 0;
}

/* Whether a quick pass shows that no split between a column's bins beats `score`. They are followed by zeros, up
 * to a multiple of eight bins. The portable form shows nothing. */
static inline int weak_bins(int lanes, const int *bins, int n_bins, const int *total, int min_count,
                            double score) {
#ifdef CFIMP_VECTORS
    if (lanes) return weak_avx2(bins, n_bins, total, min_count, score);
#endif
    return 0;
}

/* Add up the rows' sums by bin, in every active column. Of its `n_bins`, a multiple of eight, each has `used`. */
static inline void count_rows(int lanes, const int *rows, int size, const int *sums,
                              const unsigned char *codes, ptrdiff_t width, const int *active, int n_active,
                              const int *used, int n_bins, int *counts) {
#ifdef CFIMP_VECTORS
    if (lanes) {
        count_avx2(rows, size, sums, codes, width, active, n_active, used, n_bins, counts);
        return;
    }
#endif
    for (int k = 0; k < n_active; k++)
        memset(counts + (ptrdiff_t)active[k] * n_bins * FIELDS, 0, (size_t)used[active[k]] * FIELDS * sizeof(int));
    for (int i = 0; i < size; i++) {
        int one[FIELDS];
        const unsigned char *code = codes + rows[i] * width;
        memcpy(one, sums + (ptrdiff_t)rows[i] * FIELDS, sizeof one);
        for (int k = 0; k < n_active; k++) {
            int *bin = counts + ((ptrdiff_t)active[k] * n_bins + code[active[k]] / CODE_SCALE) * FIELDS;
            for (int lane = 0; lane < FIELDS; lane++) bin[lane] += one[lane];
        }
    }
}

#else
LOOP void WIDE(count_column)(const int *rows, int size, const int *sums, const int *source, const unsigned char *ranks,
                             int mode, int n_bins, const int *total, int *scratch, int *counts) {
    int *others = scratch, *bins = scratch + size + SLACK, found = 0;
    Ints8 rest, *cells = (Ints8 *)counts;
    memset(counts, 0, (n_bins + 7) / 8 * 8 * sizeof rest), memcpy(&rest, total, sizeof rest);
    for (int i = 0; i < size; i += WIDTH) {
        const Ints rank = EACH_BYTE(ranks + source[rows[i + lane]]);
        const unsigned mask = ABOVE(rank ^ mode, ALL(0)) & ABOVE(ALL(size - i), LANES);
        STORE(others + found, CHOSEN(LOAD(rows + i), mask)), STORE(bins + found, CHOSEN(rank, mask));
        found += __builtin_popcount(mask);
    }
    for (int i = 0; i < found; i++) {
        const Ints8 one = ((const Ints8 *)sums)[others[i]];
        cells[bins[i]] += one, rest -= one;
    }
    cells[mode] = rest;
}

/* Single precision with a margin: a split is left out only if exact arithmetic would agree. */
LOOP void WIDE(narrow_splits)(Stretch list, const int *sums, double score, int *scratch, Splits *splits) {
    const int first = splits->first, last = splits->last;
    Ints carried = ALL(splits->rho), earlier = ALL(list.ranks && first ? list.ranks[list.rows[first - 1]] : -1), best = {0};
    for (int i = first, *noted = scratch; i <= last; i += WIDTH, noted += 2 * WIDTH) {
        const Ints at = LANES + i, own = EACH(sums[(ptrdiff_t)list.rows[i + lane] * FIELDS]);
        const Ints run = running_totals(own), left = carried + run - own;
        Ints allowed = at <= last;
        carried += LAST(run);
        if (list.ranks) {
            const Ints rank = EACH(list.ranks[list.rows[i + lane]]);
            allowed &= (rank != AFTER(earlier, rank)) | (at >= list.size), earlier = rank;
        }
        const Ints found = SCORES(REAL(left), REAL(at + list.before) * REAL(list.all - list.before - at)) & allowed;
        STORE(noted, found), STORE(noted + WIDTH, left);
        best = LARGER(best, found);
    }
    const float most = BOUND_OF(best);
    splits->last = -1;
    if (most <= score) return;
    const Ints bar = (Ints)((Floats){0} + most / (MARGIN * MARGIN)) - 1;
    int low = last - first, high = 0;
    for (int i = 0; i <= last - first; i += WIDTH) {
        const unsigned near = ABOVE(LOAD(scratch + 2 * i), bar);
        const int from = near ? i + __builtin_ctz(near | 1 << WIDTH) : low, to = near ? i + 31 - __builtin_clz(near | 1) : high;
        low = from < low ? from : low, high = to;
    }
    *splits = (Splits){first + low, first + high, scratch[low / WIDTH * 2 * WIDTH + WIDTH + low % WIDTH]};
}
#endif
