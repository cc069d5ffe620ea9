/* The weak gradient (B u)_i = sum over elements of w_i |J| grad u(x_i), and its transpose.
 * `cofactor` is |J| J^-1 [reference axis, real axis]: one per box, one per node otherwise. */
#define N3 (N * N * N)
#define NODES EACH(i, N) EACH(j, N) ALL(k, N)
#define NODE ((i * N + j) * N + k)

API void gradient(int64_t n_elements, const int32_t *nodes, const int32_t *general,
                  const double *box_cofactor, const double *general_cofactor,
                  const double *weight, const double *derivative, int64_t transpose,
                  int64_t length, double *scalar, double *vector) {
    double d[N][N];
    EACH(i, N) EACH(j, N) d[i][j] = transpose ? derivative[j * N + i] : derivative[i * N + j];
    EACH(element, n_elements) {
        const int32_t *dof = nodes + element * N3;
        const int box = general[element] < 0;
        const double *c =
            box ? box_cofactor + 9 * element : general_cofactor + 9L * N3 * general[element];
        const int step = box ? 0 : 9;
        double in[3][N3], out[3][N3];
        EACH(n, N3) ALL(a, 3) {
            if (!transpose) in[a][n] = scalar[dof[n]];
            else in[a][n] = weight[n] * (c[n * step + 3 * a] * vector[dof[n]]
                                         + c[n * step + 3 * a + 1] * vector[length + dof[n]]
                                         + c[n * step + 3 * a + 2] * vector[2 * length + dof[n]]);
        }
        NODES {
            double x = 0, y = 0, z = 0;
            ALL(l, N) {
                x += d[i][l] * in[0][(l * N + j) * N + k];
                y += d[j][l] * in[1][(i * N + l) * N + k];
                z += d[k][l] * in[2][(i * N + j) * N + l];
            }
            out[0][NODE] = x, out[1][NODE] = y, out[2][NODE] = z;
        }
        EACH(n, N3) {
            if (transpose) scalar[dof[n]] += out[0][n] + out[1][n] + out[2][n];
            else ALL(a, 3) vector[a * length + dof[n]] += weight[n] * (
                c[n * step + a] * out[0][n] + c[n * step + 3 + a] * out[1][n]
                + c[n * step + 6 + a] * out[2][n]);
        }
    }
}
