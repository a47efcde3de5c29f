/* A = gram + diag(load), for a positive semidefinite n x n gram and a positive load.

   A complex matrix is held as its real parts and then its imaginary ones. */

/* So many sums share their loads, once a matrix is too large for the first cache. */
#define MOST_SUMS (REGISTERS / 8)
#define SUMS_FOR(n) ((n) > 16 ? MOST_SUMS : 1)

/* The sum of a[t] b[t], or for a sign of -1 of conj(a[t]) b[t], from `first` up to `last`.

   It takes `count` of them, whose b lie `apart`. Past the first `used`, they repeat the last. */
INLINE void inner_products(vec *real, vec *imag, int count, ptrdiff_t used, const vec *a,
                           int a_step, const vec *b, int b_step, int apart, int n, ptrdiff_t first,
                           ptrdiff_t last, int sign)
{
    vec rr[MOST_SUMS], ii[MOST_SUMS], ri[MOST_SUMS], ir[MOST_SUMS];
    EACH_OF(k, MOST_SUMS, MOST_SUMS) rr[k] = ii[k] = ri[k] = ir[k] = splat(0);
    for (ptrdiff_t t = first; t < last; t++) {
        const vec p = in_register(a[t * a_step]), q = in_register(a[t * a_step + n * n]);
        EACH_OF(k, count, MOST_SUMS) {
            const ptrdiff_t at = t * b_step + (k ? least(k, used - 1) * apart : 0);
            const vec u = in_register(b[at]), v = in_register(b[at + n * n]);
            rr[k] += p * u, ii[k] += q * v, ri[k] += p * v, ir[k] += q * u;
        }
    }
    EACH_OF(k, count, MOST_SUMS) {
        real[k] = sign > 0 ? rr[k] - ii[k] : rr[k] + ii[k];
        imag[k] = sign > 0 ? ri[k] + ir[k] : ri[k] - ir[k];
    }
}

/* A = L D L^H. L D goes under the diagonal, 1 / D on it, and L^T over it.

   No pivot is under its load in exact arithmetic, so that bound only undoes rounding. */
INLINE void factorise(vec *real, const vec *gram_real, const vec *gram_imag, const vec *load, int n,
                      int row, int column, int sign, int load_step)
{
    const int count = SUMS_FOR(n);
    vec *imag = real + n * n, xs[MOST_SUMS], ys[MOST_SUMS];
    for (ptrdiff_t j = 0; j < n; j++) {
        vec scale = splat(0);
        for (ptrdiff_t top = j; top < n; top += count) {
            inner_products(xs, ys, count, n - top, real + j, n, real + top * n, 1, n, n, 0, j, -1);
            EACH_OF(k, count, MOST_SUMS) if (top + k < n) {
                const ptrdiff_t i = top + k;
                const vec x = gram_real[i * row + j * column] - xs[k];
                const vec y = gram_imag[i * row + j * column] * (float)sign - ys[k];
                if (i == j) {
                    const vec own = load[j * load_step];
                    real[j * n + j] = scale = 1.0f / larger(own, x + own);
                } else {
                    real[i * n + j] = x;
                    imag[i * n + j] = y;
                    real[j * n + i] = x * scale;
                    imag[j * n + i] = y * scale;
                }
            }
        }
    }
}

/* A^-1 = M^H D^-1 M, for M = L^-1. Each step overwrites only what no later one reads. */
INLINE void loaded_inverse(vec *real, const vec *gram_real, const vec *gram_imag, const vec *load,
                           int n, int row, int column, int sign, int load_step)
{
    const int count = SUMS_FOR(n);
    vec *imag = real + n * n, xs[MOST_SUMS], ys[MOST_SUMS];
    factorise(real, gram_real, gram_imag, load, n, row, column, sign, load_step);
    /* M goes under the diagonal, and (D^-1 M)^T over it. */
    for (ptrdiff_t i = 1; i < n; i++)
        for (ptrdiff_t left = 0; left < i; left += count) {
            const ptrdiff_t end = least(left + count, i);
            inner_products(xs, ys, count, count, real + i, n, real + left, n, 1, n, end, i, 1);
            EACH_OF(k, count, MOST_SUMS) if (left + k < i) {
                const ptrdiff_t j = left + k;
                vec x = -real[j * n + i] - xs[k], y = -imag[j * n + i] - ys[k];
                /* The terms that the other columns lack. */
                for (ptrdiff_t t = j + 1; count > 1 && t < end; t++) {
                    const vec p = real[t * n + i], q = imag[t * n + i];
                    x = x - p * real[t * n + j] + q * imag[t * n + j];
                    y = y - p * imag[t * n + j] - q * real[t * n + j];
                }
                real[i * n + j] = x;
                imag[i * n + j] = y;
                real[j * n + i] = x * real[i * n + i];
                imag[j * n + i] = y * real[i * n + i];
            }
        }
    for (ptrdiff_t i = 0; i < n; i++)
        for (ptrdiff_t left = 0; left <= i; left += count) {
            const ptrdiff_t used = least(count, i + 1 - left);
            inner_products(xs, ys, count, used, real + i, n, real + left * n, 1, n, n, i + 1, n, -1);
            EACH_OF(k, count, MOST_SUMS) if (k < used) {
                const ptrdiff_t j = left + k;
                const vec y = i == j ? splat(0) : ys[k] + imag[j * n + i];
                real[i * n + j] = real[j * n + i] += xs[k];
                imag[j * n + i] = -y;
                imag[i * n + j] = y;
            }
        }
}

/* A^-1 b for m columns, from A = L D L^H. `out` has room for the factors after the solution. */
INLINE void loaded_solve(vec *out, const vec *gram_real, const vec *gram_imag, const vec *load,
                         const vec *b_real, const vec *b_imag, int n, int row, int column,
                         int sign, int load_step, int m, int b_row, int b_column, int b_sign)
{
    vec *real = out + 2 * n * m, *imag = real + n * n;
    factorise(real, gram_real, gram_imag, load, n, row, column, sign, load_step);
    const int columns = block_size(m, 4);
    EACH_BLOCK(left, columns, m) {
        vec *z_real = out + left, *z_imag = z_real + n * m;
        /* Down the rows for L z = b, and then up for L^H x = z / D. */
        for (ptrdiff_t step = 0; step < 2 * n; step++) {
            const ptrdiff_t down = step < n, i = down ? step : 2 * n - 1 - step;
            vec x[4], y[4];
            EACH_OF(j, 4, 4) x[j] = y[j] = splat(0);
            EACH_OF(j, columns, 4) {
                const ptrdiff_t at = i * b_row + (left + j) * b_column;
                x[j] = down ? b_real[at] : z_real[i * m + j] * real[i * n + i];
                y[j] = down ? b_imag[at] * (float)b_sign : z_imag[i * m + j] * real[i * n + i];
            }
            for (ptrdiff_t t = down ? 0 : i + 1; t < (down ? i : n); t++) {
                const ptrdiff_t at = down ? t * n + i : i * n + t;
                const vec a = real[at], b = down ? imag[at] : -imag[at];
                EACH_OF(j, columns, 4) {
                    x[j] = x[j] - a * z_real[t * m + j] + b * z_imag[t * m + j];
                    y[j] = y[j] - a * z_imag[t * m + j] - b * z_real[t * m + j];
                }
            }
            EACH_OF(j, columns, 4) {
                z_real[i * m + j] = x[j];
                z_imag[i * m + j] = y[j];
            }
        }
    }
}
