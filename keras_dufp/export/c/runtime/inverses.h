/* A = gram + diag(load), for a positive semidefinite n x n gram and a positive load.

   No pivot is under its load in exact arithmetic, so that bound only undoes rounding. Only the
   lower half of A is held, with the imaginary parts after the real ones. */

INLINE void loaded(vec *real, vec *imag, const vec *gram_real, const vec *gram_imag,
                   const vec *load, int n, int row, int column, int sign, int load_step)
{
    for (ptrdiff_t i = 0; i < n; i++) {
        for (ptrdiff_t j = 0; j <= i; j++) {
            real[i * n + j] = gram_real[i * row + j * column];
            imag[i * n + j] = gram_imag[i * row + j * column] * (float)sign;
        }
        real[i * n + i] += load[i * load_step];
    }
}

/* A^-1 by symmetric Gauss-Jordan sweeps. `out` has room for four more rows. */
INLINE void loaded_inverse(vec *out, const vec *gram_real, const vec *gram_imag, const vec *load,
                           int n, int row, int column, int sign, int load_step)
{
    vec *real = out, *imag = out + n * n, *p = imag + n * n, *q = p + n, *u = q + n, *v = u + n;
    loaded(real, imag, gram_real, gram_imag, load, n, row, column, sign, load_step);
    for (ptrdiff_t pivot = 0; pivot < n; pivot++) {
        const vec scale = 1.0f / larger(load[pivot * load_step], real[pivot * n + pivot]);
        /* The pivot's column moves to p + i q, with -1 on the diagonal. */
        for (ptrdiff_t i = 0; i < n; i++) {
            const ptrdiff_t at = i < pivot ? pivot * n + i : i * n + pivot;
            p[i] = i == pivot ? splat(-1) : real[at];
            q[i] = i == pivot ? splat(0) : i < pivot ? -imag[at] : imag[at];
            u[i] = p[i] * scale;
            v[i] = q[i] * scale;
            real[at] = imag[at] = splat(0);
        }
        for (ptrdiff_t i = 0; i < n; i++) {
            const vec x = p[i], y = q[i];
            for (ptrdiff_t j = 0; j <= i; j++) {
                const vec a = u[j], b = v[j];
                real[i * n + j] = real[i * n + j] - x * a - y * b;
                imag[i * n + j] = imag[i * n + j] - y * a + x * b;
            }
        }
    }
    /* The sweeps leave -A^-1. */
    for (ptrdiff_t i = 0; i < n; i++) {
        for (ptrdiff_t j = 0; j <= i; j++) {
            const vec x = real[i * n + j], y = imag[i * n + j];
            real[i * n + j] = real[j * n + i] = -x;
            imag[i * n + j] = -y;
            imag[j * n + i] = y;
        }
        imag[i * n + i] = splat(0);
    }
}

/* A^-1 b for m columns, from A = L D L^H. `out` has room for the factors after the solution. */
INLINE void loaded_solve(vec *out, const vec *gram_real, const vec *gram_imag, const vec *load,
                         const vec *b_real, const vec *b_imag, int n, int row, int column,
                         int sign, int load_step, int m, int b_row, int b_column, int b_sign)
{
    vec *real = out + 2 * n * m, *imag = real + n * n;
    loaded(real, imag, gram_real, gram_imag, load, n, row, column, sign, load_step);
    /* L D stays under the diagonal, 1 / D goes on it, and L^T over it. */
    for (ptrdiff_t j = 0; j < n; j++) {
        vec scale = splat(0);
        for (ptrdiff_t i = j; i < n; i++) {
            vec x = real[i * n + j], y = imag[i * n + j];
            for (ptrdiff_t t = 0; t < j; t++) {
                const vec a = real[t * n + j], b = imag[t * n + j];
                x -= real[i * n + t] * a + imag[i * n + t] * b;
                y -= imag[i * n + t] * a - real[i * n + t] * b;
            }
            if (i == j) {
                real[j * n + j] = scale = 1.0f / larger(load[j * load_step], x);
            } else {
                real[i * n + j] = x;
                imag[i * n + j] = y;
                real[j * n + i] = x * scale;
                imag[j * n + i] = y * scale;
            }
        }
    }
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
