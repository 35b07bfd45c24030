// The Gaussian numbers that NumPy's default generator draws from the same state, so that a seed gives the same
// sketch on both backends. That is O'Neill's PCG XSL RR 128/64, and Marsaglia and Tsang's ziggurat (2000).

typedef unsigned long long Bits;

constexpr int LAYERS = 256;
constexpr double TWO_TO_52 = 4503599627370496.0;

struct Generator {
    Bits high, low, step_high, step_low;

    INLINE Bits bits() {
        const Bits factor_high = 0x2360ed051fc65da4ull, factor_low = 0x4385df649fccf645ull;
        high = __umul64hi(low, factor_low) + high * factor_low + low * factor_high + step_high;
        low = low * factor_low + step_low;
        high += low < step_low;  // the carry
        const Bits folded = high ^ low, turn = high >> 58;
        return folded >> turn | folded << (-turn & 63);
    }

    INLINE double uniform() { return (bits() >> 11) / (2 * TWO_TO_52); }

    // Beyond `edge`, by Marsaglia's method for the tail.
    INLINE double tail(double edge) {
        for (;;) {
            const double excess = -log1p(-uniform()) / edge;
            if (-2 * log1p(-uniform()) > excess * excess) return edge + excess;
        }
    }

    // Layer i is a rectangle of width widths[i], and the layer above it has the width inner[i]. Layer 0 is the base.
    INLINE double gaussian(const double* widths, const double* inner) {
        for (;;) {
            const Bits drawn = bits(), fraction = drawn >> 9 & ((1ull << 52) - 1);
            const int layer = drawn % LAYERS;
            const double width = widths[layer], edge = inner[layer], x = fraction / TWO_TO_52 * width;
            const double sign = drawn >> 8 & 1 ? -1.0 : 1.0;
            if (x < edge) return sign * x;
            if (layer == 0) return fraction >> 8 & 1 ? -tail(edge) : tail(edge);
            const double bottom = exp(-0.5 * width * width), top = exp(-0.5 * edge * edge);
            if (bottom + (top - bottom) * uniform() < exp(-0.5 * x * x)) return sign * x;
        }
    }
};

// Stream s fills the rows from first + s · length on, row after row. Those outside the target are dropped.
KERNEL gaussian_rows(const Generator* streams, Index count, Index first, Index length, const double* layers,
                     double* target, Index rows, Index columns, Index down) {
    for (int i = threadIdx.x; i < 2 * LAYERS; i += blockDim.x) shared[i] = layers[i];
    __syncthreads();
    if (thread_number() >= count) return;
    Generator generator = streams[thread_number()];
    const Index top = first + thread_number() * length;
    for (Index i = top; i < min(top + length, rows); i++)
        for (Index j = 0; j < columns; j++) {
            const double value = generator.gaussian(shared, shared + LAYERS);
            if (i >= 0) target[i * down + j] = value;
        }
}
