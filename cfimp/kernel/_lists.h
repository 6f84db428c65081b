/* Dividing lists of rows between a node's children. */
#include "_vector.h"

/* A column's ranks by row. If they are small they are also given as bytes, of which more stay in the cache. */
typedef struct {
    const int *wide;
    const unsigned char *narrow; /* or NULL */
    int far;                     /* whether the rows are too many for the cache */
} Keys;

#ifdef CFIMP_AVX2
/* Store the lanes of a group that a mask names, side by side. The lanes after them are scrap. */
CFIMP_AVX2 static inline void store_lanes(int *out, __m256i group, int mask) {
    __m256i lanes = _mm256_loadu_si256((const __m256i *)set_lanes[mask]);
    _mm256_storeu_si256((__m256i *)out, _mm256_permutevar8x32_epi32(group, lanes));
}

/* See `deal_lists`. Each group's mask is noted with the count before it, which gives the count at any row. */
CFIMP_AVX2 static void deal_avx2(const int *rows, ptrdiff_t size, const unsigned char *flags, int *left,
                                 int *right, int64_t *marks, int64_t *ends, int n_ends) {
    ptrdiff_t n_left = 0;
    for (ptrdiff_t i = 0; i <= size; i += 8) {
        const int *r = rows + i;
        int low = (flags[r[0]] + 2 * flags[r[1]]) + 4 * (flags[r[2]] + 2 * flags[r[3]]);
        int high = (flags[r[4]] + 2 * flags[r[5]]) + 4 * (flags[r[6]] + 2 * flags[r[7]]);
        int mask = low + 16 * high;
        __m256i group = _mm256_loadu_si256((const __m256i *)r);
        store_lanes(left + n_left, group, mask);
        store_lanes(right + (i - n_left), group, mask ^ 255);
        if (n_ends) marks[i >> 3] = (int64_t)n_left << 8 | mask;
        n_left += __builtin_popcount(mask);
    }
    for (int k = 0; k < n_ends; k++) {
        int64_t mark = marks[ends[k] >> 3];
        ends[k] = (mark >> 8) + __builtin_popcount((int)mark & ((1 << (ends[k] & 7)) - 1));
    }
}

/* The mask of eight rows whose ranks are within the limits. */
CFIMP_AVX2 static inline int mask_within(const int *rows, Keys keys, int lowest, int threshold) {
    __m256i key = keys.narrow ? LOOK_UP(keys.narrow, rows) : LOOK_UP(keys.wide, rows);
    return 255 ^ MASK_OF(_mm256_or_si256(_mm256_cmpgt_epi32(_mm256_set1_epi32(lowest), key),
                                         _mm256_cmpgt_epi32(key, _mm256_set1_epi32(threshold))));
}

/* The last group is padded with row 0, and what its store overwrites is put back. */
CFIMP_AVX2 static int by_key_avx2(const int *rows, int size, Keys keys, int lowest, int threshold, int *out,
                                  int *spare) {
    const __m256i beyond = _mm256_loadu_si256((const __m256i *)(out + size));
    int i = 0, n_left = 0, last[8];
    for (; i + 8 <= size; i += 8) {
        __m256i group = _mm256_loadu_si256((const __m256i *)(rows + i));
        for (int j = 0; keys.far && i + AHEAD + 8 <= size && j < 8; j++)
            PREFETCH(keys.narrow ? (const void *)(keys.narrow + rows[i + AHEAD + j]) : keys.wide + rows[i + AHEAD + j]);
        int mask = mask_within(rows + i, keys, lowest, threshold);
        store_lanes(out + n_left, group, mask);
        store_lanes(spare + i - n_left, group, mask ^ 255);
        n_left += __builtin_popcount(mask);
    }
    __m256i real = _mm256_cmpgt_epi32(_mm256_set1_epi32(size - i), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
    __m256i group = _mm256_and_si256(_mm256_loadu_si256((const __m256i *)(rows + i)), real);
    _mm256_storeu_si256((__m256i *)last, group);
    int mask = mask_within(last, keys, lowest, threshold) & MASK_OF(real);
    store_lanes(out + n_left, group, mask);
    store_lanes(spare + i - n_left, group, mask ^ 255);
    n_left += __builtin_popcount(mask);
    memcpy(out + n_left, spare, (size_t)(size - n_left) * sizeof(int));
    _mm256_storeu_si256((__m256i *)(out + size), beyond);
    return n_left;
}
#endif

/* Deal rows to `left` and `right` by their flags, in order. Either may be `rows`, and all three need SLACK.
 * Each of the rising positions in `ends` is replaced by the count of the rows before it that went left. */
static inline void deal_lists(int vectors, const int *rows, ptrdiff_t size, const unsigned char *flags,
                              int *left, int *right, int64_t *marks, int64_t *ends, int n_ends) {
#ifdef CFIMP_AVX2
    if (vectors) {
        deal_avx2(rows, size, flags, left, right, marks, ends, n_ends);
        return;
    }
#endif
    ptrdiff_t i = 0, n_left = 0;
    for (int k = 0; k <= n_ends; k++) {
        for (ptrdiff_t end = k < n_ends ? ends[k] : size; i < end; i++) {
            int row = rows[i];
            left[n_left] = right[i - n_left] = row;
            n_left += flags[row];
        }
        if (k < n_ends) ends[k] = n_left;
    }
}

/* Stable partition into `out`, which may be `rows`. A row goes left by its entry in a factor's `levels`, or else
 * if its rank is within the two limits. Returns the count on the left. All three lists need SLACK. */
static inline int partition_by_key(int vectors, const int *rows, int size, Keys keys, const unsigned char *levels,
                                   int lowest, int threshold, int *out, int *spare) {
#ifdef CFIMP_AVX2
    if (vectors && !levels) return by_key_avx2(rows, size, keys, lowest, threshold, out, spare);
#endif
    int n_left = 0;
    for (int i = 0; i < size; i++) {
        int row = rows[i], rank = keys.narrow ? keys.narrow[row] : keys.wide[row];
        out[n_left] = spare[i - n_left] = row;
        n_left += levels ? levels[rank] : (rank >= lowest) & (rank <= threshold);
    }
    memcpy(out + n_left, spare, (size_t)(size - n_left) * sizeof(int));
    return n_left;
}
