/* Make the projectors' bundles, and multiply them with orbitals in block storage. */
#include "bundles.h"

/* Close the bundle at `entry`, unless it has no rows. Returns the next free entry. */
static int64_t *closed(int64_t *entry, int64_t count, int64_t rows) {
    if (!rows) return entry;
    entry[0] = count, entry[1] = rows;
    entry[7] = entry[2] + count, entry[8] = entry[3] + rows, entry[9] = entry[4] + rows * count;
    return entry + 5;
}

static int same_zeros(int64_t size, int64_t stride, const double *a, const double *b) {
    EACH(n, size) if ((a[n * stride] == 0) != (b[n * stride] == 0)) return 0;
    return 1;
}

/* Element e has the pieces piece_ptr[e]..piece_ptr[e+1]. Each has `sizes[e]` values in `data`,
 * from its `first` on in steps of `stride`. A bundle's pieces have one centre. */
API void bundle(int64_t n_elements, const int64_t *sizes, const int64_t *piece_ptr,
                const int32_t *piece_ids, const int64_t *centres, const int64_t *firsts,
                int64_t stride, const double *data, int64_t *bundle_ptr, int64_t *bundles,
                int32_t *ids, int32_t *places, double *values) {
    char *taken = calloc(piece_ptr[n_elements] + 1, 1);
    int64_t *entry = bundles;
    EACH(element, n_elements) {
        const int64_t size = sizes[element], end = piece_ptr[element + 1];
        bundle_ptr[element] = (entry - bundles) / 5;
        for (int64_t lead = piece_ptr[element]; lead < end; lead++) {
            if (taken[lead]) continue;
            const double *members[TILE], *leader = data + firsts[lead];
            int64_t count = 0, rows = 0;
            for (int64_t other = lead; other < end && count < TILE; other++) {
                members[count] = data + firsts[other];
                if (taken[other] || centres[other] != centres[lead]) continue;
                if (!same_zeros(size, stride, leader, members[count])) continue;
                taken[other] = 1, ids[entry[2] + count++] = piece_ids[other];
            }
            EACH(n, size) if (leader[n * stride] != 0) {
                EACH(t, count) values[entry[4] + rows * count + t] = members[t][n * stride];
                places[entry[3] + rows++] = n;
            }
            entry = closed(entry, count, rows);
        }
    }
    bundle_ptr[n_elements] = (entry - bundles) / 5;
    free(taken);
}

/* New bundles, with only the rows where a projector exceeds its limit. */
API void trim(int64_t n_elements, const double *limits, const int64_t *old_ptr,
              const int64_t *old_bundles, const int32_t *old_ids, const int32_t *old_places,
              const double *old_values, int64_t *bundle_ptr, int64_t *bundles, int32_t *ids,
              int32_t *places, REAL *values) {
    int64_t *entry = bundles;
    EACH(element, n_elements) {
        bundle_ptr[element] = (entry - bundles) / 5;
        for (int64_t b = old_ptr[element]; b < old_ptr[element + 1]; b++) {
            const int64_t *old = old_bundles + 5 * b, count = old[0];
            int64_t rows = 0;
            EACH(t, count) ids[entry[2] + t] = old_ids[old[2] + t];
            EACH(n, old[1]) {
                const double *row = old_values + old[4] + n * count;
                int is_kept = 0;
                EACH(t, count) is_kept |= fabs(row[t]) > limits[ids[entry[2] + t]];
                if (!is_kept) continue;
                EACH(t, count) values[entry[4] + rows * count + t] = row[t];
                places[entry[3] + rows++] = old_places[old[3] + n];
            }
            entry = closed(entry, count, rows);
        }
    }
    bundle_ptr[n_elements] = (entry - bundles) / 5;
}

/* Where the W entries of a projector's row and a group of columns begin in a matrix, or -1. */
static int64_t place_of(int64_t projector, int32_t group, const int64_t *ptr,
                        const int32_t *columns) {
    const int64_t end = ptr[projector / W + 1];
    int64_t low = ptr[projector / W], high = end;
    while (low < high) {
        const int64_t middle = (low + high) / 2;
        if (columns[middle] < group) low = middle + 1;
        else high = middle;
    }
    return low < end && columns[low] == group ? (low * W + projector % W) * W : -1;
}

static const int32_t in_order[TILE] = {0, 1, 2, 3, 4, 5, 6, 7, 8};
#define OWN(bundle) ((Bundle){bundle.size, in_order, bundle.places, bundle.values})
#define PLACE(t) place_of(numbers[bundle.ids[t]], group[block], matrix_ptr, columns)
#define EVERY_LANE _Pragma("GCC unroll 1") for (int lane = 0; lane < W; lane += LANES)

/* matrix += projectors' x, on blocks that it must have. `numbers` are the rows of the `ids`. */
API void project(int64_t n_elements, const int64_t *numbers, const int64_t *bundle_ptr,
                 const int64_t *bundles, const int32_t *ids, const int32_t *places,
                 const REAL *values, const int64_t *ptr, const int32_t *group, const int64_t *off,
                 const REAL *x, const int64_t *matrix_ptr, const int32_t *columns,
                 double *matrix) {
    FLUSH_SUBNORMALS;
    EACH(element, n_elements) for (int64_t block = ptr[element]; block < ptr[element + 1]; block++)
        BUNDLES({
            REAL sums[COUNT * W] = {0};
            EVERY_LANE add_overlaps(COUNT, OWN(bundle), x + off[block] * W + lane,
                                    off[block + 1] - off[block], sums + lane);
            EACH(t, COUNT) {
                double *row = matrix + PLACE(t);
                EACH(k, W) row[k] += sums[t * W + k];
            }
        })
    RESTORE_SUBNORMALS;
}

/* x += projectors matrix, on the blocks that x has. `ones` is as long as a block. */
API void combine(int64_t n_elements, const int64_t *numbers, const int64_t *bundle_ptr,
                 const int64_t *bundles, const int32_t *ids, const int32_t *places,
                 const REAL *values, const int64_t *ptr, const int32_t *group, const int64_t *off,
                 REAL *x, const int64_t *matrix_ptr, const int32_t *columns, const double *matrix,
                 const REAL *ones) {
    FLUSH_SUBNORMALS;
    EACH(element, n_elements) for (int64_t block = ptr[element]; block < ptr[element + 1]; block++)
        BUNDLES({
            REAL sums[COUNT * W] = {0};
            int is_present = 0;
            EACH(t, COUNT) {
                const int64_t at = PLACE(t);
                if (at >= 0) EACH(k, W) sums[t * W + k] = matrix[at + k];
                is_present |= at >= 0;
            }
            if (is_present) EVERY_LANE add_projectors(COUNT, OWN(bundle), ZERO + 1, sums + lane,
                                                      ones, x + off[block] * W + lane);
        })
    RESTORE_SUBNORMALS;
}
