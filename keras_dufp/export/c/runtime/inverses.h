/* A = gram + diag(load), for a positive semidefinite n x n gram and a positive load.

   A complex matrix is held as its real parts and then its imaginary ones. */

/* The sum of a[t] b[t], or for a sign of -1 of conj(a[t]) b[t], from `first` up to `last`. */
INLINE void inner_product(vec *real, vec *imag, const vec *a, int a_step, const vec *b, int b_step,
                          int n, ptrdiff_t first, ptrdiff_t last, int sign)
{
    vec rr = splat(0), ii = splat(0), ri = splat(0), ir = splat(0);
    for (ptrdiff_t t = first; t < last; t++) {
        const vec p = in_register(a[t * a_step]), q = in_register(a[t * a_step + n * n]);
        const vec u = in_register(b[t * b_step]), v = in_register(b[t * b_step + n * n]);
        rr += p * u, ii += q * v, ri += p * v, ir += q * u;
    }
    *real = sign > 0 ? rr - ii : rr + ii;
    *imag = sign > 0 ? ri + ir : ri - ir;
}

/* A = L D L^H. L D goes under the diagonal, 1 / D on it, and L^T over it.

   No pivot is under its load in exact arithmetic, so that bound only undoes rounding. */
INLINE void factorise(vec *real, const vec *gram_real, const vec *gram_imag, const vec *load, int n,
                      int row, int column, int sign, int load_step)
{
    vec *imag = real + n * n;
    for (ptrdiff_t j = 0; j < n; j++) {
        vec scale = splat(0), x, y;
        for (ptrdiff_t i = j; i < n; i++) {
            inner_product(&x, &y, real + j, n, real + i * n, 1, n, 0, j, -1);
            x = gram_real[i * row + j * column] - x;
            y = gram_imag[i * row + j * column] * (float)sign - y;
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

/* A^-1 = M^H D^-1 M, for M = L^-1. Each step overwrites only what no later one reads. */
INLINE void loaded_inverse(vec *real, const vec *gram_real, const vec *gram_imag, const vec *load,
                           int n, int row, int column, int sign, int load_step)
{
    vec *imag = real + n * n, x, y;
    factorise(real, gram_real, gram_imag, load, n, row, column, sign, load_step);
    /* M goes under the diagonal, and (D^-1 M)^T over it. */
    for (ptrdiff_t i = 1; i < n; i++)
        for (ptrdiff_t j = 0; j < i; j++) {
            inner_product(&x, &y, real + i, n, real + j, n, n, j + 1, i, 1);
            real[i * n + j] = x = -real[j * n + i] - x;
            imag[i * n + j] = y = -imag[j * n + i] - y;
            real[j * n + i] = x * real[i * n + i];
            imag[j * n + i] = y * real[i * n + i];
        }
    for (ptrdiff_t i = 0; i < n; i++)
        for (ptrdiff_t j = 0; j <= i; j++) {
            inner_product(&x, &y, real + i, n, real + j * n, 1, n, i + 1, n, -1);
            y = i == j ? splat(0) : y + imag[j * n + i];
            real[i * n + j] = real[j * n + i] += x;
            imag[j * n + i] = -y;
            imag[i * n + j] = y;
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
