// y = B x or y += B x, for all blocks of a level in one launch. ENTRY is the type that the blocks are stored in.
//
// Each entry of y belongs to one group of threads, which visits all blocks that add to it.

enum Kind { PLAIN, TRANSPOSED, SYMMETRIC };
constexpr int FORWARDED = -2;  // in a list of rows to gather, one that the product itself delivers

// One block's share of a segment of y. Row i of the table is the first term of segment i, so that most
// threads wait for one load only. Its other terms are the rows table[i].more to table[i + 1].more - 1.
struct alignas(16) Term {
    Index offset;
    int target, outputs, source, inputs, kind, more;
};

// Adds to a tile of ROWS outputs and COLUMNS vectors. The group's threads take every `lanes`-th input each.
template <int ROWS, int COLUMNS, int UNROLL>
struct Tile {
    double sums[ROWS][COLUMNS];
    int top, height, lane, lanes;
    int columns[COLUMNS];
    Index k;

    // sums[i] += Σ_j entries(j)[i · down] x[j], for j from `first` to before `stop`.
    template <class Entries>
    INLINE void add(Entries entries, Index down, const double* x, int first, int stop) {
        for (int j = first + lane; j < stop; j += UNROLL * lanes) {
            // All loads come before their first use, so that they wait for memory together.
            ENTRY a[UNROLL][ROWS];
            double v[UNROLL][COLUMNS];
#pragma unroll
            for (int u = 0; u < UNROLL; u++) {
                const int at = j + u * lanes;
#pragma unroll
                for (int i = 0; i < ROWS; i++) a[u][i] = at < stop && i < height ? entries(at)[i * down] : ENTRY(0);
#pragma unroll
                for (int c = 0; c < COLUMNS; c++) v[u][c] = at < stop ? x[at * k + columns[c]] : 0.0;
            }
#pragma unroll
            for (int u = 0; u < UNROLL; u++)
#pragma unroll
                for (int i = 0; i < ROWS; i++)
#pragma unroll
                    for (int c = 0; c < COLUMNS; c++) sums[i][c] += a[u][i] * v[u][c];
        }
    }

    INLINE void add(const Term& term, const ENTRY* data, const double* x) {
        const ENTRY* block = data + term.offset;
        const int size = term.outputs, row = top;
        const bool flipped = term.kind == TRANSPOSED, packed = term.kind == SYMMETRIC;
        const int width = packed ? strip_width(row, size) : term.inputs;
        const ENTRY* line = block + (packed ? staircase_row(row, size) : flipped ? row : (Index)row * width);
        const Index across = flipped ? size : 1;
        x += term.source * k;
        add([=](int j) { return line + j * across; }, flipped ? 1 : width, x, 0, width);
        if (packed) add([=](int j) { return block + staircase_row(j, size) + row; }, 1, x, strip_top(row), size);
    }
};

// Each of the `segments` has `tiles` tiles, of which a short one leaves some idle. With `forward`, entry i of y
// also goes to ahead[forward[i]] unless that is negative.
template <int ROWS, int COLUMNS, int UNROLL>
INLINE void multiply(const ENTRY* __restrict__ data, const Term* __restrict__ table, Index segments, unsigned tiles,
                     int lanes, const double* __restrict__ x, double* y, Index k, bool overwrite,
                     const int* __restrict__ forward, double* ahead) {
    const unsigned across = (k + COLUMNS - 1) / COLUMNS;
    const unsigned group = thread_number() >> (__ffs(lanes) - 1);
    const unsigned segment = group / across / tiles, column = group % across;

    Tile<ROWS, COLUMNS, UNROLL> tile = {};
    tile.top = group / across % tiles * ROWS;
    tile.lane = threadIdx.x & (lanes - 1);
    tile.lanes = lanes;
    tile.k = k;
#pragma unroll
    for (int c = 0; c < COLUMNS; c++) tile.columns[c] = min(column + c * across, (unsigned)k - 1);

    Term term = {};
    int stop = 0, onward = -1;
    if (segment < segments) {
        term = table[segment];
        stop = table[segment + 1].more;
    }
    tile.height = min(term.outputs - tile.top, ROWS);
    y += (Index)(term.target + tile.top) * k;
    double before = 0.0;
    if (tile.height > 0) {
        if (ROWS == 1 && !overwrite) before = y[column];
        if (forward) onward = forward[term.target + tile.top];
        for (int next = term.more;; term = table[next++]) {
            tile.add(term, data, x);
            if (next >= stop) break;
        }
    }
#pragma unroll
    for (int i = 0; i < ROWS; i++)
#pragma unroll
        for (int c = 0; c < COLUMNS; c++) {
            double total = sum_over(lanes, tile.sums[i][c]);
            if (tile.lane || i >= tile.height || column + c * across >= k) continue;
            double& place = y[i * k + tile.columns[c]];
            place = total += ROWS == 1 || overwrite ? before : place;
            if (onward >= 0) ahead[onward] = total;
        }
}

// One vector. A gather of `count` rows may follow in the same launch: the first `blocks` thread blocks multiply
// and forward their results, and the others copy the rest, ahead[i] = behind[rest[i]].
KERNEL __launch_bounds__(128, 8)
    one_column(const ENTRY* data, const Term* table, Index segments, Index tiles, Index lanes, const double* x,
               double* y, Index overwrite, Index blocks, const int* forward, const int* rest, Index count,
               const double* behind, double* ahead) {
    if (blockIdx.x < blocks) {
        multiply<1, 1, 8>(data, table, segments, tiles, lanes, x, y, 1, overwrite, forward, ahead);
        return;
    }
    const Index i = thread_number() - blocks * blockDim.x;
    if (i < count && rest[i] != FORWARDED) ahead[i] = rest[i] == ZERO_ROW ? 0.0 : behind[rest[i]];
}

// k vectors: a batched matrix product over blocks of all sizes, with a tile of 8 × 2 results in each thread.
KERNEL __launch_bounds__(128, 4)
    many_columns(const ENTRY* data, const Term* table, Index segments, Index tiles, Index lanes, const double* x,
                 double* y, Index overwrite, Index k) {
    multiply<STRIP, 2, 2>(data, table, segments, tiles, lanes, x, y, k, overwrite, nullptr, nullptr);
}

// From STRIP values in each thread to the warp's sum of value number `lane % STRIP`. Each round halves the values
// that a thread holds, which takes 9 shuffles where separate sums would take 40.
INLINE double sum_by_rows(double (&values)[STRIP], int lane) {
#pragma unroll
    for (int half = STRIP / 2; half; half /= 2)
#pragma unroll
        for (int i = 0; i < half; i++) {
            const bool upper = lane & half;
            const double kept = upper ? values[i + half] : values[i], given = upper ? values[i] : values[i + half];
            values[i] = kept + __shfl_xor_sync(WHOLE_WARP, given, half);
        }
#pragma unroll
    for (int distance = STRIP; distance < WARP; distance *= 2)
        values[0] += __shfl_xor_sync(WHOLE_WARP, values[0], distance);
    return values[0];
}

// Symmetric blocks of at most WIDTH · WARP rows, on one vector. They are most of a matrix, so a warp reads each
// entry once for both of its places, and past the cache, which then keeps the upper levels of the tree.
template <int WIDTH>
INLINE void multiply_symmetric(const ENTRY* __restrict__ data, const Term* __restrict__ table, Index segments,
                               const double* __restrict__ x, double* y, bool overwrite) {
    const int lane = threadIdx.x % WARP;
    for (Index segment = thread_number() / WARP; segment < segments; segment += gridDim.x * blockDim.x / WARP) {
        const Term term = table[segment];
        const int size = term.outputs;
        const double* values = x + term.source;
        double own[WIDTH], sums[WIDTH];
#pragma unroll
        for (int c = 0; c < WIDTH; c++) {
            const int j = c * WARP + lane;
            own[c] = j < size ? values[j] : 0.0;
            sums[c] = j < size && !overwrite ? y[term.target + j] : 0.0;
        }
#pragma unroll
        for (int top = 0; top < WIDTH * WARP; top += STRIP) {
            if (top >= size) break;
            const int width = strip_width(top, size);
            const ENTRY* strip = data + term.offset + top * (top + STRIP) / 2 + lane;
            ENTRY a[STRIP][WIDTH];
#pragma unroll
            for (int i = 0; i < STRIP; i++)
#pragma unroll
                for (int c = 0; c <= top / WARP; c++)
                    a[i][c] = top + i < size && c * WARP + lane < width ? __ldcs(strip + i * width + c * WARP) : 0;
            double rows[STRIP];
#pragma unroll
            for (int i = 0; i < STRIP; i++) {
                const double weight = top + i < size ? values[top + i] : 0.0;
                rows[i] = 0.0;
#pragma unroll
                for (int c = 0; c <= top / WARP; c++) {
                    rows[i] += a[i][c] * own[c];
                    sums[c] += a[i][c] * weight;
                }
            }
            const double total = sum_by_rows(rows, lane);
            if (strip_top(lane) == top % WARP) sums[top / WARP] += total;
        }
#pragma unroll
        for (int c = 0; c < WIDTH; c++)
            if (c * WARP + lane < size) y[term.target + c * WARP + lane] = sums[c];
    }
}

KERNEL __launch_bounds__(128, 6)
    symmetric_64(const ENTRY* data, const Term* table, Index segments, const double* x, double* y, Index overwrite) {
    multiply_symmetric<2>(data, table, segments, x, y, overwrite);
}

KERNEL __launch_bounds__(128, 4)
    symmetric_128(const ENTRY* data, const Term* table, Index segments, const double* x, double* y, Index overwrite) {
    multiply_symmetric<4>(data, table, segments, x, y, overwrite);
}
