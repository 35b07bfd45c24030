// Factorizations of a stack of small matrices, with one thread block for each. Section numbers are those of Golub
// and Van Loan, Matrix Computations, 4th edition.
//
// A matrix is worked on in shared memory if it is `staged`, and else in its place in the stack. Its rows are what
// LAPACK would call columns, so that they are contiguous. A matrix that fails gets NaN among its results.

constexpr double EPSILON = 2.220446049250313e-16;
constexpr double TINY = 1e-280;  // a sum of squares below this may have lost digits to underflow

INLINE double not_a_number() { return __longlong_as_double(0x7ff8000000000000ll); }

struct Matrix {
    double* entries;
    int stride;
    double scale;  // the entries are the true ones over this; it is NaN if one of them is not finite

    INLINE double* operator[](int row) const { return entries + (Index)row * stride; }
};

// The top left corner of `stored`, with its largest entry scaled to about 1, so that squares stay in range.
// Shared memory starts with WARP spare numbers, and has the matrix after `reserved` more.
INLINE Matrix scaled_corner(double* stored, int stride, int rows, int cols, bool staged, int reserved) {
    double largest = 0.0;
    for (int entry = threadIdx.x; entry < rows * cols; entry += blockDim.x) {
        const double value = fabs(stored[(Index)(entry / cols) * stride + entry % cols]);
        largest = fmax(largest, value == value ? value : 1e308 * 10);
    }
    for (int distance = WARP / 2; distance; distance /= 2)
        largest = fmax(largest, __shfl_xor_sync(WHOLE_WARP, largest, distance));
    if (threadIdx.x % WARP == 0) shared[threadIdx.x / WARP] = largest;
    __syncthreads();
    for (int warp = 0; warp < blockDim.x / WARP; warp++) largest = fmax(largest, shared[warp]);

    const double scale = largest > 1e308 ? not_a_number() : largest > 1e-300 ? ldexp(1.0, ilogb(largest)) : 1.0;
    // With an odd stride, the entries of a column lie in different banks.
    const Matrix matrix = {staged ? shared + WARP + reserved : stored, staged ? cols | 1 : stride, scale};
    for (int entry = threadIdx.x; entry < rows * cols; entry += blockDim.x)
        matrix[entry / cols][entry % cols] = stored[(Index)(entry / cols) * stride + entry % cols] * (1 / scale);
    __syncthreads();
    return matrix;
}

// I − tau v vᵀ maps (head, tail) to (beta, 0), where v = (1, factor · tail). The signs are LAPACK's (5.1.3).
struct Reflection {
    double beta, tau, factor;

    INLINE Reflection(double head, double tail_square) {
        const bool idle = tail_square < TINY;
        beta = idle ? head : -copysign(sqrt(head * head + tail_square), head);
        tau = idle ? 0.0 : (beta - head) / beta;
        factor = idle ? 0.0 : 1 / (head - beta);
    }
};

// The place of values[i] in descending order. Ties keep their order.
INLINE int descending_place(const double* values, int count, int i) {
    int place = 0;
    for (int j = 0; j < count; j++) place += values[j] > values[i] || (values[j] == values[i] && j < i);
    return place;
}

// Cholesky's L by outer products (4.2.8), and L⁻¹ by the same row operations. Always staged.
KERNEL cholesky(const double* stack, Index size, double* roots, double* inverses) {
    const int n = size, lane = threadIdx.x % WARP;
    const Index offset = blockIdx.x * size * size;
    // After step j, the lower half has L⁻¹ up to column j and the Schur complement after it. The upper half has Lᵀ.
    double *pivot_row = shared, *diagonal = shared + n;
    const Matrix a = {shared + 2 * n, n | 1, 1.0};
    for (int entry = threadIdx.x; entry < n * n; entry += blockDim.x) a[entry / n][entry % n] = stack[offset + entry];
    __syncthreads();
    for (int j = 0; j < n; j++) {
        for (int c = threadIdx.x; c < n; c += blockDim.x) {
            const double inverse = a[j][j] > 0 ? rsqrt(a[j][j]) : not_a_number();
            pivot_row[c] = inverse * (c < j ? a[j][c] : c == j ? 1.0 : a[c][j]);
            if (c == j) diagonal[j] = inverse * a[j][j];
        }
        __syncthreads();
        for (int c = threadIdx.x; c < n; c += blockDim.x) a[j][c] = pivot_row[c];
        for (int i = j + 1 + threadIdx.x / WARP; i < n; i += blockDim.x / WARP)
            for (int c = lane; c <= i; c += WARP) a[i][c] = (c == j ? 0.0 : a[i][c]) - pivot_row[i] * pivot_row[c];
        __syncthreads();
    }
    for (int entry = threadIdx.x; entry < n * n; entry += blockDim.x) {
        const int i = entry / n, c = entry % n;
        roots[offset + entry] = c < i ? a[c][i] : c == i ? diagonal[i] : 0.0;
        inverses[offset + entry] = c <= i ? a[i][c] : 0.0;
    }
}

// Householder QR (5.2.2) of the transposes, in place and in LAPACK's packed form. Unless `bases` is null, it gets
// the first min(rows, cols) columns of each Q, as rows. A group of `lanes` threads shares a row.
KERNEL householder(double* stack, Index row_count, Index col_count, Index staged, Index lane_count, double* all_taus,
                   double* bases) {
    const int rows = row_count, cols = col_count, steps = min(rows, cols);
    const int lanes = lane_count, lane = threadIdx.x % lanes, groups = blockDim.x / lanes;
    // All groups of a warp go round the loops together, as they shuffle together.
    const int leader = threadIdx.x / WARP * WARP / lanes, follower = threadIdx.x % WARP / lanes;
    double *stored = stack + blockIdx.x * row_count * cols, *taus = all_taus + (Index)blockIdx.x * steps;
    const Matrix a = scaled_corner(stored, cols, rows, cols, staged, 0);

    for (int j = 0; j < steps; j++) {
        double *pivot = a[j], square = 0.0;
        for (int c = j + 1 + lane; c < cols; c += lanes) square += pivot[c] * pivot[c];
        const Reflection h(pivot[j], sum_over(lanes, square));
        for (int i = j + 1 + leader; i < rows; i += groups) {
            const int length = i + follower < rows ? cols : 0;
            double *row = a[i + follower], dot = 0.0;
            for (int c = j + lane; c < length; c += lanes) dot += (c == j ? 1.0 : h.factor * pivot[c]) * row[c];
            dot = h.tau * sum_over(lanes, dot);
            for (int c = j + lane; c < length; c += lanes) row[c] -= dot * (c == j ? 1.0 : h.factor * pivot[c]);
        }
        __syncthreads();
        // No later step reads this row.
        for (int c = j + threadIdx.x; c < cols; c += blockDim.x) pivot[c] = c == j ? h.beta : h.factor * pivot[c];
        if (threadIdx.x == 0) taus[j] = h.tau;
    }
    __syncthreads();

    // Column i of Q is H₀ ⋯ Hᵢ eᵢ. A thread keeps to the same entries of it, so no barrier is needed.
    for (int i = leader; bases && i < steps; i += groups) {
        const int length = i + follower < steps ? cols : 0;
        double* q = bases + ((Index)blockIdx.x * steps + i + follower) * cols;
        for (int c = lane; c < length; c += lanes) q[c] = c == i + follower;
        for (int j = min(i + WARP / lanes, steps) - 1; j >= 0; j--) {
            const int first = j + ((lane - j) & (lanes - 1));
            double dot = 0.0;
            for (int c = first; c < length; c += lanes) dot += (c == j ? 1.0 : a[j][c]) * q[c];
            dot = taus[j] * sum_over(lanes, dot);
            for (int c = first; c < length; c += lanes) q[c] -= dot * (c == j ? 1.0 : a[j][c]);
        }
    }
    __syncthreads();
    for (int entry = threadIdx.x; entry < rows * cols; entry += blockDim.x) {
        const int i = entry / cols, c = entry % cols;
        stored[entry] = c <= i ? a.scale * a[i][c] : a[i][c];
    }
}

constexpr int AT_ONCE = 8;  // rows that a thread loads before it uses the first, in case they are not staged

// Σ_r weights[r] a[r][column], over the rows from `first` to before `stop`.
INLINE double column_dot(const Matrix& a, int column, const double* weights, int first, int stop) {
    double sum = 0.0;
#pragma unroll 8
    for (int r = first; r < stop; r++) sum += weights[r] * a[r][column];
    return sum;
}

// a[r][column] = change(r, a[r][column]), for those rows in turn.
template <class Change>
INLINE void change_column(const Matrix& a, int column, int first, int stop, Change change) {
    for (; first < stop; first += AT_ONCE) {
        double old[AT_ONCE];
#pragma unroll
        for (int u = 0; u < AT_ONCE; u++) old[u] = first + u < stop ? a[first + u][column] : 0.0;
#pragma unroll
        for (int u = 0; u < AT_ONCE; u++)
            if (first + u < stop) change(first + u, old[u]);
    }
}

// Householder tridiagonalization, A = Q T Qᵀ (8.3.1). T has the diagonal d, and e beside it. A becomes Qᵀ.
INLINE void tridiagonalize(const Matrix& a, int n, double* d, double* e, double* taus, double* v, double* p) {
    for (int k = 0; k + 1 < n; k++) {
        const int first = k + 1;
        double square = 0.0;
        for (int c = first + 1 + threadIdx.x % WARP; c < n; c += WARP) square += a[k][c] * a[k][c];
        const Reflection h(a[k][first], sum_over(WARP, square));
        for (int c = first + threadIdx.x; c < n; c += blockDim.x) v[c] = c == first ? 1.0 : h.factor * a[k][c];
        if (threadIdx.x == 0) d[k] = a[k][k], e[k] = h.beta, taus[k] = h.tau;
        __syncthreads();
        for (int c = first + threadIdx.x; c < n; c += blockDim.x) {
            a[k][c] = v[c];
            p[c] = h.tau * column_dot(a, c, v, first, n);
        }
        __syncthreads();
        double along = 0.0;
        for (int c = first + threadIdx.x % WARP; c < n; c += WARP) along += p[c] * v[c];
        along = h.tau * sum_over(WARP, along);
        for (int c = first + threadIdx.x; c < n; c += blockDim.x) {
            const double own = v[c], other = p[c] - along * own;
            change_column(a, c, first, n, [&](int r, double old) { a[r][c] = old - v[r] * other - p[r] * own; });
        }
        __syncthreads();
    }
    if (threadIdx.x == 0) d[n - 1] = a[n - 1][n - 1];
    __syncthreads();

    // Backward accumulation (5.1.6). Row k − 1 holds the reflection that acts on the rows from k on.
    for (int k = n - 1; k >= 0; k--) {
        for (int c = k + threadIdx.x; c < n; c += blockDim.x) {
            a[k][c] = a[c][k] = c == k;
            if (k) v[c] = a[k - 1][c];
        }
        __syncthreads();
        for (int c = k + threadIdx.x; k && c < n; c += blockDim.x) {
            const double dot = taus[k - 1] * column_dot(a, c, v, k, n);
            change_column(a, c, k, n, [&](int r, double old) { a[r][c] = old - dot * v[r]; });
        }
        __syncthreads();
    }
    for (int entry = threadIdx.x; entry < n * n; entry += blockDim.x) {
        const int i = entry / n, c = entry % n;
        if (c < i) {
            const double lower = a[i][c];
            a[i][c] = a[c][i];
            a[c][i] = lower;
        }
    }
}

// An implicit QR step with Wilkinson's shift (8.3.2), on the rows of T from `low` to `high`. It keeps its rotations.
INLINE void qr_step(double* d, double* e, int low, int high, double* cosines, double* sines) {
    const double gap = (d[high - 1] - d[high]) / 2, square = e[high - 1] * e[high - 1];
    const double shift = d[high] - square / (gap + copysign(sqrt(gap * gap + square), gap));
    double diagonal = d[low], beside = e[low], x = diagonal - shift, bulge = beside;
    for (int k = low; k < high; k++) {
        const double below = d[k + 1], further = k + 1 < high ? e[k + 1] : 0.0, length = x * x + bulge * bulge;
        const double inverse = rsqrt(length), c = length < TINY ? 1.0 : x * inverse;
        const double s = length < TINY ? 0.0 : bulge * inverse, t = s * (below - diagonal) + 2 * c * beside;
        if (k > low) e[k - 1] = c * x + s * bulge;
        cosines[k] = c, sines[k] = s, d[k] = diagonal + s * t;
        diagonal = below - s * t, x = c * t - beside;
        bulge = s * further, beside = c * further;
    }
    d[high] = diagonal, e[high - 1] = x;
}

constexpr int MOST_QR_STEPS = 30;  // for each eigenvalue, as in LAPACK

// The symmetric QR algorithm (8.3.3), on the corner of each matrix that `sizes` gives. It destroys the stack.
// The values descend, and the vectors are rows. Both must be zero before, and stay so outside the corner.
KERNEL eigenpairs(double* stack, Index size, const Index* sizes, Index staged, double* all_values, double* vectors) {
    const int n = sizes[blockIdx.x];
    if (n == 0) return;
    double *d = shared + WARP, *e = d + size, *taus = e + size, *cosines = taus + size, *sines = cosines + size;
    double *range = shared, *values = all_values + blockIdx.x * size;
    const Matrix a = scaled_corner(stack + blockIdx.x * size * size, size, n, n, staged, 5 * size);
    tridiagonalize(a, n, d, e, taus, cosines, sines);

    // One thread finds the rotations of a step, and all apply them to the vectors.
    int high = n - 1;
    for (int step = 0; high > 0 && step < MOST_QR_STEPS * n; step++) {
        __syncthreads();
        if (threadIdx.x == 0) {
            while (high > 0 && !(fabs(e[high - 1]) > EPSILON / 2)) high--;
            int low = high;
            while (low > 0 && fabs(e[low - 1]) > EPSILON / 2) low--;
            if (high > 0) qr_step(d, e, low, high, cosines, sines);
            range[0] = low, range[1] = high;
        }
        __syncthreads();
        const int low = range[0];
        high = range[1];
        for (int c = threadIdx.x; c < n; c += blockDim.x) {
            double carried = a[low][c];
            change_column(a, c, low + 1, high + 1, [&](int r, double old) {
                a[r - 1][c] = cosines[r - 1] * carried + sines[r - 1] * old;
                carried = cosines[r - 1] * old - sines[r - 1] * carried;
            });
            a[high][c] = carried;
        }
    }
    __syncthreads();

    const bool failed = high > 0 || a.scale != a.scale;
    for (int i = threadIdx.x; i < n; i += blockDim.x) {
        const int place = failed ? i : descending_place(d, n, i);
        values[place] = failed ? not_a_number() : a.scale * d[i];
        taus[i] = place;
    }
    __syncthreads();
    for (int entry = threadIdx.x; entry < n * n; entry += blockDim.x)
        vectors[(blockIdx.x * size + (int)taus[entry / n]) * size + entry % n] = a[entry / n][entry % n];
}

constexpr int MOST_SWEEPS = 60;       // about 8 are usual
constexpr int PAIR_LANES = 8;         // threads that share a pair of rows
constexpr double NEGLIGIBLE = 1e-36;  // the squared length of a row that is far below the rounding of the others

// Hestenes's one-sided Jacobi method (8.6.4): rotate pairs of rows until all are orthogonal. Row i is then singular
// value i times its right vector, and they go to `sorted` in descending order. It destroys the stack.
KERNEL orthogonal_rows(double* stack, Index row_count, Index col_count, Index staged, double* all_values,
                       double* sorted) {
    const int rows = row_count, cols = col_count, seats = rows + rows % 2;
    const int lane = threadIdx.x % PAIR_LANES, group = threadIdx.x / PAIR_LANES, groups = blockDim.x / PAIR_LANES;
    double *squares = shared + WARP, *places = squares + rows, *last_rotation = shared;
    const Matrix a = scaled_corner(stack + blockIdx.x * row_count * cols, cols, rows, cols, staged, 2 * rows);
    const double tolerance = 4 * EPSILON * EPSILON * cols;  // for a squared cosine
    if (threadIdx.x == 0) *last_rotation = -1;

    bool settled = false;
    for (int sweep = 0; sweep < MOST_SWEEPS && !settled; sweep++) {
        __syncthreads();
        // In the rounds of a round-robin tournament, all pairs are disjoint.
        for (int round = 0; round < seats - 1; round++) {
            for (int first = 0; first < seats / 2; first += groups) {
                const int pair = first + group, i = (round + pair) % (seats - 1);
                const int j = pair ? (round + seats - 1 - pair) % (seats - 1) : seats - 1;
                const int length = pair < seats / 2 && j < rows ? cols : 0;
                double *x = a[i], *y = a[j], xx = 0.0, yy = 0.0, xy = 0.0;
                for (int c = lane; c < length; c += PAIR_LANES) xx += x[c] * x[c], yy += y[c] * y[c], xy += x[c] * y[c];
                xx = sum_over(PAIR_LANES, xx), yy = sum_over(PAIR_LANES, yy), xy = sum_over(PAIR_LANES, xy);
                if (!(xy * xy > tolerance * xx * yy && fmin(xx, yy) > NEGLIGIBLE)) continue;
                const double gap = (yy - xx) / 2, tangent = xy / (gap + copysign(sqrt(gap * gap + xy * xy), gap));
                const double cosine = rsqrt(1 + tangent * tangent), sine = cosine * tangent;
                for (int c = lane; c < length; c += PAIR_LANES) {
                    const double old = x[c];
                    x[c] = cosine * old - sine * y[c];
                    y[c] = sine * old + cosine * y[c];
                }
                if (lane == 0) *last_rotation = sweep;  // all that write here write the same
            }
            __syncthreads();
        }
        settled = *last_rotation < sweep;
    }

    for (int i = threadIdx.x; i < rows; i += blockDim.x) {
        double sum = 0.0;
        for (int c = 0; c < cols; c++) sum += a[i][c] * a[i][c];
        squares[i] = sum;
    }
    __syncthreads();
    const bool failed = !settled || a.scale != a.scale;
    for (int i = threadIdx.x; i < rows; i += blockDim.x) {
        const int place = failed ? i : descending_place(squares, rows, i);
        all_values[blockIdx.x * row_count + place] = failed ? not_a_number() : a.scale * sqrt(squares[i]);
        places[i] = place;
    }
    __syncthreads();
    for (int entry = threadIdx.x; entry < rows * cols; entry += blockDim.x)
        sorted[(blockIdx.x * row_count + (int)places[entry / cols]) * cols + entry % cols] =
            a[entry / cols][entry % cols];
}
