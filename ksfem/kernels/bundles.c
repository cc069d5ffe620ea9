/* Sort the projectors' pieces into the bundles that operator.c applies. */
#define TILE 9

static int same_zeros(int64_t size, const double *a, const double *b) {
    EACH(n, size) if ((a[n] == 0) != (b[n] == 0)) return 0;
    return 1;
}

/* For each element e, `pieces` has `sizes[e]` values for each of piece_ptr[e]..piece_ptr[e+1].
 * A bundle's pieces have one centre, and it keeps the rows where any of them exceeds its limit. */
API void bundle(int64_t n_elements, const int64_t *sizes, const int64_t *piece_ptr,
                const int32_t *piece_ids, const int64_t *centres, const double *limits,
                const double *pieces, int64_t *bundle_ptr, int64_t *bundles, int32_t *ids,
                int32_t *places, REAL *values) {
    char *taken = calloc(piece_ptr[n_elements] + 1, 1);
    int64_t *entry = bundles;
    EACH(element, n_elements) {
        const int64_t size = sizes[element], first = piece_ptr[element],
            end = piece_ptr[element + 1];
        bundle_ptr[element] = (entry - bundles) / 5;
        for (int64_t lead = first; lead < end; lead++) {
            if (taken[lead]) continue;
            const double *members[TILE], *leader = pieces + (lead - first) * size;
            double limit[TILE];
            int64_t count = 0, rows = 0;
            for (int64_t other = lead; other < end && count < TILE; other++) {
                members[count] = pieces + (other - first) * size;
                if (taken[other] || centres[other] != centres[lead]) continue;
                if (!same_zeros(size, leader, members[count])) continue;
                taken[other] = 1, limit[count] = limits[other];
                ids[entry[2] + count++] = piece_ids[other];
            }
            EACH(n, size) {
                int is_kept = 0;
                EACH(t, count) is_kept |= fabs(members[t][n]) > limit[t];
                if (!is_kept) continue;
                EACH(t, count) values[entry[4] + rows * count + t] = members[t][n];
                places[entry[3] + rows++] = n;
            }
            if (!rows) continue;
            entry[0] = count, entry[1] = rows;
            entry[7] = entry[2] + count, entry[8] = entry[3] + rows,
                entry[9] = entry[4] + rows * count;
            entry += 5;
        }
        pieces += (end - first) * size;
    }
    bundle_ptr[n_elements] = (entry - bundles) / 5;
    free(taken);
}
