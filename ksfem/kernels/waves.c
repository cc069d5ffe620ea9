/* The algebra of one k-point's orbitals: rows of `width` reals, a multiple of W, in which each two
 * are a complex number. BLAS copies such thin matrices first, which costs more than the product. */
#define TILE (REGISTER_BYTES == 64 ? 16 : 8) /* sums that stay in registers */
#define PANEL 256                            /* rows that stay in cache */
#define EVERY_LANE(lane, width) for (int64_t lane = 0; lane < (width); lane += LANES)

/* out[width, width] += a' b, over a few rows. */
INLINE void add_product(int64_t rows, int64_t width, const REAL *a, const REAL *b, double *out) {
    for (int64_t i = 0; i < width; i += TILE) EVERY_LANE(lane, width) {
        vec sum[TILE] = {ZERO};
        EACH(n, rows) ALL(t, TILE) sum[t] += a[n * width + i + t] * AT(b + n * width + lane);
        REAL flat[TILE][LANES];
        ALL(t, TILE) AT(flat[t]) = sum[t];
        EACH(t, TILE) EACH(l, LANES) out[(i + t) * width + lane + l] += flat[t][l];
    }
}

/* out[0, i] += part i' image and out[1, i] += part i' first, for the `count` parts that exist. */
API void products(int64_t rows, int64_t width, int64_t count, const REAL *image, const REAL *first,
                  const REAL *second, const REAL *third, double *out) {
    FLUSH_SUBNORMALS;
    const REAL *lefts[] = {first, second, third}, *rights[] = {image, first};
    for (int64_t top = 0; top < rows; top += PANEL) EACH(j, 2) EACH(i, count)
        add_product(rows - top < PANEL ? rows - top : PANEL, width, lefts[i] + top * width,
                    rights[j] + top * width, out + (j * count + i) * width * width);
    RESTORE_SUBNORMALS;
}

INLINE void add_rows(int rows, int64_t inner, int64_t width, const REAL *a, const REAL *c,
                     vec *sum) {
    EACH(k, inner) ALL(t, rows) sum[t] += a[t * inner + k] * AT(c + k * width);
}

INLINE void combine_rows(int rows, int64_t top, int64_t inner, int64_t width, const REAL *a,
                         const REAL *b, const REAL *c, const REAL *start, REAL *copy, REAL *out) {
    EVERY_LANE(lane, width) {
        vec sum[TILE];
        ALL(t, rows) sum[t] = start ? AT(start + (top + t) * width + lane) : ZERO;
        add_rows(rows, inner, width, a + top * inner, c + lane, sum);
        if (b) add_rows(rows, inner, width, b + top * inner, c + inner * width + lane, sum);
        ALL(t, rows) AT(copy + t * width + lane) = sum[t];
    }
    memcpy(out + top * width, copy, rows * width * sizeof(REAL));
}

/* out = start + [a b] c, where `start` and b may be null. `out` may be any of the others. */
API void combine(int64_t rows, int64_t inner, int64_t width, const REAL *a, const REAL *b,
                 const REAL *c, const REAL *start, REAL *out) {
    FLUSH_SUBNORMALS;
    REAL *copy = scratch(8 * width * sizeof(REAL));
    int64_t top = 0;
    for (; top + 8 <= rows; top += 8) combine_rows(8, top, inner, width, a, b, c, start, copy, out);
    for (; top < rows; top++) combine_rows(1, top, inner, width, a, b, c, start, copy, out);
    free(copy);
    RESTORE_SUBNORMALS;
}

INLINE void complex_rows(int rows, int64_t size, const REAL *matrix, const vec *line,
                         int64_t stride,
                         REAL *out) {
    vec real[TILE / 2] = {ZERO}, imaginary[TILE / 2] = {ZERO};
    EACH(j, size) ALL(t, rows) {
        real[t] += matrix[2 * (j * size + t)] * line[2 * j];
        imaginary[t] += matrix[2 * (j * size + t) + 1] * line[2 * j + 1];
    }
    ALL(t, rows) AT(out + t * stride) = real[t] + imaginary[t];
}

/* The complex `matrix`, stored by columns, times each line of `values` (before, size, after). */
API void along(int64_t before, int64_t size, int64_t after, const REAL *matrix, REAL *values) {
    FLUSH_SUBNORMALS;
    vec *line = scratch(2 * size * sizeof(vec)); /* each value, and i times it */
    EACH(outer, before) EVERY_LANE(lane, after) {
        REAL *first = values + outer * size * after + lane;
        EACH(j, size) {
            const vec value = AT(first + j * after);
            vec swapped, signs;
            ALL(l, LANES) swapped[l] = value[l ^ 1], signs[l] = l % 2 ? 1 : -1;
            line[2 * j] = value, line[2 * j + 1] = signs * swapped;
            __builtin_prefetch(first + j * after + LANES, 1, 2);
        }
        int64_t i = 0;
        for (; i + TILE / 2 <= size; i += TILE / 2)
            complex_rows(TILE / 2, size, matrix + 2 * i, line, after, first + i * after);
        for (; i < size; i++) complex_rows(1, size, matrix + 2 * i, line, after, first + i * after);
    }
    free(line);
    RESTORE_SUBNORMALS;
}
