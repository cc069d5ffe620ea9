/* The kinetic energy density, on the items (element, group) of a patch.
 * Macros: N nodes per direction. With `wraps`, each two lanes are a complex number. */
#define N3 (N * N * N)

/* The nodal values of one register's lanes, with the Bloch phases beyond a periodic face. */
INLINE void gather(const REAL *from, const int32_t *rows, const int32_t *nodes, const REAL *lowdin,
                   const int32_t *wraps, const REAL *phases, vec *values) {
    EACH(n, N3) {
        vec value = AT(from + (int64_t)rows[n] * W) * lowdin[nodes[n]];
        if (wraps && wraps[n]) {
            const REAL *phase = phases + 2 * wraps[n];
            vec turned;
            ALL(l, LANES) turned[l] = l % 2 ? value[l ^ 1] : -value[l ^ 1];
            value = phase[0] * value + phase[1] * turned;
        }
        values[n] = value;
    }
}

/* The derivatives along the reference axes, at node (i, j, k). */
INLINE void slopes(const REAL *derivative, const vec *values, int i, int j, int k, vec *out) {
    out[0] = out[1] = out[2] = ZERO;
    ALL(m, N) {
        out[0] += derivative[i * N + m] * values[(m * N + j) * N + k];
        out[1] += derivative[j * N + m] * values[(i * N + m) * N + k];
        out[2] += derivative[k * N + m] * values[(i * N + j) * N + m];
    }
}

/* out[node] += Σ_lanes ½ w |J| ∇x·∇y. `general` and the metrics are those of `basis.metric`. */
API void kinetic_density(int64_t n_items, const int32_t *items, const int32_t *rows,
                         const int32_t *nodes, const REAL *lowdin, const REAL *derivative,
                         const REAL *weights, const int32_t *general, const REAL *box_metric,
                         const REAL *general_metric, const int32_t *wraps, const REAL *phases,
                         const REAL *x, const REAL *y, double *out) {
    FLUSH_SUBNORMALS;
    vec *left = scratch(2 * N3 * sizeof(vec)), *right = left + N3;
    EACH(item, n_items) for (int lane = 0; lane < W; lane += LANES) {
        const int64_t element = items[3 * item], row = general[element];
        const int32_t *own = nodes + element * N3, *faces = wraps ? wraps + element * N3 : 0;
        gather(x + lane, rows + item * N3, own, lowdin, faces, phases, left);
        gather(y + lane, rows + item * N3, own, lowdin, faces, phases, right);
        EACH(i, N) EACH(j, N) EACH(k, N) {
            const int64_t n = (i * N + j) * N + k;
            vec a[3], b[3], sum;
            slopes(derivative, left, i, j, k, a);
            slopes(derivative, right, i, j, k, b);
            if (row < 0) {
                const REAL *g = box_metric + 3 * element;
                sum = weights[n] * (g[0] * a[0] * b[0] + g[1] * a[1] * b[1] + g[2] * a[2] * b[2]);
            } else {
                const REAL *g = general_metric + 6 * (row * N3 + n);
                sum = a[0] * (g[0] * b[0] + g[1] * b[1] + g[2] * b[2]) +
                      a[1] * (g[1] * b[0] + g[3] * b[1] + g[4] * b[2]) +
                      a[2] * (g[2] * b[0] + g[4] * b[1] + g[5] * b[2]);
            }
            REAL total = 0;
            ALL(l, LANES) total += sum[l];
            out[own[n]] += total;
        }
    }
    free(left);
    RESTORE_SUBNORMALS;
}
