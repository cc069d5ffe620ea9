/* The Hamiltonian by sum factorisation, on the items (cell, group) of a patch.
 * Macros: N nodes per direction, and the 1-D tables WEIGHTS, STIFFNESS, DERIVATIVE, TRANSPOSED. */
#define N3 (N * N * N)
#define FETCH(address) __builtin_prefetch(address, 0, 2)
#define HALF ((N + 1) / 2)

typedef REAL folded[2][HALF][HALF]; /* the even and the odd part of a mirror-symmetric matrix */
static const folded stiffness = STIFFNESS, derivative = DERIVATIVE, transposed = TRANSPOSED;
static const REAL weight[N] = WEIGHTS;

/* out = A in along one line. A[p-i][p-j] = sign A[i][j] halves the multiplications. */
INLINE void line(const folded a, int sign, const vec *in, int stride, vec *out) {
    vec even[HALF], odd[HALF];
    ALL(j, N / 2) {
        even[j] = in[j * stride] + in[(N - 1 - j) * stride];
        odd[j] = in[j * stride] - in[(N - 1 - j) * stride];
    }
    if (N % 2) even[HALF - 1] = in[(HALF - 1) * stride];
    ALL(i, HALF) {
        vec e = a[0][i][0] * even[0], o = a[1][i][0] * odd[0];
        ALL(j, HALF - 1) e += a[0][i][j + 1] * even[j + 1];
        ALL(j, N / 2 - 1) o += a[1][i][j + 1] * odd[j + 1];
        out[N - 1 - i] = sign > 0 ? e - o : o - e;
        out[i] = e + o;
    }
}

/* What one cell reads and writes. The next cell's rows are fetched while this one computes. */
typedef struct {
    const int32_t *rows, *nodes, *next_rows;
    const REAL *scale, *scale_out, *x, *next_source;
    REAL *y;
    vec gain;
} Cell;

/* Called for each of N^2 lines in each of three passes, which spreads the memory traffic. */
INLINE void prefetch(const Cell *c, int pass, int m) {
    if (W == 1) return;
    if (pass == 2) ALL(k, N - 2) FETCH(c->next_source + (m * (N - 2) + k) * W);
    else ALL(k, N) FETCH((pass ? c->y : c->x) + (int64_t)c->next_rows[m * N + k] * W);
}
INLINE void prefetch_span(const void *start, int64_t bytes) {
    for (int64_t at = 0; at < bytes + 63; at += 64) FETCH((const char *)start + at);
}
INLINE vec gather(const Cell *c, int n) {
    return c->scale[c->nodes[n]] * AT(c->x + (int64_t)c->rows[n] * W);
}
INLINE void scatter(const Cell *c, int n, vec value) {
    AT(c->y + (int64_t)c->rows[n] * W) += c->scale_out[c->nodes[n]] * (c->gain * value);
}

/* A box is three 1-D stiffness matrices; `metric` holds one factor per direction. */
static void box_cell(const Cell cell, const REAL *metric) {
    vec u[N3], v[N3], out[N];
    EACH(n, N3) u[n] = gather(&cell, n);
    for (int m = 0; m < N * N; m++) {
        const REAL factor = metric[0] * weight[m / N] * weight[m % N];
        prefetch(&cell, 0, m);
        line(stiffness, 1, u + m, N * N, out);
        ALL(i, N) v[i * N * N + m] = factor * out[i];
    }
    for (int i = 0; i < N; i++) {
        _Pragma("GCC unroll 1") for (int k = 0; k < N; k++) {
            const REAL factor = metric[1] * weight[i] * weight[k];
            prefetch(&cell, 1, i * N + k);
            line(stiffness, 1, u + i * N * N + k, N, out);
            ALL(j, N) v[(i * N + j) * N + k] += factor * out[j];
        }
        _Pragma("GCC unroll 1") for (int j = 0; j < N; j++) {
            const REAL factor = metric[2] * weight[i] * weight[j];
            const int first = (i * N + j) * N;
            prefetch(&cell, 2, i * N + j);
            line(stiffness, 1, u + first, 1, out);
            ALL(k, N) scatter(&cell, first + k, v[first + k] + factor * out[k]);
        }
    }
}

/* Any hexahedron: gradient, the symmetric `metric` (xx xy xz yy yz zz) at each node, and back. */
static void general_cell(const Cell cell, const REAL *metric) {
    vec u[N3], dx[N3], dy[N * N], in[N], out[N];
    EACH(n, N3) u[n] = gather(&cell, n);
    for (int m = 0; m < N * N; m++) {
        prefetch(&cell, 0, m);
        line(derivative, -1, u + m, N * N, out);
        ALL(i, N) dx[i * N * N + m] = out[i];
    }
    for (int i = 0; i < N; i++) {
        vec *plane = u + i * N * N;
        _Pragma("GCC unroll 1") for (int k = 0; k < N; k++) {
            line(derivative, -1, plane + k, N, out);
            ALL(j, N) dy[j * N + k] = out[j];
        }
        _Pragma("GCC unroll 1") for (int j = 0; j < N; j++) {
            prefetch(&cell, 1, i * N + j);
            line(derivative, -1, plane + j * N, 1, out);
            ALL(k, N) {
                const int n = (i * N + j) * N + k;
                const REAL *g = metric + 6 * n;
                const vec a = dx[n], b = dy[j * N + k], c = out[k];
                dx[n] = g[0] * a + g[1] * b + g[2] * c;
                dy[j * N + k] = g[1] * a + g[3] * b + g[4] * c;
                in[k] = g[2] * a + g[4] * b + g[5] * c;
            }
            line(transposed, -1, in, 1, plane + j * N);
        }
        _Pragma("GCC unroll 1") for (int k = 0; k < N; k++) {
            line(transposed, -1, dy + k, N, out);
            ALL(j, N) plane[j * N + k] += out[j];
        }
    }
    for (int m = 0; m < N * N; m++) {
        prefetch(&cell, 2, m);
        line(transposed, -1, dx + m, N * N, out);
        ALL(i, N) scatter(&cell, i * N * N + m, u[i * N * N + m] + out[i]);
    }
}

/* An item is (cell, slot of its group in the patch, first row of its own block or -1). */
#define UNPACK(item)                                                            \
    const int64_t cell = items[3 * (item)], slot = items[3 * (item) + 1];       \
    const int64_t first = items[3 * (item) + 2], size = starts[cell + 1] - starts[cell]

/* Projectors are stored in pieces: the values of one projector on one cell's block. */
#define TILE 8
#define PIECES(body)                                                                     \
    for (int64_t piece = piece_ptr[cell]; piece < piece_ptr[cell + 1];) {               \
        const REAL *beta = pieces + piece_start[piece];                                  \
        const int64_t left = piece_ptr[cell + 1] - piece;                                \
        REAL *sums = overlaps + slot * n_projectors * W + lane;                          \
        const int32_t *ids = piece_ids + piece;                                          \
        if (left >= 8) { enum { COUNT = 8 }; body; piece += COUNT; }                     \
        else if (left >= 4) { enum { COUNT = 4 }; body; piece += COUNT; }                \
        else if (left == 3) { enum { COUNT = 3 }; body; piece += COUNT; }                \
        else if (left == 2) { enum { COUNT = 2 }; body; piece += COUNT; }                \
        else { enum { COUNT = 1 }; body; piece += COUNT; }                               \
    }

INLINE void add_overlaps(int count, int64_t size, const REAL *beta, const int32_t *ids,
                         const REAL *x, REAL *sums) {
    vec sum[TILE][2] = {{ZERO}};
    int64_t n = 0;
    for (; n + 1 < size; n += 2) {
        FETCH(beta + count * (size + n)); /* the next pieces, which follow these in memory */
        FETCH(x + (size + n) * W), FETCH(x + (size + n + 1) * W);
        ALL(t, count) ALL(k, 2) sum[t][k] += beta[t * size + n + k] * AT(x + (n + k) * W);
    }
    if (n < size) ALL(t, count) sum[t][0] += beta[t * size + n] * AT(x + n * W);
    ALL(t, count) AT(sums + ids[t] * W) += sum[t][0] + sum[t][1];
}

INLINE void add_projectors(int count, int64_t size, const REAL *restrict beta, const int32_t *ids,
                           vec gain, const REAL *sums, const REAL *damping, REAL *restrict y) {
    vec factor[TILE];
    ALL(t, count) factor[t] = gain * AT(sums + ids[t] * W);
    EACH(n, size) {
        FETCH(beta + count * (size + n));
        vec sum = beta[n] * factor[0];
        ALL(t, count - 1) sum += beta[(t + 1) * size + n] * factor[t + 1];
        AT(y + n * W) += damping[n] * sum;
    }
}

/* overlaps[slot, projector] += <projector | x> over this rank's blocks. */
API void overlap(int64_t n_items, const int32_t *items, const int64_t *starts,
                 int64_t n_projectors, const int64_t *piece_ptr, const int32_t *piece_ids,
                 const int64_t *piece_start, const REAL *pieces, const REAL *x, REAL *overlaps) {
    FLUSH_SUBNORMALS;
    EACH(item, n_items) {
        UNPACK(item);
        if (first < 0) continue;
        for (int lane = 0; lane < W; lane += LANES)
            PIECES(add_overlaps(COUNT, size, beta, ids, x + first * W + lane, sums);)
    }
    RESTORE_SUBNORMALS;
}

/* y += gain damping (kinetic + potential + projectors - shift) x + offset x + drive source,
 * with factors[slot] = (gain, shift, offset, drive), W values each. */
API void accumulate(int64_t n_items, const int32_t *items, const int32_t *rows,
                    const int64_t *starts, const int32_t *nodes, const int32_t *general,
                    const REAL *box_metric, const REAL *general_metric, const REAL *scale,
                    const REAL *scale_out, const REAL *potential, const REAL *damping,
                    int64_t n_projectors, const int64_t *piece_ptr, const int32_t *piece_ids,
                    const int64_t *piece_start, const REAL *pieces, REAL *overlaps,
                    const REAL *factors, int64_t backwards, const REAL *source, const REAL *x,
                    REAL *y) {
    FLUSH_SUBNORMALS;
    const int64_t onward = backwards ? -1 : 1;
    EACH(done, n_items) {
        const int64_t item = backwards ? n_items - 1 - done : done;
        UNPACK(item);
        const int64_t next = item + onward * (done + 1 < n_items);
        const int64_t later = next + onward * (done + 2 < n_items);
        const int64_t next_first = items[3 * next + 2] > 0 ? items[3 * next + 2] : 0;
        if (W > 1) {
            const int64_t dof = starts[items[3 * next]], bytes = (N - 1) * (N - 1) * (N - 1) * sizeof(REAL);
            prefetch_span(rows + later * N3, N3 * sizeof *rows);
            prefetch_span(nodes + (int64_t)items[3 * next] * N3, N3 * sizeof *nodes);
            prefetch_span(scale + dof, bytes), prefetch_span(scale_out + dof, bytes);
            prefetch_span(potential + dof, bytes), prefetch_span(damping + dof, bytes);
        }
        for (int lane = 0; lane < W; lane += LANES) {
            const REAL *f = factors + slot * 4 * W + lane;
            const vec gain = AT(f), shift = gain * AT(f + W);
            const vec offset = AT(f + 2 * W), drive = AT(f + 3 * W);
            const Cell c = {rows + item * N3, nodes + cell * N3, rows + next * N3, scale, scale_out,
                            x + lane, (source ? source : x) + next_first * W + lane, y + lane, gain};
            if (general[cell] < 0) box_cell(c, box_metric + 3 * cell);
            else general_cell(c, general_metric + (int64_t)general[cell] * 6 * N3);
            if (first < 0) continue;
            EACH(n, size) {
                const int64_t at = (first + n) * W + lane, dof = starts[cell] + n;
                const vec diagonal = damping[dof] * (gain * potential[dof] - shift) + offset;
                vec sum = AT(y + at) + diagonal * AT(x + at);
                AT(y + at) = source ? sum + drive * AT(source + at) : sum;
            }
            if (n_projectors)
                PIECES(add_projectors(COUNT, size, beta, ids, gain, sums, damping + starts[cell],
                                      y + first * W + lane);)
        }
    }
    RESTORE_SUBNORMALS;
}
