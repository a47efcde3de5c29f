/* Moves channels between the caller's arrays and the lanes. `used` lanes hold a channel each. */

#if defined(__clang__)
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (bits){__VA_ARGS__})
#endif
#define FOUR_LANES(f, i) f(i), f(i + 1), f(i + 2), f(i + 3)
#if LANES == 16
#define ALL_LANES(f) FOUR_LANES(f, 0), FOUR_LANES(f, 4), FOUR_LANES(f, 8), FOUR_LANES(f, 12)
#elif LANES == 8
#define ALL_LANES(f) FOUR_LANES(f, 0), FOUR_LANES(f, 4)
#elif LANES == 4
#define ALL_LANES(f) FOUR_LANES(f, 0)
#elif LANES != 1
#error "DUFP_LANES must be 1, 4, 8 or 16."
#endif

/* Where lane i comes from. Shuffles within fours of lanes, and of whole fours, are the fastest. */
#define LOW_HALVES(i) ((i) / 4 * 4 + (i) % 4 / 2 + (i) % 2 * LANES)
#define HIGH_HALVES(i) (LOW_HALVES(i) + 2)
#define EVEN_FOURS(i) ((i) / 4 * 8 + (i) % 4)
#define ODD_FOURS(i) (EVEN_FOURS(i) + 4)

INLINE void transpose(vec rows[LANES])
{
#if LANES > 1
    vec next[LANES];
    /* Interleaving twice transposes each square of 4 x 4. */
    UNROLL for (int round = 0; round < 2; round++) {
        UNROLL for (int i = 0; i < LANES; i += 2) {
            const int first = i / 4 * 4 + i % 4 / 2;
            next[i] = SHUFFLE(rows[first], rows[first + 2], ALL_LANES(LOW_HALVES));
            next[i + 1] = SHUFFLE(rows[first], rows[first + 2], ALL_LANES(HIGH_HALVES));
        }
        UNROLL for (int i = 0; i < LANES; i++)
            rows[i] = next[i];
    }
    /* Parting the even squares from the odd ones then moves each to its place. */
    UNROLL for (int round = 0; round < LANES / 8; round++) {
        UNROLL for (int i = 0; i < LANES / 2; i++) {
            const vec a = rows[EVEN_FOURS(i) % LANES], b = rows[ODD_FOURS(i) % LANES];
            next[i] = SHUFFLE(a, b, ALL_LANES(EVEN_FOURS));
            next[i + LANES / 2] = SHUFFLE(a, b, ALL_LANES(ODD_FOURS));
        }
        UNROLL for (int i = 0; i < LANES; i++)
            rows[i] = next[i];
    }
#else
    (void)rows;
#endif
}

/* Moves to and from a square of the caller's floats start at 0 and then where memory is aligned.
   The last one ends with the row. This gives the next start, or `size` after the last. */
INLINE int next_square(const float *row, int start, int size)
{
    const int aligned = start + LANES - (int)((uintptr_t)(row + start) / sizeof(float) % LANES);
    const int next = size % LANES ? start + LANES : aligned;
    return start + LANES == size ? size : least(next, size - LANES);
}

/* `faults` turns from 0 to NaN in a lane that meets a number that is not finite. */
INLINE void note_faults(vec *faults, const vec rows[LANES])
{
    vec zeros = rows[0] * 0.0f;
    UNROLL for (int i = 1; i < LANES; i++)
        zeros += rows[i] * 0.0f;
    *faults += zeros;
}

/* Infinity is no cap, and so no fault. */
INLINE void note_bad_caps(vec *faults, const vec *caps, int size)
{
    for (int i = 0; i < size; i++)
        *faults += smaller_or_nan(caps[i], splat(1)) * 0.0f;
}

/* Asks for a part of the next vector's rows. They may lie past the array, which is harmless. */
INLINE void fetch_ahead(const float *rows, size_t step, int start)
{
#if defined(__GNUC__) && LANES > 1
    const uintptr_t next = (uintptr_t)rows + (step + start) * sizeof(vec);
    UNROLL for (size_t i = 0; i < LANES * sizeof(vec); i += 64)
        __builtin_prefetch((const void *)(next + i), 0, 2);
#else
    (void)rows, (void)step, (void)start;
#endif
}

/* Rows of `size` floats are `step` apart. Spare lanes get copies of a row. */
KERNEL load(vec *out, const float *from, int size, size_t step, int used, vec *faults)
{
    vec found = *faults;
    if (size < LANES) {
        for (int i = 0; i < size; i++)
            out[i] = splat(from[i]);
        for (int lane = 1; lane < used; lane++)
            for (int i = 0; i < size; i++)
                LANE(out[i], lane) = from[lane * step + i];
        for (int i = 0; i < size; i++)
            found += out[i] * 0.0f;
    } else {
        for (int start = 0; start < size; start = next_square(from, start, size)) {
            vec rows[LANES];
            fetch_ahead(from, step, start);
            UNROLL for (int i = 0; i < LANES; i++)
                memcpy(&rows[i], from + least(i, used - 1) * step + start, sizeof(vec));
            transpose(rows);
            note_faults(&found, rows);
            UNROLL for (int i = 0; i < LANES; i++)
                out[start + i] = rows[i];
        }
    }
    *faults = found;
}

KERNEL store(float *to, const vec *x, int size, size_t step, int used, vec *faults)
{
    vec found = *faults;
    if (size < LANES) {
        for (int i = 0; i < size; i++) {
            found += x[i] * 0.0f;
            for (int lane = 0; lane < used; lane++)
                to[lane * step + i] = LANE(x[i], lane);
        }
    } else {
        for (int start = 0; start < size; start = next_square(to, start, size)) {
            vec rows[LANES];
            fetch_ahead(to, step, start);
            UNROLL for (int i = 0; i < LANES; i++)
                rows[i] = x[start + i];
            note_faults(&found, rows);
            transpose(rows);
            UNROLL for (int i = 0; i < LANES; i++)
                if (i < used)
                    memcpy(to + i * step + start, &rows[i], sizeof(vec));
        }
    }
    *faults = found;
}

/* Gives zeros to the channels with a fault. */
INLINE void clear(float *to, int size, int used, const vec *faults)
{
    for (int lane = 0; lane < used; lane++)
        if (LANE(*faults, lane) != 0)
            memset(to + (size_t)lane * size, 0, size * sizeof(float));
}

INLINE int count_faults(const vec *faults, int used)
{
    int count = 0;
    for (int lane = 0; lane < used; lane++)
        count += LANE(*faults, lane) != 0;
    return count;
}

/* Whether a loop must go on. A channel with a fault might never end it, and has no say. */
INLINE int any_running(const vec *running, const vec *faults, int used)
{
    for (int lane = 0; lane < used; lane++)
        if (LANE(*running, lane) != 0 && LANE(*faults, lane) == 0)
            return 1;
    return 0;
}
