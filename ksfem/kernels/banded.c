/* Solve (stiffness + mode mass) u = f along a line, for W modes at a time, by banded LDL'.
 * Bands are [n, B + 1], with column B on the diagonal. f is [n - 2 outside, n_modes], and is zero
 * on the `outside` nodes at each end; u replaces it. n_modes is a multiple of W. f is of the
 * type STORED, and the arithmetic is in double precision. */
API void solve(int64_t n, int64_t outside, const double *stiffness, const double *mass,
               int64_t n_modes, const double *modes, STORED *f) {
    /* B rows of padding at each end spare the loops their edge cases. */
    vec (*lower)[B] = scratch((n + 2 * B) * sizeof *lower);
    vec *inverse = scratch((n + 2 * B) * sizeof(vec)), *u = scratch((n + 2 * B) * sizeof(vec));
    memset(lower, 0, (n + 2 * B) * sizeof *lower);
    memset(inverse, 0, (n + 2 * B) * sizeof(vec));
    memset(u, 0, (n + 2 * B) * sizeof(vec));
    for (int64_t first = 0; first < n_modes; first += LANES) {
        const vec mode = AT(modes + first);
        EACH(i, n) {
            const int inside = i >= outside && i < n - outside;
            const double *k = stiffness + i * (B + 1), *m = mass + i * (B + 1);
            vec scaled[B], pivot = k[B] + m[B] * mode;
            vec value = ZERO;
            if (inside) ALL(l, LANES) value[l] = f[(i - outside) * n_modes + first + l];
            __builtin_prefetch(f + (i - outside + 8) * n_modes + first);
            ALL(j, B) {
                scaled[j] = k[j] + m[j] * mode;
                ALL(l, j) scaled[j] -= scaled[l] * lower[i + j][B - j + l];
                const vec factor = lower[i + B][j] = scaled[j] * inverse[i + j];
                pivot -= factor * scaled[j];
                value -= factor * u[i + j];
            }
            inverse[i + B] = 1 / pivot;
            u[i + B] = value;
        }
        for (int64_t i = n - 1; i >= outside; i--) {
            vec value = u[i + B] * inverse[i + B];
            ALL(j, B) value -= lower[i + 2 * B - j][j] * u[i + 2 * B - j];
            u[i + B] = value;
            if (i < n - outside) ALL(l, LANES) f[(i - outside) * n_modes + first + l] = value[l];
        }
    }
    free(lower), free(inverse), free(u);
}
