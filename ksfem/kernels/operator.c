/* The Hamiltonian by sum factorisation, on the items (element, group) of a patch.
 * With BLOCH, each two lanes are a complex number, which gains a phase across a periodic face.
 * Macros: LINES for a mesh of boxes alone, N nodes per direction, and
 * the 1-D tables WEIGHTS, STIFFNESS, DERIVATIVE, TRANSPOSED. */
#define N3 (N * N * N)
#define HALF ((N + 1) / 2)
#define ROLLED(i, n) _Pragma("GCC unroll 1") for (int i = 0; i < (n); i++)
#define EVERY_LANE _Pragma("GCC unroll 1") for (int lane = 0; lane < W; lane += LANES)
#define ROW(array, row) AT((array) + (int64_t)(row) * W + lane)
enum { GAIN, SHIFT, OFFSET, DRIVE }; /* the rows of a step's factors; the shift is times the gain */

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

/* What one element reads and writes. The next one's rows are fetched while this one computes. */
typedef struct {
    const int32_t *rows, *nodes, *next_rows, *wraps;
    const REAL *phases, *scale, *scale_out, *potential, *damping, *x, *source, *next_source;
    REAL *y;
    uint32_t start, size; /* the dofs of its own block, which get the diagonal terms here */
    int64_t first, next_first; /* the first row of that block, or -1; and of the next, or 0 */
    vec gain, shift, offset, drive; /* of one lane, in elements.h */
} Element;

INLINE void prefetch_span(const void *start, int64_t bytes) {
    for (int64_t at = 0; at < bytes + 63; at += 64) FETCH((const char *)start + at);
}
/* The value times the phase of node n, or with `sign` -1 times its conjugate. */
INLINE vec with_phase(const Element *c, int n, vec value, int sign) {
#if BLOCH
    if (c->wraps[n]) {
        const REAL *phase = c->phases + 2 * c->wraps[n];
        vec swapped, signs;
        ALL(l, LANES) swapped[l] = value[l ^ 1], signs[l] = l % 2 ? sign : -sign;
        return phase[0] * value + (phase[1] * signs) * swapped;
    }
#endif
    return value;
}

#if LINES
#include "lines.h"
#else
#include "elements.h"
#endif

/* An item is (element, slot of its group in the patch, first row of its own block or -1). */
#define UNPACK(item)                                                            \
    const int64_t element = items[3 * (item)], slot = items[3 * (item) + 1];    \
    const int64_t first = items[3 * (item) + 2], size = starts[element + 1] - starts[element]

#include "bundles.h"
#define OF_SLOT (overlaps + slot * n_projectors * W + lane)

/* overlaps[slot, projector] += <projector | x> over this rank's blocks. */
API void overlap(int64_t n_items, const int32_t *items, const int64_t *starts,
                 int64_t n_projectors, const int64_t *bundle_ptr, const int64_t *bundles,
                 const int32_t *ids, const int32_t *places, const REAL *values, const REAL *x,
                 REAL *overlaps) {
    FLUSH_SUBNORMALS;
    EACH(item, n_items) {
        UNPACK(item);
        if (first < 0) continue;
        for (int lane = 0; lane < W; lane += LANES)
            BUNDLES(add_overlaps(COUNT, bundle, x + first * W + lane, size, OF_SLOT))
    }
    RESTORE_SUBNORMALS;
}

/* y += damping projector × overlaps[slot, projector], on this rank's blocks. */
API void expand(int64_t n_items, const int32_t *items, const int64_t *starts, const REAL *damping,
                int64_t n_projectors, const int64_t *bundle_ptr, const int64_t *bundles,
                const int32_t *ids, const int32_t *places, const REAL *values, REAL *overlaps,
                REAL *y) {
    FLUSH_SUBNORMALS;
    EACH(item, n_items) {
        const int64_t element = items[3 * item], slot = items[3 * item + 1];
        const int64_t first = items[3 * item + 2];
        if (first >= 0) EVERY_LANE
            BUNDLES(add_projectors(COUNT, bundle, ZERO + 1, OF_SLOT, damping + starts[element],
                y + first * W + lane))
    }
    RESTORE_SUBNORMALS;
}

/* y += gain damping (kinetic + potential + projectors - shift) x + offset x + drive source,
 * with factors[slot] = (gain, shift, offset, drive), W values each. */
API void accumulate(int64_t n_items, const int32_t *items, const int32_t *rows,
                    const int64_t *starts, const int32_t *nodes, const int32_t *general,
                    const REAL *box_metric, const REAL *general_metric, const REAL *scale,
                    const REAL *scale_out, const REAL *potential, const REAL *damping,
                    int64_t n_projectors, const int64_t *bundle_ptr, const int64_t *bundles,
                    const int32_t *ids, const int32_t *places, const REAL *values, REAL *overlaps,
                    const int32_t *wraps, const REAL *phases,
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
            const int64_t dof = starts[items[3 * next]],
                bytes = (N - 1) * (N - 1) * (N - 1) * sizeof(REAL);
            prefetch_span(rows + later * N3, N3 * sizeof *rows);
            prefetch_span(nodes + (int64_t)items[3 * next] * N3, N3 * sizeof *nodes);
            if (!LINES) prefetch_span(scale + dof, bytes), prefetch_span(scale_out + dof, bytes);
            prefetch_span(potential + dof, bytes), prefetch_span(damping + dof, bytes);
        }
        REAL f[4 * W] __attribute__((aligned(64)));
        memcpy(f, factors + slot * 4 * W, sizeof f);
        EACH(w, W) f[SHIFT * W + w] *= f[GAIN * W + w], f[DRIVE * W + w] *= source != 0;
        const Element c = {rows + item * N3, nodes + element * N3, rows + next * N3,
                           BLOCH ? wraps + element * N3 : 0, phases, scale, scale_out, potential,
                           damping, x, source ? source : x, 0, y, starts[element],
                           first < 0 ? 0 : size, first, next_first};
        sweep(&c, f, element, general, box_metric, general_metric);
        if (first >= 0 && n_projectors) EVERY_LANE
            BUNDLES(add_projectors(COUNT, bundle, ROW(f, GAIN), OF_SLOT,
                damping + starts[element], y + first * W + lane))
    }
    RESTORE_SUBNORMALS;
}
