/* exp, log and tanh of a vector, to a few roundings. */

#if LANES == 1
INLINE vec exponential(vec x) { return expf(x); }
INLINE vec logarithm(vec x) { return logf(x); }
INLINE vec hyperbolic_tangent(vec x) { return tanhf(x); }
#else
/* log 2 in two parts. Whole multiples of the first are exact. */
#define LOG_2_HIGH 0.693359375f
#define LOG_2_LOW -2.12194440e-4f

/* exp(x - n log(2)), for a difference of at most log(2) / 2, by Taylor's series. */
INLINE vec reduced_exponential(vec x, vec n)
{
    const vec r = x - n * LOG_2_HIGH - n * LOG_2_LOW, r2 = r * r;
    const vec high = (1.0f / 24 + r * (1.0f / 120)) + r2 * (1.0f / 720 + r * (1.0f / 5040));
    return 1.0f + (r + r2 * ((0.5f + r * (1.0f / 6)) + r2 * high));
}

/* log(2^n m), for m from 0.7 to 1.5, by the series of log(m) = 2 atanh(s). */
INLINE vec reduced_logarithm(vec m, vec n)
{
    const vec s = (m - 1.0f) / (m + 1.0f), s2 = s * s;
    const vec series = (2.0f / 3 + s2 * (2.0f / 5)) + s2 * s2 * (2.0f / 7 + s2 * (2.0f / 9));
    return n * 0.693147181f + s * (2.0f + s2 * series);
}

#ifdef AVX512
INLINE vec exponential(vec x)
{
    x = smaller(splat(89), larger(splat(-104), x));
    const vec n = _mm512_roundscale_ps(x * 1.44269504f, 0);
    return _mm512_scalef_ps(reduced_exponential(x, n), n);
}

/* These instructions give what 0, infinity and negative numbers call for. */
INLINE vec logarithm(vec x)
{
    const vec m = _mm512_getmant_ps(x, _MM_MANT_NORM_p75_1p5, _MM_MANT_SIGN_nan);
    return reduced_logarithm(m, (vec)_mm512_getexp_ps(x) - (vec)_mm512_getexp_ps(m));
}
#else
/* It is 0 under -87.7, and infinite over 88.4. */
INLINE vec exponential(vec x)
{
    x = smaller(splat(88.7f), larger(splat(-88), x));
    /* Adding 1.5 * 2^23 rounds to a whole number, which is then in the lowest bits. */
    const vec shifted = x * 1.44269504f + (12582912.0f + 127);
    const vec power_of_two = (vec)(((bits)shifted & 255) << 23);
    return reduced_exponential(x, shifted - (12582912.0f + 127)) * power_of_two;
}

INLINE vec logarithm(vec x)
{
    const bits root_of_half = (bits)splat(0.707106781f), excess = (bits)magnitude(x) - root_of_half;
    const vec n = __builtin_convertvector(excess >> 23, vec);
    const vec result = reduced_logarithm((vec)((excess & 0x7fffff) + root_of_half), n);
    /* That is finite for any x. A mask of all ones is a NaN. */
    const bits extreme = less(x, splat(0)) | (~less(x, splat(INFINITY)) & (bits)x);
    return result + (vec)(extreme | (equal(x, splat(0)) & (bits)splat(-INFINITY)));
}
#endif

INLINE vec bounded(vec x, float bound) { return smaller(splat(bound), larger(splat(-bound), x)); }

/* The quotient is a minimax fit up to 9, past which tanh rounds to 1. */
INLINE vec hyperbolic_tangent(vec x)
{
    x = bounded(x, 9);
    const vec s = x * x, s2 = s * s;
    const vec p = (3.49898902e-3f + s * 2.06611499e-5f) + s2 * 1.34196734e-8f;
    const vec q = (2.58901793e-2f + s * 3.29102697e-4f) + s2 * 7.80466692e-7f;
    const vec above = (1.0f + s * 0.133839743f) + s2 * p;
    const vec below = (1.0f + s * 0.467172957f) + s2 * q;
    return bounded(x * above / below, 1);
}
#endif
