// Moving entries: rows of vectors, rectangles of blocks, and the packed form of symmetric blocks.
// Strides count entries.

KERNEL clear(double* target, Index count) {
    if (thread_number() < count) target[thread_number()] = 0.0;
}

// target[i] = source[rows[i]], for rows of k entries.
KERNEL take_rows(const double* __restrict__ source, Index source_down, Index source_across,
                 const int* __restrict__ rows, Index count, Index k, double* __restrict__ target, Index down,
                 Index across) {
    const Index i = k == 1 ? thread_number() : thread_number() / k, j = thread_number() - i * k;
    if (i >= count) return;
    const int row = rows[i];
    target[i * down + j * across] = row == ZERO_ROW ? 0.0 : source[row * source_down + j * source_across];
}

// target[rows[i]] = source[i], for contiguous rows of k entries.
KERNEL put_rows(const double* __restrict__ source, const int* __restrict__ rows, Index count, Index k,
                double* __restrict__ target) {
    const Index i = thread_number() / k, j = thread_number() - i * k;
    if (i < count && rows[i] != ZERO_ROW) target[rows[i] * k + j] = source[thread_number()];
}

struct Window {
    Index to, to_stride, at, stride, rows, cols;
};

// Windows with one target follow each other in the table. The thread blocks of the first add them all, in order.
// Each window has `parts` thread blocks.
KERNEL move_windows(double* target, const double* __restrict__ source, const Window* __restrict__ table, Index count,
                    Index parts, Index overwrite) {
    const Index first = blockIdx.x / parts, part = blockIdx.x % parts;
    const Window window = table[first];
    if (first && table[first - 1].to == window.to) return;
    Index stop = first + 1;
    while (stop < count && table[stop].to == window.to) stop++;
    const unsigned cols = window.cols, entries = window.rows * window.cols;
    for (unsigned entry = part * blockDim.x + threadIdx.x; entry < entries; entry += parts * blockDim.x) {
        const Index i = entry / cols, j = entry % cols;
        double& place = target[window.to + i * window.to_stride + j];
        double sum = source[window.at + i * window.stride + j];
        if (!overwrite) sum += place;
        for (Index other = first + 1; other < stop; other++)
            sum += source[table[other].at + i * table[other].stride + j];
        place = sum;
    }
}

struct Scatter {
    Index to, stride, at, size, first;
};

// target[places[i], places[j]] += source[i, j], for each square of the table. Each has `parts` thread blocks.
KERNEL add_scattered(double* target, const double* __restrict__ source, const Scatter* __restrict__ table,
                     const int* __restrict__ places, Index parts) {
    const Scatter square = table[blockIdx.x / parts];
    const unsigned size = square.size;
    for (unsigned entry = blockIdx.x % parts * blockDim.x + threadIdx.x; entry < size * size;
         entry += parts * blockDim.x) {
        const int row = places[square.first + entry / size], column = places[square.first + entry % size];
        if (row != ZERO_ROW && column != ZERO_ROW)
            target[square.to + row * square.stride + column] += source[square.at + entry];
    }
}

struct Square {
    Index size, whole, packed;  // its rows, and its offsets in the two forms
};

// From the lower halves of square blocks to their staircases, or `back`. Each block has `parts` thread blocks.
KERNEL pack(double* squares, double* stairs, const Square* __restrict__ table, Index parts, Index back) {
    const Square square = table[blockIdx.x / parts];
    const unsigned size = square.size;
    double *whole = squares + square.whole, *packed = stairs + square.packed;
    for (unsigned entry = blockIdx.x % parts * blockDim.x + threadIdx.x; entry < size * size;
         entry += parts * blockDim.x) {
        const int i = entry / size, j = entry % size;
        const bool below = strip_top(j) <= strip_top(i), above = strip_top(j) >= strip_top(i);
        if (back)
            whole[entry] = (below ? packed[staircase_row(i, size) + j] : 0.0) +
                           (above ? packed[staircase_row(j, size) + i] : 0.0);
        else if (below)
            packed[staircase_row(i, size) + j] = above ? whole[entry] / 2 : whole[entry];
    }
}

// y = S x or y += S x, for a matrix in compressed sparse rows. The k columns of y are contiguous.
KERNEL sparse_product(const Index* __restrict__ starts, const int* __restrict__ columns,
                      const double* __restrict__ values, Index rows, const double* __restrict__ x, Index down,
                      Index across, Index k, double* y, Index overwrite) {
    const Index i = k == 1 ? thread_number() : thread_number() / k, j = thread_number() - i * k;
    if (i >= rows) return;
    double sum = 0.0;
#pragma unroll 4
    for (Index entry = starts[i], stop = starts[i + 1]; entry < stop; entry++)
        sum += values[entry] * x[columns[entry] * down + j * across];
    y[thread_number()] = overwrite ? sum : y[thread_number()] + sum;
}
