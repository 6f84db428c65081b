/* Dividing lists of rows between a node's children. */
#ifndef WIDTH
#include "_vector.h"

#define WINDOW 4096 /* the places whose flags fit in registers, as bits */

/* A column's ranks by row. If they are small they are also given as bytes, of which more stay in the cache.
 * Three more bytes may be read. */
typedef struct {
    const int *wide;
    const unsigned char *narrow; /* or NULL */
    int far;                     /* whether the rows are too many for the cache */
} Keys;

/* A row goes left by its key's entry in a factor's `levels`, or else if the key is from `lowest` to `highest`. */
typedef struct {
    Keys keys;
    const unsigned char *levels;
    int lowest, highest;
    int first, last; /* if the keys are flags, the least and the greatest row, and WINDOW more may be read; or 0 */
} Rule;

/* Where the rows go. Each of the rising positions in `ends` is replaced by the count of the rows before it that went
 * left. `marks` is scratch for that, with room for an eighth of the rows and one. */
typedef struct {
    int *left, *right;
    int64_t *marks, *ends;
    int n_ends;
} Hands;

#define LOOPS "_lists.h"
#include "_widths.h"

static inline ptrdiff_t deal_singly(const int *rows, ptrdiff_t size, const Rule *given, const Hands *hands) {
    const Rule rule = *given;
    int *left = hands->left, *right = hands->right;
    ptrdiff_t i = 0, n_left = 0;
    for (int k = 0; k <= hands->n_ends; k++) {
        for (ptrdiff_t end = k < hands->n_ends ? hands->ends[k] : size; i < end; i++) {
            const int row = rows[i], key = rule.keys.narrow ? rule.keys.narrow[row] : rule.keys.wide[row];
            left[n_left] = right[i - n_left] = row;
            n_left += rule.levels ? rule.levels[key] : (key >= rule.lowest) & (key <= rule.highest);
        }
        if (k < hands->n_ends) hands->ends[k] = n_left;
    }
    return n_left;
}

/* Make the SLACK that starts here safe to look up. */
static inline void pad(int *slack) { memset(slack, 0, SLACK * sizeof(int)); }

/* Deal rows to the two hands, in order, and count those on the left. Either hand may be `rows`. The list is padded,
 * and so the hands are. */
static inline ptrdiff_t deal(int lanes, const int *rows, ptrdiff_t size, Rule rule, Hands hands) {
    const ptrdiff_t n_left = BY_LANES(rule.levels ? 0 : lanes, deal_singly(rows, size, &rule, &hands), deal, rows, size, &rule, &hands);
    pad(hands.left + n_left), pad(hands.right + size - n_left);
    return n_left;
}

#else
/* The loop of `deal`, for an expression that gives a group's mask. That is noted with the count before it, which
 * gives the count at any row. */
#define DEAL(left_ones) \
    for (; i <= size; i += WIDTH) { \
        const Ints group = LOAD(rows + i); \
        const int *at = rows + i; \
        __asm__("" : "+r"(at)); /* or the rows are taken out of the vector */ \
        PREFETCH(at + 256); \
        mask = left_ones; \
        STORE(left + n_left, CHOSEN(group, mask)), STORE(right + (i - n_left), CHOSEN(group, ~mask)); \
        if (marks) *marks++ = (int64_t)n_left << WIDTH | mask; \
        n_left += __builtin_popcount(mask); \
    }
#define WITHIN(keys) ({ const Ints key = keys; ABOVE(key, below) & ABOVE(beyond, key); })
#define ASKING(keys) ({ for (int j = 0; i + AHEAD < size && j < WIDTH; j++) PREFETCH(keys + at[AHEAD + j]); })

LOOP ptrdiff_t WIDE(deal)(const int *rows, ptrdiff_t size, const Rule *rule, const Hands *hands) {
    const Ints below = ALL(rule->lowest - 1), beyond = ALL(rule->highest + 1);
    const unsigned char *narrow = rule->keys.narrow;
    const int *wide = rule->keys.wide;
    int *left = hands->left, *right = hands->right;
    int64_t *marks = hands->n_ends ? hands->marks : NULL;
    ptrdiff_t i = 0, n_left = 0;
    unsigned mask = 0;
#if WIDTH == 16
    const int first = rule->first & ~63, span = rule->last - first;
    if (rule->last && span < WINDOW && size > 64 + span / 16) {
        uint64_t words[WINDOW / 64] __attribute__((aligned(64)));
        for (int k = 0; k <= span / 64; k++) {
            const __m512i flags = _mm512_loadu_si512(narrow + first + 64 * k);
            words[(first / 64 + k) % (WINDOW / 64)] = _mm512_test_epi8_mask(flags, flags);
        }
        __m512i bits[8];
        for (int k = 0; k < 8; k++) bits[k] = _mm512_load_si512(words + 8 * k);
#define HAS(values, bit) _mm512_test_epi32_mask((__m512i)(values), _mm512_set1_epi32(bit))
#define QUARTER(k) _mm512_permutex2var_epi32(bits[2 * (k)], (__m512i)(group >> 5), bits[2 * (k) + 1])
#define HALF(k) _mm512_mask_blend_epi32(HAS(group, 1024), QUARTER(2 * k), QUARTER(2 * k + 1))
        DEAL(HAS(_mm512_rorv_epi32(_mm512_mask_blend_epi32(HAS(group, 2048), HALF(0), HALF(1)), (__m512i)group), 1))
    } else
#endif
    if (rule->keys.far && narrow) DEAL((ASKING(narrow), WITHIN(EACH_BYTE(narrow + at[lane]))))
    else if (rule->keys.far) DEAL((ASKING(wide), WITHIN(EACH(wide[at[lane]]))))
    else if (narrow) DEAL(WITHIN(EACH_BYTE(narrow + at[lane])))
    else DEAL(WITHIN(EACH(wide[at[lane]])))
    for (int k = 0; k < hands->n_ends; k++) {
        const uint64_t end = hands->ends[k], mark = hands->marks[end / WIDTH];
        hands->ends[k] = (mark >> WIDTH) + __builtin_popcount(mark & ((1 << end % WIDTH) - 1));
    }
    return n_left - __builtin_popcount(mask >> size % WIDTH); /* without the padding */
}
#endif
