/* y += K x for one vector, K being ½ ∫ ε ∇u·∇v. The SIMD lanes are different elements, and the
 * Jacobian is recomputed from their edges, which is cheaper than reading it from memory.
 * Macros: N nodes per direction, and the 1-D tables POINTS, WEIGHTS, DERIVATIVE. */
#define N2 (N * N)
#define N3 (N * N * N)
#define ROLLED(i, n) _Pragma("GCC unroll 1") for (int i = 0; i < (n); i++)

static const REAL point[N] = {POINTS}, weight[N] = {WEIGHTS}, slope[N2] = {DERIVATIVE};

typedef struct { vec x, y, z; } Vector;

INLINE vec dot(Vector a, Vector b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
INLINE Vector cross(Vector a, Vector b) {
    return (Vector){a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

/* The tangent along one reference axis, bilinear between the four edges (4, 3, W) along it. */
INLINE Vector tangent(const REAL *edges, REAL s, REAL t) {
    const REAL share[4] = {(1 - s) * (1 - t), (1 - s) * t, s * (1 - t), s * t};
    vec sum[3] = {ZERO, ZERO, ZERO};
    ALL(e, 4) ALL(d, 3) sum[d] += share[e] * AT(edges + (3 * e + d) * W);
    return (Vector){sum[0], sum[1], sum[2]};
}

/* out = D in, or with `back` out += Dᵀ in, on every line whose nodes lie `stride` apart. */
INLINE void differentiate(const vec *in, int stride, int back, vec *restrict out) {
    ROLLED(m, N2) {
        const int first = m / stride * stride * N + m % stride;
        vec values[N];
        ALL(j, N) values[j] = in[first + j * stride];
        ALL(i, N) {
            vec sum = back ? out[first + i * stride] : ZERO;
            ALL(j, N) sum += slope[back ? j * N + i : i * N + j] * values[j];
            out[first + i * stride] = sum;
        }
    }
}

/* From the slopes along the reference axes to the fluxes: times ½ ε w J J⁻¹ J⁻ᵀ. */
INLINE void fluxes(const REAL *edges, vec sign, const REAL *epsilon, vec du[3][N3]) {
    Vector along[3][N2];
    ALL(a, 3) ROLLED(m, N2) along[a][m] = tangent(edges + 12 * a * W, point[m / N], point[m % N]);
    ROLLED(i, N) ROLLED(j, N) ROLLED(k, N) {
        const int n = (i * N + j) * N + k;
        const Vector a = along[0][j * N + k], b = along[1][i * N + k], c = along[2][i * N + j];
        const Vector normal[3] = {cross(b, c), cross(c, a), cross(a, b)};
        const vec medium = epsilon ? sign * AT(epsilon + n * W) : sign;
        const vec factor = medium * (weight[i] * weight[j] * weight[k] / 2) / dot(a, normal[0]);
        Vector gradient = {ZERO, ZERO, ZERO};
        ALL(d, 3) {
            const vec scaled = factor * du[d][n];
            gradient.x += scaled * normal[d].x;
            gradient.y += scaled * normal[d].y;
            gradient.z += scaled * normal[d].z;
        }
        ALL(d, 3) du[d][n] = dot(normal[d], gradient);
    }
}

/* A batch is W elements: `edges` (3, 4, 3, W), the Jacobians' `signs` (W), and where each node
 * `reads` x and `writes` y (N3, W). `epsilon` (N3, W) may be null, for 1. */
API void accumulate(int64_t n_batches, const REAL *edges, const REAL *signs, const int32_t *reads,
                    const int32_t *writes, const REAL *epsilon, const REAL *restrict x,
                    REAL *restrict y) {
    FLUSH_SUBNORMALS;
    EACH(batch, n_batches) for (int lane = 0; lane < W; lane += LANES) {
        const int32_t *from = reads + batch * N3 * W + lane, *to = writes + batch * N3 * W + lane;
        union { vec nodes[N3]; REAL lanes[N3][LANES]; } u;
        vec du[3][N3];
        ROLLED(n, N3) ALL(l, LANES) u.lanes[n][l] = x[from[n * W + l]];
        ALL(a, 3) differentiate(u.nodes, a == 0 ? N2 : a == 1 ? N : 1, 0, du[a]);
        fluxes(edges + batch * 36 * W + lane, AT(signs + batch * W + lane),
               epsilon ? epsilon + batch * N3 * W + lane : 0, du);
        memset(&u, 0, sizeof u);
        ALL(a, 3) differentiate(du[a], a == 0 ? N2 : a == 1 ? N : 1, 1, u.nodes);
        ROLLED(n, N3) ALL(l, LANES) y[to[n * W + l]] += u.lanes[n][l];
    }
    RESTORE_SUBNORMALS;
}
