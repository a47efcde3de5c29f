/* Vectors with one channel in each lane, as wide as the target's registers. */

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "This file must see NaN and infinity. Compile it without -ffast-math and -Ofast."
#endif

/* Other flags that reorder sums or ignore NaN are turned off here, before any inline function.
   Products still fuse with sums, which GCC stops under -std=c11 and the like. */
#if defined(__clang__)
#if __clang_major__ >= 11
#pragma clang diagnostic push
#pragma clang diagnostic ignored "-Wunknown-pragmas"
#pragma clang diagnostic ignored "-Wignored-pragmas"
#pragma float_control(precise, on)
#pragma clang diagnostic pop
#endif
#elif defined(__GNUC__) && (defined(__STRICT_ANSI__) || !__GCC_IEC_559)
#pragma GCC optimize("no-unsafe-math-optimizations", "no-associative-math", "no-reciprocal-math")
#pragma GCC optimize("signed-zeros", "fp-contract=fast")
#elif defined(_M_FP_FAST)
#error "This file must see NaN and infinity. Compile it without /fp:fast."
#endif

#include <limits.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#ifndef DUFP_LANES
#if !defined(__clang__) && !(defined(__GNUC__) && __GNUC__ >= 9)
#define DUFP_LANES 1
#elif defined(__AVX512F__)
#define DUFP_LANES 16
#elif defined(__AVX__)
#define DUFP_LANES 8
#elif defined(__SSE2__) || defined(__ARM_NEON) || defined(__VSX__)
#define DUFP_LANES 4
#else
#define DUFP_LANES 1
#endif
#endif
#define LANES DUFP_LANES

#if defined(__AVX512F__) || defined(__aarch64__)
#define REGISTERS 32
#else
#define REGISTERS 16
#endif

#if defined(__clang__)
#pragma clang fp contract(fast)
#define UNROLL _Pragma("unroll")
#define UNROLL_BY_4 _Pragma("unroll 4")
#elif defined(__GNUC__) && __GNUC__ >= 8
#define UNROLL _Pragma("GCC unroll 16")
#define UNROLL_BY_4 _Pragma("GCC unroll 4")
#else
#define UNROLL
#define UNROLL_BY_4
#endif

#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline, unused))
#define KERNEL static __attribute__((noinline, unused)) void
#else
#define INLINE static inline
#define KERNEL static void
#endif

#if LANES == 16 && defined(__AVX512F__)
#include <immintrin.h>
#define X86(name) _mm512_##name##_ps
#define AVX512
#elif LANES == 8 && defined(__AVX__)
#include <immintrin.h>
#define X86(name) _mm256_##name##_ps
#elif LANES == 4 && defined(__SSE2__)
#include <xmmintrin.h>
#define X86(name) _mm_##name##_ps
#endif

#if LANES > 1
typedef float vec __attribute__((vector_size(4 * LANES)));
typedef int32_t bits __attribute__((vector_size(4 * LANES)));
#define LANE(x, lane) (x)[lane]
INLINE vec splat(float x) { return x - (vec){0}; }
INLINE vec magnitude(vec x) { return (vec)((bits)x & INT32_MAX); }
#else
typedef float vec;
typedef int bits;
#define LANE(x, lane) (&(x))[lane]
INLINE vec splat(float x) { return x; }
INLINE vec magnitude(vec x) { return fabsf(x); }
#endif

#ifdef AVX512
typedef __mmask16 mask;
INLINE mask less(vec a, vec b) { return _mm512_cmp_ps_mask(a, b, _CMP_LT_OQ); }
INLINE mask less_equal(vec a, vec b) { return _mm512_cmp_ps_mask(a, b, _CMP_LE_OQ); }
INLINE mask equal(vec a, vec b) { return _mm512_cmp_ps_mask(a, b, _CMP_EQ_OQ); }
INLINE vec pick(mask m, vec a, vec b) { return _mm512_mask_blend_ps(m, b, a); }
#else
typedef bits mask;
INLINE mask less(vec a, vec b) { return a < b; }
INLINE mask less_equal(vec a, vec b) { return a <= b; }
INLINE mask equal(vec a, vec b) { return a == b; }
#if LANES > 1
INLINE vec pick(mask m, vec a, vec b) { return (vec)((m & (bits)a) | (~m & (bits)b)); }
#else
INLINE vec pick(mask m, vec a, vec b) { return m ? a : b; }
#endif
#endif

/* GCC would load a factor from memory again for each product that it takes part in. */
INLINE vec in_register(vec x)
{
#if defined(X86) && !defined(__clang__)
    __asm__("" : "+v"(x));
#endif
    return x;
}

INLINE vec truth(mask m) { return pick(m, splat(1), splat(0)); }
INLINE vec where(vec x, vec a, vec b) { return pick(equal(x, splat(0)), b, a); }
INLINE vec square(vec x) { return x * x; }
INLINE ptrdiff_t least(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }

INLINE vec each(float (*function)(float), vec x)
{
    for (int lane = 0; lane < LANES; lane++)
        LANE(x, lane) = function(LANE(x, lane));
    return x;
}

INLINE vec each_pair(float (*function)(float, float), vec a, vec b)
{
    for (int lane = 0; lane < LANES; lane++)
        LANE(a, lane) = function(LANE(a, lane), LANE(b, lane));
    return a;
}

/* Where either is NaN, `larger` and `smaller` give b. */
#ifdef X86
INLINE vec larger(vec a, vec b) { return X86(max)(a, b); }
INLINE vec smaller(vec a, vec b) { return X86(min)(a, b); }
INLINE vec root(vec x) { return X86(sqrt)(x); }
#else
INLINE vec larger(vec a, vec b) { return pick(a > b, a, b); }
INLINE vec smaller(vec a, vec b) { return pick(a < b, a, b); }
INLINE vec root(vec x) { return each(sqrtf, x); }
#endif

/* These give NaN instead, as TensorFlow does. A running total waits least as `a`. */
INLINE vec larger_or_nan(vec a, vec b) { return pick(equal(b, b), larger(b, a), b); }
INLINE vec smaller_or_nan(vec a, vec b) { return pick(equal(b, b), smaller(b, a), b); }

/* Subnormal numbers are many times slower on x86. As in TensorFlow, they count as 0. The mode
   belongs to the thread, and is put back before the call returns. */
#ifdef X86
INLINE unsigned flush_subnormals(void)
{
    const unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8040);
    return mode;
}
INLINE void restore_mode(unsigned mode) { _mm_setcsr(mode); }
#else
INLINE unsigned flush_subnormals(void) { return 0; }
INLINE void restore_mode(unsigned mode) { (void)mode; }
#endif
