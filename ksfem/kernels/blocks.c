/* Products and copies of block storage. A block row has `sizes[row]` rows; its present blocks are
 * ptr[row]..ptr[row+1], each with a group and a first row `off`. Data is REAL, arithmetic ACC. */
#define SAME (sizeof(REAL) == sizeof(ACC))
#define REGISTERS (REGISTER_BYTES == 64 ? 16 : 8)
#define TILE (REGISTERS / CHUNKS < W ? (REGISTERS / CHUNKS ? REGISTERS / CHUNKS : 1) : W)
#define PANEL 96 /* rows of an element that stay in the L2 cache with a thousand functions */

static int64_t longest(int64_t n_rows, const int64_t *sizes, const int64_t *ptr) {
    int64_t most = 0;
    EACH(row, n_rows) {
        const int64_t length = (sizes[row] + 1) * (ptr[row + 1] - ptr[row] + 1);
        if (length > most) most = length;
    }
    return most + TILE;
}

/* `count` values as ACC: themselves, or a converted copy. */
INLINE const ACC *as_acc(const REAL *values, int64_t count, ACC *copy) {
    if (SAME) return (const ACC *)values;
    EACH(n, count) copy[n] = values[n];
    return copy;
}

/* out[W, W] += a' b. One element is summed in ACC, and elements are summed in double. */
static void block_gram(int64_t size, const ACC *a, const ACC *b, double *out) {
    for (int i = 0; i < W; i += TILE) {
        vec sum[TILE][CHUNKS];
        ALL(t, TILE) ALL(c, CHUNKS) sum[t][c] = ZERO;
        EACH(n, size) ALL(t, TILE) ALL(c, CHUNKS)
            sum[t][c] += a[n * W + i + t] * AT(b + n * W + c * LANES);
        ACC flat[TILE * W];
        ALL(t, TILE) ALL(c, CHUNKS) AT(flat + t * W + c * LANES) = sum[t][c];
        EACH(n, TILE * W) out[i * W + n] += flat[n];
    }
}

/* out[g, h] += a[:, g]' diag(weights) b[:, h] for the blocks that `out` has. */
API void gram(int64_t n_rows, const int64_t *sizes, const int64_t *a_ptr, const int32_t *a_group,
              const int64_t *a_off, const REAL *a, const int64_t *b_ptr, const int32_t *b_group,
              const int64_t *b_off, const REAL *b, const double *weights, const int64_t *out_ptr,
              const int32_t *out_group, double *out) {
    FLUSH_SUBNORMALS;
    ACC *left = scratch(longest(n_rows, sizes, a_ptr) * W * sizeof(ACC));
    ACC *right = scratch(longest(n_rows, sizes, b_ptr) * W * sizeof(ACC));
    for (int64_t row = 0, start = 0; row < n_rows; start += sizes[row++]) {
        const int64_t size = sizes[row], first = b_ptr[row], count = b_ptr[row + 1] - first;
        if (!count) continue;
        const ACC *columns = as_acc(b + b_off[first] * W, count * size * W, right);
        for (int64_t i = a_ptr[row]; i < a_ptr[row + 1]; i++) {
            int64_t at = out_ptr[a_group[i]];
            const int64_t end = out_ptr[a_group[i] + 1];
            if (at == end) continue;
            const REAL *values = a + a_off[i] * W;
            if (weights)
                EACH(n, size) EACH(k, W)
                    left[n * W + k] = (ACC)weights[start + n] * values[n * W + k];
            const ACC *block = weights ? left : as_acc(values, size * W, left);
            EACH(j, count) {
                while (at < end && out_group[at] < b_group[first + j]) at++;
                if (at < end && out_group[at] == b_group[first + j])
                    block_gram(size, block, columns + j * size * W, out + at * W * W);
            }
        }
    }
    free(left), free(right);
    RESTORE_SUBNORMALS;
}

/* out[rows, W] = sum over terms of a[term] c[term], for `rows` rows from row n. */
INLINE void tile_product(int rows, int64_t n, int64_t terms, const ACC **a, const ACC **c,
                         ACC *out) {
    vec sum[TILE][CHUNKS];
    ALL(t, rows) ALL(h, CHUNKS) sum[t][h] = ZERO;
    EACH(term, terms) {
        const ACC *left = a[term] + n * W, *right = c[term];
        _Pragma("GCC unroll 2") for (int k = 0; k < W; k++) ALL(t, rows) ALL(h, CHUNKS)
            sum[t][h] += left[t * W + k] * AT(right + k * W + h * LANES);
    }
    ALL(t, rows) ALL(h, CHUNKS) AT(out + (n + t) * W + h * LANES) = sum[t][h];
}

/* With `diagonal` null: out = a c, or += with `add`, on the blocks that `out` has; it may be `a`.
 * Otherwise: diagonal[n] += sum over columns of (a c)[n] out[n]. c is stored by block columns. */
API void multiply(int64_t n_rows, const int64_t *sizes, const int64_t *a_ptr,
                  const int32_t *a_group, const int64_t *a_off, const REAL *a,
                  const int64_t *c_ptr, const int32_t *c_row, const ACC *c, const int64_t *out_ptr,
                  const int32_t *out_group, const int64_t *out_off, REAL *out, int64_t add,
                  double *diagonal) {
    FLUSH_SUBNORMALS;
    const int64_t length = longest(n_rows, sizes, a_ptr);
    ACC *copy = scratch(length * W * sizeof(ACC));
    ACC *result = scratch(longest(n_rows, sizes, out_ptr) * W * sizeof(ACC));
    const ACC **lefts = scratch(length * sizeof(ACC *)), **rights = scratch(length * sizeof(ACC *));
    for (int64_t row = 0, start = 0; row < n_rows; start += sizes[row++]) {
        const int64_t size = sizes[row], first = a_ptr[row], count = a_ptr[row + 1] - first;
        const int64_t outputs = out_ptr[row + 1] - out_ptr[row];
        if (!outputs) continue;
        const ACC *blocks = as_acc(a + a_off[first] * W, count * size * W, copy);
        for (int64_t top = 0; top < size; top += PANEL) EACH(j, outputs) {
            const int32_t h = out_group[out_ptr[row] + j];
            const int64_t end = top + PANEL < size ? top + PANEL : size;
            int64_t terms = 0, at = c_ptr[h], n = top;
            EACH(i, count) {
                while (at < c_ptr[h + 1] && c_row[at] < a_group[first + i]) at++;
                if (at < c_ptr[h + 1] && c_row[at] == a_group[first + i])
                    lefts[terms] = blocks + i * size * W, rights[terms++] = c + at * W * W;
            }
            ACC *block = result + j * size * W;
            for (; n + TILE <= end; n += TILE) tile_product(TILE, n, terms, lefts, rights, block);
            if (TILE > 1)
                for (; n + TILE / 2 <= end; n += TILE / 2)
                    tile_product(TILE / 2, n, terms, lefts, rights, block);
            for (; n < end; n++) tile_product(1, n, terms, lefts, rights, block);
        }
        REAL *target = out + out_off[out_ptr[row]] * W;
        if (add) EACH(n, outputs * size * W) target[n] += result[n];
        else if (!diagonal) EACH(n, outputs * size * W) target[n] = result[n];
        else EACH(n, size) {
            ACC sum[W] = {0};
            EACH(j, outputs) EACH(k, W)
                sum[k] += result[(j * size + n) * W + k] * target[(j * size + n) * W + k];
            double total = 0;
            EACH(k, W) total += sum[k];
            diagonal[start + n] += total;
        }
    }
    free(copy), free(result), free(lefts), free(rights);
    RESTORE_SUBNORMALS;
}

/* out[block, k] = sum over its rows of weight a[row, k]^2; `dofs` is each block's first dof. */
API void squares(int64_t n_blocks, const int64_t *off, const REAL *a, const int64_t *dofs,
                 const double *weights, double *out) {
    EACH(block, n_blocks) {
        double sum[W] = {0};
        EACH(n, off[block + 1] - off[block]) {
            const REAL *row = a + (off[block] + n) * W;
            const double weight = weights ? weights[dofs[block] + n] : 1;
            _Pragma("GCC unroll 1") EACH(k, W) sum[k] += weight * row[k] * row[k];
        }
        EACH(k, W) out[block * W + k] = sum[k];
    }
}

/* Runs of rows from storage to a workspace of type ACC, times the weight of each dof if there
 * are weights. Runs go in ascending order, so this may compact an array in place. */
API void load(int64_t n_runs, const int64_t *sizes, const int64_t *from, const REAL *stored,
              const int64_t *to, ACC *work, const int64_t *dofs, const double *weights) {
    EACH(run, n_runs) {
        ACC *out = work + to[run] * W;
        const REAL *in = stored + from[run] * W;
        if (weights) EACH(n, sizes[run]) _Pragma("GCC unroll 1") EACH(k, W)
            out[n * W + k] = (ACC)weights[dofs[run] + n] * in[n * W + k];
        else if (SAME) memmove(out, in, sizes[run] * W * sizeof(REAL));
        else EACH(n, sizes[run] * W) out[n] = in[n];
    }
}

/* And back: stored = keep stored + factors[slot] work. */
API void store(int64_t n_runs, const int64_t *sizes, const int64_t *from, const ACC *work,
               const int64_t *to, REAL *stored, const int64_t *slots, const ACC *factors,
               int64_t keep) {
    EACH(run, n_runs) {
        REAL *restrict out = stored + to[run] * W;
        const ACC *restrict in = work + from[run] * W, *restrict factor = factors + slots[run] * W;
        EACH(n, sizes[run]) _Pragma("GCC unroll 1") EACH(k, W)
            out[n * W + k] = (keep ? out[n * W + k] : 0) + factor[k] * in[n * W + k];
    }
}

/* The first row of the block with this key, or -1. Keys ascend. */
static int64_t first_row(int64_t key, int64_t n_keys, const int64_t *keys, const int64_t *firsts) {
    int64_t low = 0, high = n_keys;
    while (low < high) {
        const int64_t middle = (low + high) / 2;
        if (keys[middle] < key) low = middle + 1;
        else high = middle;
    }
    return low < n_keys && keys[low] == key ? firsts[low] : -1;
}

#define REMEMBERED 64 /* blocks: an element touches few, and each is searched for once */

/* The patch row of every node of every item; row 0 stands for all that are absent. */
API void number(int64_t n_items, const int32_t *items, int64_t n_nodes, const int32_t *nodes,
                const int32_t *block_of, const int64_t *starts, int64_t n_blocks, int64_t n_keys,
                const int64_t *keys, const int64_t *firsts, int32_t *rows) {
    int64_t known[REMEMBERED], found[REMEMBERED];
    EACH(place, REMEMBERED) known[place] = -1;
    EACH(item, n_items) {
        const int32_t *dofs = nodes + items[3 * item] * n_nodes;
        EACH(n, n_nodes) {
            const int32_t block = block_of[dofs[n]];
            const int64_t key = items[3 * item + 1] * n_blocks + block;
            const uint32_t place = (uint32_t)block * 2654435761u >> 26; /* Knuth's hash */
            if (known[place] != key)
                known[place] = key, found[place] = first_row(key, n_keys, keys, firsts);
            rows[item * n_nodes + n] =
                found[place] < 0 ? 0 : found[place] + dofs[n] - starts[block];
        }
    }
}

API void add_rows(int64_t n_rows, const int64_t *rows, const REAL *values, REAL *out) {
    EACH(n, n_rows) EACH(k, W) out[rows[n] * W + k] += values[n * W + k];
}

/* matrix -= v v' on the blocks that it has; v is zero outside `groups`. */
API void downdate(int64_t n_groups, const int32_t *groups, const double *v, const int64_t *ptr,
                  const int32_t *group, double *restrict matrix) {
    EACH(g, n_groups) for (int64_t at = ptr[groups[g]]; at < ptr[groups[g] + 1]; at++)
        EACH(i, W) _Pragma("GCC unroll 1") EACH(k, W)
            matrix[(at * W + i) * W + k] -= v[groups[g] * W + i] * v[group[at] * W + k];
}
