/* Integrals of f(|x - centre|) P(x - centre) against the N^3 basis functions of an element, by a
 * tensor rule of Q points per direction. f is a cubic spline in sqrt(r), and P a polynomial. */
#define N3 (N * N * N)

/* One plane of quadrature points at reference height s: the integrand times the Jacobian. */
static void integrand(const double corner[8][3], double s, const double *points, int64_t n_knots,
                      double per_knot, const double *spline, int64_t over_r, int64_t n_terms,
                      const double *factors, const int32_t *powers, double x[restrict 3][Q * Q],
                      double *restrict out) {
    double volume[Q * Q], term[Q * Q], polynomial[Q * Q] = {0};
    double face[4][3], along[4][3];
    ALL(c, 4) ALL(d, 3) {
        along[c][d] = corner[2 * c + 1][d] - corner[2 * c][d];
        face[c][d] = corner[2 * c][d] + s * along[c][d];
    }
    EACH(n, Q * Q) {
        const double t = points[n], u = points[Q * Q + n];
        double a[3], b[3], c[3];
        ALL(d, 3) {
            const double twist = face[3][d] - face[2][d] - face[1][d] + face[0][d];
            a[d] = (1 - u) * ((1 - t) * along[0][d] + t * along[1][d])
                   + u * ((1 - t) * along[2][d] + t * along[3][d]);
            b[d] = face[1][d] - face[0][d] + u * twist;
            c[d] = face[2][d] - face[0][d] + t * twist;
            x[d][n] = face[0][d] + t * (face[1][d] - face[0][d]) + u * c[d];
        }
        volume[n] = fabs(a[0] * (b[1] * c[2] - b[2] * c[1]) - a[1] * (b[0] * c[2] - b[2] * c[0])
                         + a[2] * (b[0] * c[1] - b[1] * c[0]));
    }
    EACH(k, n_terms) {
        EACH(n, Q * Q) term[n] = factors[k] * volume[n];
        EACH(d, 3) EACH(power, powers[3 * k + d]) EACH(n, Q * Q) term[n] *= x[d][n];
        EACH(n, Q * Q) polynomial[n] += term[n];
    }
    EACH(n, Q * Q) {
        const double r = sqrt(x[0][n] * x[0][n] + x[1][n] * x[1][n] + x[2][n] * x[2][n] + 1e-60);
        term[n] = fmin(sqrt(r) * per_knot, (double)n_knots); /* the last piece is zero */
        if (over_r) polynomial[n] /= r;
    }
    EACH(n, Q * Q) {
        const int knot = (int)term[n];
        const double t = term[n] - knot, *c = spline + 4 * knot;
        out[n] = polynomial[n] * (((c[0] * t + c[1]) * t + c[2]) * t + c[3]);
    }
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
    double points[2 * Q * Q], values[Q * Q], x[3][Q * Q], columns[N][Q];
    EACH(q, Q) EACH(k, N) columns[k][q] = basis[q * N + k];
    EACH(n, Q * Q) points[n] = line[n / Q], points[Q * Q + n] = line[n % Q];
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
            double half[N][Q] = {{0}}, plane[N * N] = {0};
            integrand(corner, line[q], points, n_knots, per_knot, spline, over_r, n_terms, factors,
                      powers, x, values);
            if (field) {
                double u[Q * Q] = {0}, sums[4][Q] = {{0}};
                EACH(i, N) EACH(n, N * N) plane[n] += basis[q * N + i] * load[i * N * N + n];
                EACH(j, N) EACH(k, N) _Pragma("GCC unroll 1") EACH(v, Q)
                    half[j][v] += plane[j * N + k] * columns[k][v];
                EACH(t, Q) EACH(j, N) _Pragma("GCC unroll 1") EACH(v, Q)
                    u[t * Q + v] += basis[t * N + j] * half[j][v];
                EACH(t, Q) _Pragma("GCC unroll 1") EACH(v, Q) {
                    const double value = u[t * Q + v] * values[t * Q + v];
                    sums[0][v] += value;
                    ALL(d, 3) sums[d + 1][v] += value * x[d][t * Q + v];
                }
                EACH(d, 4) EACH(v, Q) out[4 * pair + d] += sums[d][v];
                continue;
            }
            if (NODAL) {
                EACH(n, N * N) load[q * N * N + n] = values[n] * basis[q * (N + 1)]
                    * basis[n / N * (N + 1)] * basis[n % N * (N + 1)];
                continue;
            }
            EACH(j, N) EACH(t, Q) _Pragma("GCC unroll 1") EACH(u, Q)
                half[j][u] += basis[t * N + j] * values[t * Q + u];
            EACH(j, N) EACH(u, Q) ALL(k, N) plane[j * N + k] += half[j][u] * basis[u * N + k];
            EACH(i, N) EACH(n, N * N) load[i * N * N + n] += basis[q * N + i] * plane[n];
        }
        if (!field) EACH(n, N3) out[row[n] * width + lanes[pair]] += weights[pair] * load[n];
    }
}
