// What all kernels share. This text goes before each of the other files.
//
// Every argument of a kernel is a pointer or an Index. No kernel uses atomics, so results repeat bit for bit.

typedef long long Index;

#define KERNEL extern "C" __global__ void
#define INLINE __device__ __forceinline__

constexpr int WARP = 32;
constexpr unsigned WHOLE_WARP = 0xffffffffu;
constexpr int ZERO_ROW = -1;  // in a list of rows to gather, a row of zeros

extern __shared__ double shared[];

INLINE Index thread_number() { return (Index)blockIdx.x * blockDim.x + threadIdx.x; }

// The sum over each group of `lanes` neighbouring threads, in all of them. It is a power of two, at most WARP.
INLINE double sum_over(int lanes, double value) {
    for (int distance = lanes / 2; distance; distance /= 2) value += __shfl_xor_sync(WHOLE_WARP, value, distance);
    return value;
}

// A symmetric block is L + Lᵀ, where L is a staircase: strips of rows that end with a square on the diagonal.
// See packed.py.
constexpr int STRIP = 8;

INLINE int strip_top(int row) { return row & -STRIP; }
INLINE int strip_width(int row, int size) { return min(strip_top(row) + STRIP, size); }
INLINE Index staircase_row(int row, int size) {
    const Index top = strip_top(row);
    return top * (top + STRIP) / 2 + (row - top) * strip_width(row, size);
}
