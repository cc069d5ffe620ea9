/* A bundle is up to 9 projectors that are nonzero on the same rows of one block. Its entry
 * is (projectors, rows, first of its `ids`, first of its `places`, first of its `values`). */
#define TILE 9
#define AHEAD 512 /* values: bundles follow one another in memory */
#define BUNDLES(body)                                                                   \
    for (int64_t b = bundle_ptr[element]; b < bundle_ptr[element + 1]; b++) {           \
        const int64_t *entry = bundles + 5 * b;                                         \
        const Bundle bundle = {entry[1], ids + entry[2], places + entry[3], values + entry[4]}; \
        switch (entry[0]) {                                                             \
            WITH(1, body) WITH(2, body) WITH(3, body) WITH(4, body)                     \
            WITH(5, body) WITH(6, body) WITH(7, body) WITH(8, body) WITH(9, body)       \
        }                                                                               \
    }
#define WITH(count, body) case count: { enum { COUNT = count }; body; break; }

typedef struct {
    int64_t size;
    const int32_t *ids, *places;
    const REAL *values; /* (size, count) */
} Bundle;

/* Two rows at a time hide the latency of a sum, if the registers hold both. */
INLINE void add_overlaps(int count, Bundle b, const REAL *x, int64_t block, REAL *sums) {
    const int ways = REGISTER_BYTES == 64 || count <= 6 ? 2 : 1;
    vec sum[TILE][2] = {{ZERO}};
    int64_t n = 0;
    for (; n + ways <= b.size; n += ways) {
        FETCH(b.values + count * n + AHEAD);
        ALL(k, ways) {
            const REAL *row = x + b.places[n + k] * W;
            FETCH(row + block * W);
            ALL(t, count) sum[t][k] += b.values[(n + k) * count + t] * AT(row);
        }
    }
    if (n < b.size) ALL(t, count) sum[t][0] += b.values[n * count + t] * AT(x + b.places[n] * W);
    ALL(t, count) AT(sums + b.ids[t] * W) += sum[t][0] + sum[t][1];
}

INLINE void add_projectors(int count, Bundle b, vec gain, const REAL *sums, const REAL *damping,
                           REAL *restrict y) {
    vec factor[TILE];
    ALL(t, count) factor[t] = gain * AT(sums + b.ids[t] * W);
    EACH(n, b.size) {
        FETCH(b.values + count * n + AHEAD);
        vec sum = b.values[n * count] * factor[0];
        ALL(t, count - 1) sum += b.values[n * count + t + 1] * factor[t + 1];
        AT(y + b.places[n] * W) += damping[b.places[n]] * sum;
    }
}
