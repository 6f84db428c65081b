/* What the kernel's hottest loops share. They are in the other headers, in portable C and in AVX2.
 * The choice is made at run time, and both forms give the same bits. */
#pragma once
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define SLACK 8  /* integers after a list, which a vector may read and write */
#define AHEAD 48 /* rows between asking for memory and using it */
#define LANES 8  /* integers in a row's sums */

#ifdef __GNUC__
#define ALWAYS_INLINE static inline __attribute__((always_inline))
#define PREFETCH(address) __builtin_prefetch(address)
#else
#define ALWAYS_INLINE static inline
#define PREFETCH(address)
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

CFIMP_AVX2 static inline __m256i running_totals(__m256i values) {
    __m256i run = _mm256_add_epi32(values, _mm256_slli_si256(values, 4));
    run = _mm256_add_epi32(run, _mm256_slli_si256(run, 8));
    return _mm256_add_epi32(run, _mm256_shuffle_epi32(_mm256_permute2x128_si256(run, run, 8), 255));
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
