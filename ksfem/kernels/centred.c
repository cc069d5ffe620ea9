/* Integrals of f(|x - centre|) P(x - centre) against the N^3 basis functions of an element, by a
 * tensor rule of Q points per direction. f is a cubic spline in sqrt(r), and P a polynomial. */
#define N3 (N * N * N)
#define IN_VECTORS(n) _Pragma("GCC unroll 1") EACH(n, Q)

INLINE double dot(const double *a, const double *b) {
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}
INLINE double triple(const double *a, const double *b, const double *c) {
    return a[0] * (b[1] * c[2] - b[2] * c[1]) - a[1] * (b[0] * c[2] - b[2] * c[0])
           + a[2] * (b[0] * c[1] - b[1] * c[0]);
}

/* The line of quadrature points at the reference coordinates s and t: the integrand times the
 * Jacobian. It returns 0 if the line misses the sphere, as most do. */
INLINE int integrand(const double corner[8][3], double s, double t, const double *points,
                     int64_t n_knots, double per_knot, const double *spline, int64_t over_r,
                     int64_t n_terms, const double *factors, const int32_t *powers,
                     double x[restrict 3][Q], double *restrict out) {
    double along[4][3], face[4][3], start[3], c[3], a[2][3], b[2][3], nearest[3];
    ALL(k, 4) ALL(d, 3) {
        along[k][d] = corner[2 * k + 1][d] - corner[2 * k][d];
        face[k][d] = corner[2 * k][d] + s * along[k][d];
    }
    ALL(d, 3) { /* the tangents a and b are linear along the line, whose direction is c */
        b[0][d] = face[1][d] - face[0][d], b[1][d] = face[3][d] - face[2][d] - b[0][d];
        start[d] = face[0][d] + t * b[0][d], c[d] = face[2][d] - face[0][d] + t * b[1][d];
    }
    const double root = n_knots / per_knot, cutoff = root * root;
    const double foot = fmin(fmax(-dot(start, c) / dot(c, c), 0), 1);
    ALL(d, 3) nearest[d] = start[d] + foot * c[d];
    if (dot(nearest, nearest) >= cutoff * cutoff) return 0;
    ALL(d, 3) {
        a[0][d] = (1 - t) * along[0][d] + t * along[1][d];
        a[1][d] = (1 - t) * along[2][d] + t * along[3][d] - a[0][d];
    }
    const double v0 = triple(a[0], b[0], c), v2 = triple(a[1], b[1], c),
                 v1 = triple(a[0], b[1], c) + triple(a[1], b[0], c);
    double term[Q], polynomial[Q] = {0};
    EACH(d, 3) IN_VECTORS(n) x[d][n] = start[d] + points[n] * c[d];
    EACH(k, n_terms) {
        IN_VECTORS(n) term[n] = factors[k];
        EACH(d, 3) EACH(power, powers[3 * k + d]) IN_VECTORS(n) term[n] *= x[d][n];
        IN_VECTORS(n) polynomial[n] += term[n];
    }
    IN_VECTORS(n) {
        const double r = sqrt(x[0][n] * x[0][n] + x[1][n] * x[1][n] + x[2][n] * x[2][n] + 1e-60);
        term[n] = fmin(sqrt(r) * per_knot, (double)n_knots); /* the last piece is zero */
        polynomial[n] *= fabs(v0 + points[n] * (v1 + points[n] * v2));
        if (over_r) polynomial[n] /= r;
    }
    IN_VECTORS(n) {
        const int knot = (int)term[n];
        const double u = term[n] - knot, *p = spline + 4 * knot;
        out[n] = polynomial[n] * (((p[0] * u + p[1]) * u + p[2]) * u + p[3]);
    }
    return 1;
}

/* On a rectangular element exp(-decay r^2) is a product along the edges. For each edge this gives
 * its direction, and its factor's integrals against the basis, plain and times the distance along
 * it. It returns 0 for any other element. */
static int factorised(const double corner[8][3], double decay, const double *line,
                      const double *basis, double edge[3][3], double sums[3][2][N]) {
    double skew = 0;
    EACH(a, 3) EACH(d, 3) edge[a][d] = corner[1 << a][d] - corner[0][d];
    EACH(c, 8) EACH(d, 3) skew += fabs(corner[c][d] - corner[0][d] - (c & 1) * edge[0][d]
                                       - (c >> 1 & 1) * edge[1][d] - (c >> 2) * edge[2][d]);
    EACH(a, 3) {
        const double *e = edge[a], *next = edge[(a + 1) % 3];
        skew += fabs(e[0] * next[0] + e[1] * next[1] + e[2] * next[2]);
    }
    if (skew > 1e-10) return 0;
    EACH(a, 3) {
        double *e = edge[a], start = 0;
        const double length = sqrt(e[0] * e[0] + e[1] * e[1] + e[2] * e[2]);
        EACH(d, 3) e[d] /= length, start += e[d] * corner[0][d];
        EACH(k, N) sums[a][0][k] = sums[a][1][k] = 0;
        EACH(q, Q) {
            const double x = start + line[q] * length, value = length * exp(-decay * x * x);
            EACH(k, N) sums[a][0][k] += value * basis[q * N + k];
            EACH(k, N) sums[a][1][k] += value * x * basis[q * N + k];
        }
    }
    return 1;
}

/* For each pair (element, centre): with `field` null, out[rows[target] width + lane] += weight
 * integrals; otherwise out[pair] += the integrals times field (1, x, y, z), with x from the centre.
 * basis[Q, N] holds the weights. A positive decay says that f P is f(0) exp(-decay r^2). */
API void integrate(int64_t n_pairs, const int64_t *elements, const double *centres,
                   const double *weights, const int64_t *targets,
                   const int64_t *lanes, const double *corners,
                   const double *line, const double *basis, int64_t n_knots, double per_knot,
                   const double *spline, int64_t over_r, double decay, int64_t n_terms,
                   const double *factors, const int32_t *powers, const int32_t *rows,
                   int64_t width, const double *field, double *out) {
    double values[Q], x[3][Q], columns[N][Q];
    EACH(q, Q) EACH(k, N) columns[k][q] = basis[q * N + k];
    EACH(pair, n_pairs) {
        double corner[8][3], load[N3] = {0};
        const int32_t *row = rows + targets[pair] * N3;
        if (field) EACH(n, N3) load[n] = field[row[n]];
        EACH(c, 8) EACH(d, 3)
            corner[c][d] = corners[(elements[pair] * 8 + c) * 3 + d] - centres[3 * pair + d];
        double edge[3][3], f[3][2][N];
        if (decay > 0 && factorised(corner, decay, line, basis, edge, f)) {
            EACH(i, N) EACH(j, N) {
                const double *first = f[0][0] + i, *second = f[1][0] + j, height = spline[3];
                const int64_t at = (i * N + j) * N;
                if (!field) {
                    const double factor = weights[pair] * height * *first * *second;
                    EACH(k, N) out[row[at + k] * width + lanes[pair]] += factor * f[2][0][k];
                    continue;
                }
                double plain = 0, along = 0;
                EACH(k, N) plain += load[at + k] * f[2][0][k], along += load[at + k] * f[2][1][k];
                out[4 * pair] += height * *first * *second * plain;
                EACH(d, 3) out[4 * pair + 1 + d] += height * (
                    (edge[0][d] * f[0][1][i] * *second + edge[1][d] * *first * f[1][1][j]) * plain
                    + edge[2][d] * *first * *second * along);
            }
            continue;
        }
        EACH(q, Q) {
            double half[N][Q] = {{0}}, plane[N * N] = {0}, sums[4][Q] = {{0}};
            int lines = 0;
            EACH(t, Q) {
                if (!integrand(corner, line[q], line[t], line, n_knots, per_knot, spline, over_r,
                               n_terms, factors, powers, x, values))
                    continue;
                if (field && !lines) {
                    EACH(i, N) EACH(n, N * N) plane[n] += basis[q * N + i] * load[i * N * N + n];
                    EACH(j, N) EACH(k, N) IN_VECTORS(v)
                        half[j][v] += plane[j * N + k] * columns[k][v];
                }
                lines++;
                if (field) IN_VECTORS(v) {
                    double value = 0;
                    ALL(j, N) value += basis[t * N + j] * half[j][v];
                    sums[0][v] += value *= values[v];
                    ALL(d, 3) sums[d + 1][v] += value * x[d][v];
                }
                else if (NODAL) EACH(k, N) load[(q * N + t) * N + k] =
                    values[k] * basis[q * (N + 1)] * basis[t * (N + 1)] * basis[k * (N + 1)];
                else EACH(j, N) IN_VECTORS(u) half[j][u] += basis[t * N + j] * values[u];
            }
            if (lines && field) EACH(d, 4) EACH(v, Q) out[4 * pair + d] += sums[d][v];
            if (!lines || field || NODAL) continue;
            EACH(j, N) EACH(u, Q) ALL(k, N) plane[j * N + k] += half[j][u] * basis[u * N + k];
            EACH(i, N) EACH(n, N * N) load[i * N * N + n] += basis[q * N + i] * plane[n];
        }
        if (!field) EACH(n, N3) out[row[n] * width + lanes[pair]] += weights[pair] * load[n];
    }
}
