/* What the kernel's hottest loops share. They are in the other headers, in portable C and in vectors of 8 lanes
 * (AVX2) or 16 (AVX-512). The choice is made at run time, by a job's `lanes`, and all forms give the same bits.
 *
 * A vector loop is written once, for `WIDTH` lanes. Its header includes itself again for each width, through
 * _widths.h, and there the names below stand for the types and functions of that width. */
#pragma once
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define SLACK 16 /* integers before and after a list, which a vector may read */
#define AHEAD 48 /* rows between asking for memory and using it */
#define FIELDS 8 /* integers in a row's sums */

#ifdef __GNUC__
#define ALWAYS_INLINE static inline __attribute__((always_inline))
#define PREFETCH(address) __builtin_prefetch(address)
#else
#define ALWAYS_INLINE static inline
#define PREFETCH(address)
#endif

#if defined(__x86_64__) && defined(__GNUC__)
#define CFIMP_VECTORS
#include <immintrin.h>

/* Processors without VBMI2 slow down when they use 16 lanes. Lanes beyond a list's end may overflow. */
#define USING(features) __attribute__((target(features), no_sanitize("signed-integer-overflow")))
#define TARGET8 USING("avx2,popcnt")
#define TARGET16 USING("avx512f,avx512bw,avx512dq,avx512vl,avx512vbmi,avx512vbmi2,popcnt")

#define JOINED(a, b) a##b
#define JOIN(a, b) JOINED(a, b)
#define WIDE(name) JOIN(name, WIDTH)
#define LOOP WIDE(TARGET) __attribute__((unused)) static
#define STEP WIDE(TARGET) ALWAYS_INLINE
/* Call a function's vector form, or else evaluate what is `portable`. */
#define BY_LANES(lanes, portable, name, ...) \
    ((lanes) == 16 ? name##16(__VA_ARGS__) : (lanes) ? name##8(__VA_ARGS__) : portable)

typedef int Ints8 __attribute__((vector_size(32), may_alias)), Ints16 __attribute__((vector_size(64)));
typedef float Floats8 __attribute__((vector_size(32))), Floats16 __attribute__((vector_size(64)));
#define Ints WIDE(Ints)
#define Floats WIDE(Floats)

/* A vector of an expression in `lane`. For looking values up, plain loads beat the gather instruction. */
#define IN_LANE(number, value) ({ const int lane = number; (void)lane; value; })
#define FOUR(first, value) ({ \
    __m128i four = _mm_setr_epi32(IN_LANE(first, value), IN_LANE(first + 1, value), IN_LANE(first + 2, value), IN_LANE(first + 3, value)); \
    __asm__ volatile("" : "+v"(four)); /* or GCC starts on all lanes at once, and runs out of registers */ \
    four; })
#define EIGHT(first, value) _mm256_inserti128_si256(_mm256_castsi128_si256(FOUR(first, value)), FOUR(first + 4, value), 1)
#define EACH8(value) ((Ints8)EIGHT(0, value))
#define EACH16(value) ((Ints16)_mm512_inserti64x4(_mm512_castsi256_si512(EIGHT(0, value)), EIGHT(8, value), 1))
#define LANES8 ((Ints8){0, 1, 2, 3, 4, 5, 6, 7})
#define LANES16 ((Ints16){0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15})
#define LANES WIDE(LANES)
#define EACH(value) WIDE(EACH)(value)
#define EACH_BYTE(address) (EACH(({ int word; memcpy(&word, address, sizeof word); word; })) & 255) /* it reads three more */
#define ALL(value) ((Ints){0} + (value))

/* The instruction of this name, in either width. */
#define NATIVE8(name) _mm256_##name
#define NATIVE16(name) _mm512_##name
#define NATIVE(name) WIDE(NATIVE)(name)
#define Bits8 __m256i
#define Bits16 __m512i
#define ON_INTS(name, a, b) ((Ints)NATIVE(name)((WIDE(Bits))(a), (WIDE(Bits))(b)))

#define LOAD(address) ({ Ints loaded; memcpy(&loaded, address, sizeof loaded); loaded; })
#define STORE(address, value) ({ const Ints stored = (value); memcpy(address, &stored, sizeof stored); })
#define LARGER(a, b) ON_INTS(max_epi32, a, b)
#define SMALLER(a, b) ON_INTS(min_epi32, a, b)
#define ABSOLUTE(a) ((Ints)NATIVE(abs_epi32)((WIDE(Bits))(a)))
#define REAL(a) __builtin_convertvector(a, Floats)
#define NEAREST(a) ((Ints)NATIVE(cvtps_epi32)(a))

/* An approximation to one over each lane. */
#define RECIPROCAL8 _mm256_rcp_ps
#define RECIPROCAL16 _mm512_rcp14_ps
#define RECIPROCAL WIDE(RECIPROCAL)

/* A bit for each lane in which `a` is above `b`. */
#define ABOVE8(a, b) ((unsigned)_mm256_movemask_ps((__m256)((a) > (b))))
#define ABOVE16(a, b) ((unsigned)_mm512_cmpgt_epi32_mask((__m512i)(a), (__m512i)(b)))
#define ABOVE WIDE(ABOVE)

/* The 16 bytes at an address, again and again. */
#define REPEATED8 _mm256_broadcastsi128_si256
#define REPEATED16 _mm512_broadcast_i32x4
#define REPEATED(address) ((Ints)WIDE(REPEATED)(_mm_loadu_si128((const __m128i *)(address))))

/* The last lane's value in every lane. */
#define LAST8(a) ((Ints8)_mm256_permutevar8x32_epi32((__m256i)(a), _mm256_set1_epi32(7)))
#define LAST16(a) ((Ints16)_mm512_permutexvar_epi32(_mm512_set1_epi32(15), (__m512i)(a)))
#define LAST WIDE(LAST)

/* The lanes of `a` moved up by one, after the last of `earlier`. */
#define AFTER8(earlier, a) \
    ((Ints8)_mm256_alignr_epi8((__m256i)(a), _mm256_permute2x128_si256((__m256i)(earlier), (__m256i)(a), 0x21), 12))
#define AFTER16(earlier, a) ((Ints16)_mm512_alignr_epi32((__m512i)(a), (__m512i)(earlier), 15))
#define AFTER WIDE(AFTER)

/* The lanes that a mask names, side by side. The lanes after them are scrap. */
static int set_lanes[256][8];
__attribute__((constructor)) static void list_set_lanes(void) {
    for (int mask = 0; mask < 256; mask++)
        for (int lane = 0, found = 0; lane < 8; lane++)
            if (mask >> lane & 1) set_lanes[mask][found++] = lane;
}
#define CHOSEN8(a, mask) ((Ints8)_mm256_permutevar8x32_epi32((__m256i)(a), _mm256_loadu_si256((const __m256i *)set_lanes[(mask) & 255])))
#define CHOSEN16(a, mask) ((Ints16)_mm512_mask_compress_epi32((__m512i)(a), mask, (__m512i)(a)))
#define CHOSEN WIDE(CHOSEN)

#define running_totals WIDE(running_totals)
TARGET8 ALWAYS_INLINE Ints8 running_totals8(Ints8 run) {
    run += (Ints8)_mm256_slli_si256((__m256i)run, 4);
    run += (Ints8)_mm256_slli_si256((__m256i)run, 8);
    return run + (Ints8)_mm256_shuffle_epi32(_mm256_permute2x128_si256((__m256i)run, (__m256i)run, 8), 255);
}

TARGET16 ALWAYS_INLINE Ints16 running_totals16(Ints16 run) {
    run += (Ints16)_mm512_slli_epi64((__m512i)run, 32);
    run += (Ints16)_mm512_maskz_shuffle_epi32(0xCCCC, (__m512i)run, (_MM_PERM_ENUM)0x55);
    run += (Ints16)_mm512_maskz_permutexvar_epi32(0xF0F0, (__m512i)((LANES16 & 8) + 3), (__m512i)run);
    return run + (Ints16)_mm512_maskz_permutexvar_epi32(0xFF00, _mm512_set1_epi32(7), (__m512i)run);
}

/* The "max" or the "add" of all lanes. */
#define REDUCED8(how, a) ({ \
    __m128i half = _mm_##how##_epi32(_mm256_castsi256_si128((__m256i)(a)), _mm256_extracti128_si256((__m256i)(a), 1)); \
    half = _mm_##how##_epi32(half, _mm_shuffle_epi32(half, 0x4E)); \
    _mm_cvtsi128_si32(_mm_##how##_epi32(half, _mm_shuffle_epi32(half, 0xB1))); })
#define REDUCED16(how, a) _mm512_reduce_##how##_epi32((__m512i)(a))
#define REDUCED WIDE(REDUCED)

/* Scores are worked out in single precision. None is negative, so their bits compare as integers do. */
#define MARGIN 1.002f /* well above the errors of single precision and of the reciprocal */
#define SCORES(sum, balance) ((Ints)((sum) * (sum) * RECIPROCAL(balance)))
#define BOUND_OF(scores) (MARGIN * ((union { int bits; float value; }){REDUCED(max, scores)}).value)
#else
#define BY_LANES(lanes, portable, name, ...) (portable)
#endif

/* The most lanes that this processor has, or 0. */
static inline int detect_lanes(void) {
#ifdef CFIMP_VECTORS
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("popcnt"))
        return __builtin_cpu_supports("avx512vbmi2") && __builtin_cpu_supports("avx512vbmi") &&
               __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") ? 16 : 8;
#endif
    return 0;
}
