/* The kernel's hottest loops, each in portable C and in AVX2.
 * The choice is made at run time, and both forms give the same bits. */
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define MAX_VALUES 8 /* a leaf's means fill one cache line */
#define CODE_SCALE 4 /* a rank times this is its bin's offset in 8 bytes, which an address can scale */
#define LANES 8      /* integers in a row's sums */

/* A column's ranks by row. They are also given as bytes, of which more stay in the cache: divided by 2^shift
 * and rounded up. A byte settles a row's side, unless it is also the threshold's. */
typedef struct {
    const int *wide;
    const unsigned char *narrow;
    int shift;
} Keys;

static inline int key_of(Keys keys, int row) { return keys.shift ? keys.wide[row] : keys.narrow[row]; }

static inline int narrowed(Keys keys, int rank) { return ((rank - 1) >> keys.shift) + 1; }

/* Whether a row's rank is from `lowest`, which is 0 or 1, to `threshold`. */
static inline int is_within(Keys keys, int row, int lowest, int threshold) {
    int key = keys.narrow[row], last = narrowed(keys, threshold);
    if (keys.shift && key == last) return (key >= lowest) & (keys.wide[row] <= threshold);
    return (key >= lowest) & (key <= last);
}

#ifdef __GNUC__
#define ALWAYS_INLINE static inline __attribute__((always_inline))
#else
#define ALWAYS_INLINE static inline
#endif

#if defined(__x86_64__) && defined(__GNUC__)
#define CFIMP_AVX2 __attribute__((target("avx2,popcnt")))
#include <immintrin.h>

/* For each 8-bit mask, the lanes that are set, in order. */
static int set_lanes[256][8];

/* Eight plain loads beat the gather instruction on many processors. */
#define LOOK_UP(table, at) \
    _mm256_setr_epi32((table)[(at)[0]], (table)[(at)[1]], (table)[(at)[2]], (table)[(at)[3]], \
                      (table)[(at)[4]], (table)[(at)[5]], (table)[(at)[6]], (table)[(at)[7]])

#define MASK_OF(lanes) _mm256_movemask_ps(_mm256_castsi256_ps(lanes))

/* Move a group of eight rows by its mask. A store may pass the rows kept, but never the rows read. */
CFIMP_AVX2 static inline int move_group(const int *rows, int i, int mask, int n_left, int *out, int *spare) {
    __m256i group = _mm256_loadu_si256((const __m256i *)(rows + i));
    __m256i left = _mm256_loadu_si256((const __m256i *)set_lanes[mask]);
    __m256i right = _mm256_loadu_si256((const __m256i *)set_lanes[mask ^ 255]);
    _mm256_storeu_si256((__m256i *)(out + n_left), _mm256_permutevar8x32_epi32(group, left));
    _mm256_storeu_si256((__m256i *)(spare + i - n_left), _mm256_permutevar8x32_epi32(group, right));
    return n_left + __builtin_popcount(mask);
}

CFIMP_AVX2 static int by_flag_avx2(const int *rows, int size, const unsigned char *left, int *out, int *spare) {
    int n_left = 0;
    for (int i = 0; i + 8 <= size; i += 8) {
        const int *r = rows + i;
        int low = (left[r[0]] + 2 * left[r[1]]) + 4 * (left[r[2]] + 2 * left[r[3]]);
        int high = (left[r[4]] + 2 * left[r[5]]) + 4 * (left[r[6]] + 2 * left[r[7]]);
        n_left = move_group(rows, i, low + 16 * high, n_left, out, spare);
    }
    return n_left;
}

CFIMP_AVX2 static int by_key_avx2(const int *rows, int size, Keys keys, int lowest, int threshold, int *out,
                                  int *spare) {
    const __m256i low = _mm256_set1_epi32(lowest), last = _mm256_set1_epi32(narrowed(keys, threshold));
    int n_left = 0;
    for (int i = 0; i + 8 <= size; i += 8) {
        __m256i key = LOOK_UP(keys.narrow, rows + i);
        int mask = 255 ^ MASK_OF(_mm256_or_si256(_mm256_cmpgt_epi32(low, key), _mm256_cmpgt_epi32(key, last)));
        for (int open = keys.shift ? MASK_OF(_mm256_cmpeq_epi32(key, last)) : 0; open; open &= open - 1) {
            int lane = __builtin_ctz(open);
            mask &= ~((keys.wide[rows[i + lane]] > threshold) << lane);
        }
        n_left = move_group(rows, i, mask, n_left, out, spare);
    }
    return n_left;
}

/* See `round_rows`. */
CFIMP_AVX2 static int round_avx2(const int *rows, int size, const double *running, const double *dw,
                                 const double *u, const double *scales, int *sums, int *rho, int *total) {
    const __m256d ones = _mm256_set1_pd(1), zeros = _mm256_setzero_pd();
    const __m128i one = _mm_set1_epi32(1), regression = _mm_set1_epi32(scales[1] == 0);
    __m128i reached = _mm_setzero_si128();
    __m256i all = _mm256_setzero_si256();
    int i = 0;
    for (; i + 4 <= size; i += 4) {
        __m256d d = _mm256_loadu_pd(dw + i), weight = u ? _mm256_loadu_pd(u + i) : ones;
        __m256d moment = _mm256_mul_pd(weight, d);
        __m128i step = _mm256_cvttpd_epi32(_mm256_loadu_pd(running + i));
        __m128i in_bin = _mm_sub_epi32(step, _mm_alignr_epi8(step, reached, 12));
        __m128i mass = _mm_max_epi32(one, _mm256_cvttpd_epi32(_mm256_mul_pd(weight, _mm256_set1_pd(scales[0]))));
        __m128i below = _mm256_cvttpd_epi32(_mm256_and_pd(_mm256_cmp_pd(d, zeros, _CMP_LT_OQ), ones));
        __m128i w = _mm256_cvttpd_epi32(_mm256_mul_pd(moment, _mm256_set1_pd(scales[1])));
        __m128i ww = _mm256_cvttpd_epi32(_mm256_mul_pd(_mm256_mul_pd(moment, d), _mm256_set1_pd(scales[2])));
        /* Turn a vector for each field into a vector for each row. */
        __m256i a = _mm256_set_m128i(w, in_bin), b = _mm256_set_m128i(ww, mass);
        __m256i c = _mm256_set_m128i(_mm_setzero_si128(), _mm_or_si128(below, regression));
        __m256i e = _mm256_set_m128i(_mm_setzero_si128(), _mm_xor_si128(below, one));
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
    return i;
}

/* Single precision with a margin: a group is passed over only if exact arithmetic would agree. */
CFIMP_AVX2 static int skip_avx2(const int *rows, int i, int last, int size, int before, int all,
                                const int *rho, int *sum, double score) {
    const __m256 bar = _mm256_set1_ps((float)(score * 0.9999));
    const __m256i lanes = _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7);
    __m256i carried = _mm256_set1_epi32(*sum);
    for (; i <= last && i + 8 <= size; i += 8) {
        __m256i row_rho = LOOK_UP(rho, rows + i);
        __m256i run = _mm256_add_epi32(row_rho, _mm256_slli_si256(row_rho, 4));
        run = _mm256_add_epi32(run, _mm256_slli_si256(run, 8));
        run = _mm256_add_epi32(run, _mm256_shuffle_epi32(_mm256_permute2x128_si256(run, run, 8), 255));
        __m256 left = _mm256_cvtepi32_ps(_mm256_add_epi32(carried, _mm256_sub_epi32(run, row_rho)));
        __m256i count = _mm256_add_epi32(_mm256_set1_epi32(before + i), lanes);
        __m256 balance = _mm256_mul_ps(_mm256_cvtepi32_ps(count),
                                       _mm256_cvtepi32_ps(_mm256_sub_epi32(_mm256_set1_epi32(all), count)));
        if (_mm256_movemask_ps(_mm256_cmp_ps(_mm256_mul_ps(left, left), _mm256_mul_ps(bar, balance), _CMP_GT_OQ)))
            break;
        carried = _mm256_add_epi32(carried, _mm256_permutevar8x32_epi32(run, _mm256_set1_epi32(7)));
    }
    *sum = _mm256_cvtsi256_si32(carried);
    return i;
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
                                  ptrdiff_t n_columns, const int *active, int n_active, const int *used,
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
            code[j] = codes + row * n_columns;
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

/* Whether this processor has AVX2. It also fills a table that the functions below need. Each extension
 * module has its own copy of that table, so each must call this once, when it is imported. */
static inline int detect_vectors(void) {
#ifdef CFIMP_AVX2
    for (int mask = 0; mask < 256; mask++)
        for (int lane = 0, found = 0; lane < 8; lane++)
            if (mask >> lane & 1) set_lanes[mask][found++] = lane;
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("popcnt");
#else
    return 0;
#endif
}

/* Stable partition into `out`, which may be `rows`, by each row's flag. Returns the count on the left. */
static inline int partition_by_flag(int vectors, const int *rows, int size, const unsigned char *left,
                                    int *out, int *spare) {
    int i = 0, n_left = 0;
#ifdef CFIMP_AVX2
    if (vectors && size >= 8) {
        n_left = by_flag_avx2(rows, size, left, out, spare);
        i = size & ~7;
    }
#endif
    for (; i < size; i++) {
        int row = rows[i];
        out[n_left] = spare[i - n_left] = row;
        n_left += left[row];
    }
    memcpy(out + n_left, spare, (size_t)(size - n_left) * sizeof(int));
    return n_left;
}

/* Likewise, but a row goes left when its rank `is_within` the two limits. */
static inline int partition_by_key(int vectors, const int *rows, int size, Keys keys,
                                   int lowest, int threshold, int *out, int *spare) {
    int i = 0, n_left = 0;
#ifdef CFIMP_AVX2
    if (vectors && size >= 8) {
        n_left = by_key_avx2(rows, size, keys, lowest, threshold, out, spare);
        i = size & ~7;
    }
#endif
    for (; i < size; i++) {
        int row = rows[i];
        out[n_left] = spare[i - n_left] = row;
        n_left += is_within(keys, row, lowest, threshold);
    }
    memcpy(out + n_left, spare, (size_t)(size - n_left) * sizeof(int));
    return n_left;
}

/* From position `i` of unweighted sorted rows, pass over splits that cannot beat `score`, adding their
 * rho to `sum`. The node has `all` rows, and `before` of them precede these. Returns the position reached;
 * the portable form passes over none. */
static inline int skip_weak_splits(int vectors, const int *rows, int i, int last, int size, int before, int all,
                                   const int *rho, int *sum, double score) {
#ifdef CFIMP_AVX2
    if (vectors) return skip_avx2(rows, i, last, size, before, all, rho, sum, score);
#endif
    return i;
}

/* Do the work of `Criterion.round_to_sums` for a node's first rows, and return how many; the portable form
 * does none. `scales` are those of the weight, of w and of its square. `u` is NULL if all weights are 1. */
static inline int round_rows(int vectors, const int *rows, int size, const double *running, const double *dw,
                             const double *u, const double *scales, int *sums, int *rho, int *total) {
#ifdef CFIMP_AVX2
    if (vectors) return round_avx2(rows, size, running, dw, u, scales, sums, rho, total);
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
                              const unsigned char *codes, ptrdiff_t n_columns, const int *active, int n_active,
                              const int *used, int n_bins, int *counts) {
#ifdef CFIMP_AVX2
    if (vectors) {
        count_avx2(rows, size, sums, codes, n_columns, active, n_active, used, n_bins, counts);
        return;
    }
#endif
    for (int k = 0; k < n_active; k++)
        memset(counts + (ptrdiff_t)active[k] * n_bins * LANES, 0, (size_t)used[active[k]] * LANES * sizeof(int));
    for (int i = 0; i < size; i++) {
        int one[LANES];
        const unsigned char *code = codes + rows[i] * n_columns;
        memcpy(one, sums + (ptrdiff_t)rows[i] * LANES, sizeof one);
        for (int k = 0; k < n_active; k++) {
            int *bin = counts + ((ptrdiff_t)active[k] * n_bins + code[active[k]] / CODE_SCALE) * LANES;
            for (int lane = 0; lane < LANES; lane++) bin[lane] += one[lane];
        }
    }
}

/* A constant width lets the compiler unroll the loops of these two functions. */
#define BY_WIDTH(call, ...) \
    (width == MAX_VALUES ? call(MAX_VALUES, __VA_ARGS__) : width == 2 ? call(2, __VA_ARGS__) : call(width, __VA_ARGS__))

ALWAYS_INLINE void mean_loop(ptrdiff_t width, const double *values, const int *rows, int size, double *out) {
    double total[MAX_VALUES] = {0};
    for (int i = 0; i < size; i++)
        for (int k = 0; k < width; k++) total[k] += values[rows[i] * width + k];
    for (int k = 0; k < width; k++) out[k] = total[k] / size;
}

ALWAYS_INLINE void leaves_loop(ptrdiff_t width, const double *means, const uint16_t *reached, int trees,
                               ptrdiff_t cells, double *sums) {
    for (ptrdiff_t i = 0; i < cells; i++) {
        double total[MAX_VALUES];
        for (int k = 0; k < width; k++) total[k] = sums[i * width + k];
        for (int tree = 0; tree < trees; tree++)
            for (int k = 0; k < width; k++) total[k] += means[reached[tree * cells + i] * width + k];
        for (int k = 0; k < width; k++) sums[i * width + k] = total[k];
    }
}

#ifdef CFIMP_AVX2
CFIMP_AVX2 static void leaves_avx2(const double *means, const uint16_t *reached, int trees, ptrdiff_t cells,
                                   double *sums) {
    for (ptrdiff_t i = 0; i < cells; i++, sums += MAX_VALUES) {
        __m256d low = _mm256_load_pd(sums), high = _mm256_load_pd(sums + 4);
        for (int tree = 0; tree < trees; tree++) {
            const double *leaf = means + (ptrdiff_t)reached[tree * cells + i] * MAX_VALUES;
            low = _mm256_add_pd(low, _mm256_load_pd(leaf));
            high = _mm256_add_pd(high, _mm256_load_pd(leaf + 4));
        }
        _mm256_store_pd(sums, low);
        _mm256_store_pd(sums + 4, high);
    }
}
#endif

/* Average the values of some rows. */
static inline void mean_of_rows(const double *values, ptrdiff_t width, const int *rows, int size, double *out) {
    BY_WIDTH(mean_loop, values, rows, size, out);
}

/* Add to each cell of `sums` the means of the leaf that it reached in each tree, and clear `reached`. */
static inline void add_leaves(int vectors, const double *means, ptrdiff_t width, uint16_t *reached, int trees,
                              ptrdiff_t cells, double *sums) {
#ifdef CFIMP_AVX2
    if (vectors && width == MAX_VALUES) leaves_avx2(means, reached, trees, cells, sums);
    else
#endif
    BY_WIDTH(leaves_loop, means, reached, trees, cells, sums);
    memset(reached, 0, (size_t)trees * cells * sizeof *reached);
}
