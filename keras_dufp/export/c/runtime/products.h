/* Products of an m x k and a k x n matrix. The sizes and strides are constants at each call.

   A block of the result stays in registers. The last block overlaps the one before it, so that
   all have one size. Results are in C order, with each imaginary part after its real one. */

#define REAL_ROWS 4
#define REAL_COLUMNS (REGISTERS / 8)
#define COMPLEX_ROWS 2
#define COMPLEX_COLUMNS (REGISTERS / 8)
/* So many complex entries of a factor stay in the first cache. */
#define CACHED_ENTRIES (4096 / LANES)

/* The least size of block that needs no more blocks than `most` would. */
INLINE int block_size(int length, int most)
{
    const int blocks = (length + most - 1) / most;
    return (length + blocks - 1) / blocks;
}

#define EACH_BLOCK(first, size, length) \
    for (ptrdiff_t first##_next = 0, first = 0; first##_next < (length); \
         first##_next += (size), first = least(first##_next, (length) - (size)))
#define EACH_OF(i, size, most) UNROLL for (int i = 0; i < (most); i++) if (i < (size))

/* The left factor is `a`, or if it `is_shared` by all lanes, `weights`. */
INLINE void blocked_product(vec *out, const vec *a, const float *weights, int is_shared,
                            const vec *b, int m, int n, int k, int a_row, int a_column, int b_row,
                            int b_column)
{
    const int rows = block_size(m, REAL_ROWS), columns = block_size(n, REAL_COLUMNS);
    EACH_BLOCK(left, columns, n) EACH_BLOCK(top, rows, m) {
        vec total[REAL_ROWS][REAL_COLUMNS], y[REAL_COLUMNS];
        EACH_OF(j, REAL_COLUMNS, REAL_COLUMNS) {
            y[j] = splat(0);
            EACH_OF(i, REAL_ROWS, REAL_ROWS) total[i][j] = splat(0);
        }
        for (ptrdiff_t t = 0; t < k; t++) {
            EACH_OF(j, columns, REAL_COLUMNS)
                y[j] = in_register(b[t * b_row + (left + j) * b_column]);
            EACH_OF(i, rows, REAL_ROWS) {
                const ptrdiff_t at = (top + i) * a_row + t * a_column;
                const vec x = in_register(is_shared ? splat(weights[at]) : a[at]);
                EACH_OF(j, columns, REAL_COLUMNS) total[i][j] += x * y[j];
            }
        }
        EACH_OF(i, rows, REAL_ROWS) EACH_OF(j, columns, REAL_COLUMNS)
            out[(top + i) * n + left + j] = total[i][j];
    }
}

INLINE void real_product(vec *out, const vec *a, const vec *b, int m, int n, int k, int a_row,
                         int a_column, int b_row, int b_column)
{
    blocked_product(out, a, NULL, 0, b, m, n, k, a_row, a_column, b_row, b_column);
}

/* `dense` for one lane, with the rows of the result across a vector. */
INLINE void narrow_dense(vec *out, const vec *b, const float *weights, int lane, int m, int n,
                         int k, int pitch, int b_row, int b_column)
{
    const int vectors = (m + LANES - 1) / LANES;
    const int rows = block_size(vectors, 2), columns = block_size(n, 4);
    EACH_BLOCK(left, columns, n) EACH_BLOCK(top, rows, vectors) {
        vec total[2][4];
        EACH_OF(i, 2, 2) EACH_OF(j, 4, 4)
            total[i][j] = splat(0);
        for (int t = 0; t < k; t++)
            EACH_OF(i, rows, 2) {
                vec x;
                memcpy(&x, weights + t * pitch + (top + i) * LANES, sizeof x);
                EACH_OF(j, columns, 4)
                    total[i][j] += x * ((const float *)&b[t * b_row + (left + j) * b_column])[lane];
            }
        float result[4][2 * LANES];
        EACH_OF(i, rows, 2) EACH_OF(j, columns, 4) {
            const vec x = total[i][j];
            memcpy(&result[j][i * LANES], &x, sizeof x);
        }
        for (int i = 0; i < least(rows * LANES, m - top * LANES); i++) {
            vec *row = out + (top * LANES + i) * n + left;
            if (lane == 0) {
                EACH_OF(j, columns, 4) row[j] = splat(result[j][i]);
            } else {
                EACH_OF(j, columns, 4) LANE(row[j], lane) = result[j][i];
            }
        }
    }
}

/* The weights are transposed, in rows of `pitch`. A few channels go faster one at a time. */
INLINE void dense(vec *out, const vec *b, const float *weights, int used, int m, int n, int k,
                  int pitch, int b_row, int b_column)
{
    if (4 * used > least(LANES, m))
        blocked_product(out, NULL, weights, 1, b, m, n, k, 1, pitch, b_row, b_column);
    else
        for (int lane = 0; lane < used; lane++)
            narrow_dense(out, b, weights, lane, m, n, k, pitch, b_row, b_column);
}

/* Adds terms to a block of 2 x 2 on the diagonal of `b^H b`, which takes half of the work. */
INLINE void diagonal_terms(vec *block, const vec *real, const vec *imag, int n, ptrdiff_t first,
                           ptrdiff_t last, int row, int column, int sign)
{
    vec totals[8];
    UNROLL for (int i = 0; i < 8; i++)
        totals[i] = splat(0);
    for (ptrdiff_t t = first; t < last; t++) {
        const vec u = in_register(real[t * row]), p = in_register(real[t * row + column]);
        const vec v = in_register(imag[t * row]), q = in_register(imag[t * row + column]);
        totals[0] += u * u, totals[1] += v * v, totals[2] += p * p, totals[3] += q * q;
        totals[4] += p * u, totals[5] += q * v, totals[6] += p * v, totals[7] += q * u;
    }
    totals[7] = -totals[7];
    const int places[] = {0, 2 * n + 2, 2 * n, 2 * n + 1};
    UNROLL for (int i = 0; i < 4; i++) {
        const vec x = (totals[2 * i] + totals[2 * i + 1]) * (i == 3 ? (float)sign : 1.0f);
        block[places[i]] = first ? block[places[i]] + x : x;
    }
}

/* Adds the terms from `first` to `last` of a complex product. A sign of -1 conjugates that factor.
   Of a Hermitian result only the lower half is computed. */
INLINE void complex_terms(vec *out, const vec *a_real, const vec *a_imag, const vec *b_real,
                          const vec *b_imag, int m, int n, ptrdiff_t first, ptrdiff_t last,
                          int a_row, int a_column, int b_row, int b_column, int a_sign, int b_sign,
                          int is_hermitian)
{
    const int rows = block_size(m, COMPLEX_ROWS), columns = block_size(n, COMPLEX_COLUMNS);
    EACH_BLOCK(left, columns, n) EACH_BLOCK(top, rows, m) {
        if (is_hermitian && top + rows <= left)
            continue;
        vec *block = out + 2 * (top * n + left);
        if (is_hermitian && rows == 2 && columns == 2 && top == left) {
            diagonal_terms(block, b_real + left * b_column, b_imag + left * b_column, n, first,
                           last, b_row, b_column, b_sign);
            continue;
        }
        vec real[COMPLEX_ROWS][COMPLEX_COLUMNS], imag[COMPLEX_ROWS][COMPLEX_COLUMNS];
        EACH_OF(i, COMPLEX_ROWS, COMPLEX_ROWS) EACH_OF(j, COMPLEX_COLUMNS, COMPLEX_COLUMNS)
            real[i][j] = imag[i][j] = splat(0);
        if (first) {
            EACH_OF(i, rows, COMPLEX_ROWS) EACH_OF(j, columns, COMPLEX_COLUMNS) {
                real[i][j] = block[2 * (i * n + j)];
                imag[i][j] = block[2 * (i * n + j) + 1];
            }
        }
        for (ptrdiff_t t = first; t < last; t++) {
            vec p[COMPLEX_ROWS], q[COMPLEX_ROWS];
            EACH_OF(i, COMPLEX_ROWS, COMPLEX_ROWS) {
                const ptrdiff_t at = (top + least(i, rows - 1)) * a_row + t * a_column;
                p[i] = in_register(a_real[at]);
                q[i] = in_register(a_imag[at]);
            }
            EACH_OF(j, columns, COMPLEX_COLUMNS) {
                const ptrdiff_t at = t * b_row + (left + j) * b_column;
                const vec u = in_register(b_real[at]), v = in_register(b_imag[at]);
                EACH_OF(i, rows, COMPLEX_ROWS) {
                    const vec x = real[i][j] + p[i] * u;
                    const vec y = b_sign > 0 ? imag[i][j] + p[i] * v : imag[i][j] - p[i] * v;
                    real[i][j] = a_sign == b_sign ? x - q[i] * v : x + q[i] * v;
                    imag[i][j] = a_sign > 0 ? y + q[i] * u : y - q[i] * u;
                }
            }
        }
        EACH_OF(i, rows, COMPLEX_ROWS) EACH_OF(j, columns, COMPLEX_COLUMNS) {
            block[2 * (i * n + j)] = real[i][j];
            block[2 * (i * n + j) + 1] = imag[i][j];
        }
    }
}

/* A long sum is taken in parts, unless blocks overlap and would get a part twice. */
INLINE void complex_product(vec *out, const vec *a_real, const vec *a_imag, const vec *b_real,
                            const vec *b_imag, int m, int n, int k, int a_row, int a_column,
                            int b_row, int b_column, int a_sign, int b_sign, int is_hermitian)
{
    const int overlaps = m % block_size(m, COMPLEX_ROWS) || n % block_size(n, COMPLEX_COLUMNS);
    const int terms = overlaps ? k : block_size(k, CACHED_ENTRIES / least(n, 16));
    for (ptrdiff_t first = 0; first < k; first += terms)
        complex_terms(out, a_real, a_imag, b_real, b_imag, m, n, first, least(first + terms, k),
                      a_row, a_column, b_row, b_column, a_sign, b_sign, is_hermitian);
    for (ptrdiff_t i = 0; is_hermitian && i < m; i++) {
        out[2 * (i * n + i) + 1] = splat(0);
        for (ptrdiff_t j = 0; j < i; j++) {
            out[2 * (j * n + i)] = out[2 * (i * n + j)];
            out[2 * (j * n + i) + 1] = -out[2 * (i * n + j) + 1];
        }
    }
}
