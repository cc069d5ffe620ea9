/* The kinetic term of a mesh of boxes, line by line: see `basis.lines`. A part of operator.c.
 * An element takes the lines through its nodes 1..P, and `stiffness` is in the Löwdin basis. */
#define P (N - 1)

typedef struct { REAL factor, lower, upper; } Axis;

/* A line begins at node n. In a `plain` element the block is just the nodes 1..P, so the line's
 * rows need no table: they are `own`, and on in steps of `step`, within the block. */
typedef struct { int n, stride, plain; int64_t own, step; } Line;

/* The 1-D stiffness along a line. Its first value goes to the lower face at once. */
INLINE void along(const Element *c, const REAL *f, Axis axis, Line l, int lane, vec *out) {
    vec in[N];
    ALL(i, N) {
        const int n = l.n + i * l.stride;
        const int64_t row = l.plain && i ? c->first + l.own + (i - 1) * l.step : c->rows[n];
        in[i] = with_phase(c, n, ROW(c->x, row), 1);
    }
    in[0] *= axis.lower, in[P] *= axis.upper;
    line(stiffness, 1, in, 1, out);
    out[P] *= axis.upper;
    const REAL weight = c->damping[c->nodes[l.n]] * (axis.factor * axis.lower);
    ROW(c->y, c->rows[l.n]) += weight * (ROW(f, GAIN) * with_phase(c, l.n, out[0], -1));
}

/* The step at one node, whose kinetic term times the gain is `value`. */
INLINE void finish(const Element *c, const REAL *f, int64_t row, int64_t dof, int plain, int lane,
                   vec value) {
    vec sum = ROW(c->y, row);
    if (plain || (uint32_t)dof - c->start < c->size) {
        const vec x = ROW(c->x, row);
        value += (c->potential[dof] * ROW(f, GAIN) - ROW(f, SHIFT)) * x;
        sum += ROW(f, OFFSET) * x;
        sum += ROW(f, DRIVE) * ROW(c->source, row);
    }
    ROW(c->y, row) = sum + c->damping[dof] * value;
}

/* Piece m of the next element's block, of one array in each pass, and node n of its lower faces. */
INLINE void prefetch(const Element *c, const REAL *array, int m, int n) {
    if (W == 1) return;
    for (int at = 0; at < P * W; at += 64 / sizeof(REAL))
        FETCH(array + (c->next_first + m * P) * W + at);
    FETCH(c->x + (int64_t)c->next_rows[n] * W), FETCH(c->y + (int64_t)c->next_rows[n] * W);
}

INLINE void three_passes(const Element c, const REAL *restrict f, const Axis *axes, int plain) {
    const Axis x = axes[0], y = axes[1], z = axes[2];
    const REAL x_over_y = x.factor / y.factor, y_over_z = y.factor / z.factor;
    vec v[P][P + 1][P][CHUNKS], out[N], gain[CHUNKS]; /* padded, or planes collide in the cache */
    EVERY_LANE gain[lane / LANES] = z.factor * ROW(f, GAIN);
    ROLLED(j, P) ROLLED(k, P) {
        const Line l = {(j + 1) * N + k + 1, N * N, plain, j * P + k, P * P};
        prefetch(&c, c.x, j * P + k, l.n);
        EVERY_LANE {
            along(&c, f, x, l, lane, out);
            ALL(i, P) v[i][j][k][lane / LANES] = out[i + 1];
        }
    }
    ROLLED(i, P) {
        ROLLED(k, P) {
            const Line l = {(i + 1) * N * N + k + 1, N, plain, i * P * P + k, P};
            prefetch(&c, c.y, i * P + k, l.n);
            EVERY_LANE {
                along(&c, f, y, l, lane, out);
                ALL(j, P)
                    v[i][j][k][lane / LANES] = x_over_y * v[i][j][k][lane / LANES] + out[j + 1];
            }
        }
        ROLLED(j, P) {
            const Line l = {((i + 1) * N + j + 1) * N, 1, plain, (i * P + j) * P, 1};
            prefetch(&c, c.source, i * P + j, l.n);
            EVERY_LANE {
                along(&c, f, z, l, lane, out);
                ALL(k, P) {
                    const int n = l.n + k + 1;
                    const vec sum =
                        with_phase(&c, n, y_over_z * v[i][j][k][lane / LANES] + out[k + 1], -1);
                    const int64_t row = plain ? c.first + l.own + k : c.rows[n];
                    const int64_t dof = plain ? c.start + l.own + k : c.nodes[n];
                    finish(&c, f, row, dof, plain, lane, gain[lane / LANES] * sum);
                }
            }
        }
    }
}
static void plain_element(const Element c, const REAL *f, const Axis *axes) {
    three_passes(c, f, axes, 1);
}
static void other_element(const Element c, const REAL *f, const Axis *axes) {
    three_passes(c, f, axes, 0);
}

/* An element whose nodes 1..P are absent: each lower face acts on itself alone. */
static void empty_element(const Element c, const REAL *f, const Axis *axes) {
    const int strides[] = {N * N, N, 1, N * N, N};
    const REAL corner = stiffness[0][0][0] + stiffness[1][0][0];
    ROLLED(a, 3) {
        const REAL weight = corner * axes[a].factor * axes[a].lower * axes[a].lower;
        ROLLED(j, P) ROLLED(k, P) {
            const int n = (j + 1) * strides[a + 1] + (k + 1) * strides[a + 2];
            const int32_t row = c.rows[n];
            if (row) EVERY_LANE
                ROW(c.y, row) += weight * c.damping[c.nodes[n]] * (ROW(f, GAIN) * ROW(c.x, row));
        }
    }
}

/* An element that is numbered before a lower neighbour has their common face in its block. */
static void lower_faces(const Element c, const REAL *f) {
    EACH(m, N * N) EACH(k, m < N || m % N == 0 ? N : 1) {
        const uint32_t dof = c.nodes[m * N + k];
        if (dof - c.start < c.size) EVERY_LANE finish(&c, f, c.rows[m * N + k], dof, 0, lane, ZERO);
    }
}

INLINE void sweep(const Element *c, const REAL *f, int64_t element, const int32_t *irregular,
                  const REAL *table, const REAL *unused) {
    const Axis *axes = (const Axis *)table + 3 * element;
    if (!irregular[element] && c->first < 0) empty_element(*c, f, axes);
    else if (!irregular[element] && c->size == P * P * P) plain_element(*c, f, axes);
    else other_element(*c, f, axes);
    if (irregular[element] && c->size) lower_faces(*c, f);
}
