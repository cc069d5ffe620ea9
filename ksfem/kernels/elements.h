/* The kinetic term element by element, on any mesh and for any form. A part of operator.c. */

/* Called for each of N^2 lines in each of three passes, which spreads the memory traffic. */
INLINE void prefetch(const Element *c, int pass, int m) {
    if (W == 1) return;
    if (pass == 2) ALL(k, N - 2) FETCH(c->next_source + (m * (N - 2) + k) * W);
    else ALL(k, N) FETCH((pass ? c->y : c->x) + (int64_t)c->next_rows[m * N + k] * W);
}
INLINE vec gather(const Element *c, int n) {
    return with_phase(c, n, c->scale[c->nodes[n]] * AT(c->x + (int64_t)c->rows[n] * W), 1);
}
INLINE void scatter(const Element *c, int n, vec value) {
    const int64_t at = (int64_t)c->rows[n] * W;
    const uint32_t dof = c->nodes[n];
    vec sum = AT(c->y + at) + c->scale_out[dof] * (c->gain * with_phase(c, n, value, -1));
    if (dof - c->start < c->size) {
        sum += (c->damping[dof] * (c->gain * c->potential[dof] - c->shift) + c->offset)
               * AT(c->x + at);
        sum += c->drive * AT(c->source + at);
    }
    AT(c->y + at) = sum;
}

/* A box is three 1-D stiffness matrices; `metric` holds one factor per direction. */
static void box_element(const Element element, const REAL *metric) {
    vec u[N * N], v[N3], w[N * N], in[N], out[N];
    for (int m = 0; m < N * N; m++) {
        const REAL factor = metric[0] * weight[m / N] * weight[m % N];
        prefetch(&element, 0, m);
        ALL(i, N) in[i] = gather(&element, i * N * N + m);
        line(stiffness, 1, in, 1, out);
        ALL(i, N) v[i * N * N + m] = factor * out[i];
    }
    for (int i = 0; i < N; i++) {
        ROLLED(k, N) {
            const REAL factor = metric[1] * weight[i] * weight[k];
            prefetch(&element, 1, i * N + k);
            ALL(j, N) u[j * N + k] = in[j] = gather(&element, (i * N + j) * N + k);
            line(stiffness, 1, in, 1, out);
            ALL(j, N) w[j * N + k] = v[(i * N + j) * N + k] + factor * out[j];
        }
        ROLLED(j, N) {
            const REAL factor = metric[2] * weight[i] * weight[j];
            const int first = (i * N + j) * N;
            prefetch(&element, 2, i * N + j);
            line(stiffness, 1, u + j * N, 1, out);
            ALL(k, N) scatter(&element, first + k, w[j * N + k] + factor * out[k]);
        }
    }
}

/* Any hexahedron: gradient, the symmetric `metric` (xx xy xz yy yz zz) at each node, and back. */
static void general_element(const Element element, const REAL *metric) {
    vec u[N3], dx[N3], dy[N * N], in[N], out[N];
    EACH(n, N3) u[n] = gather(&element, n);
    for (int m = 0; m < N * N; m++) {
        prefetch(&element, 0, m);
        line(derivative, -1, u + m, N * N, out);
        ALL(i, N) dx[i * N * N + m] = out[i];
    }
    for (int i = 0; i < N; i++) {
        vec *plane = u + i * N * N;
        ROLLED(k, N) {
            line(derivative, -1, plane + k, N, out);
            ALL(j, N) dy[j * N + k] = out[j];
        }
        ROLLED(j, N) {
            prefetch(&element, 1, i * N + j);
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
        ROLLED(k, N) {
            line(transposed, -1, dy + k, N, out);
            ALL(j, N) plane[j * N + k] += out[j];
        }
    }
    for (int m = 0; m < N * N; m++) {
        prefetch(&element, 2, m);
        line(transposed, -1, dx + m, N * N, out);
        ALL(i, N) scatter(&element, i * N * N + m, u[i * N * N + m] + out[i]);
    }
}

/* `general` and the metrics are those of `basis.metric`. */
INLINE void sweep(const Element *whole, const REAL *f, int64_t element, const int32_t *general,
                  const REAL *box_metric, const REAL *general_metric) {
    EVERY_LANE {
        Element c = *whole;
        c.x += lane, c.y += lane, c.source += lane, c.next_source = c.source + c.next_first * W;
        c.gain = ROW(f, GAIN), c.shift = ROW(f, SHIFT), c.offset = ROW(f, OFFSET), c.drive = ROW(f,
            DRIVE);
        if (general[element] < 0) box_element(c, box_metric + 3 * element);
        else general_element(c, general_metric + (int64_t)general[element] * 6 * N3);
    }
}
