// Enough of CUDA to run our kernels on the host, from their own source. See host_cuda.py.
//
// Each thread of a thread block is a coroutine, which runs until it meets a barrier or a shuffle. The order of the
// threads, and of the blocks, turns round with each launch, so that a missing barrier gives wrong numbers.

#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <cstring>
#include <ucontext.h>

#define __global__
#define __device__
#define __shared__
#define __forceinline__ inline
#define __launch_bounds__(...)

using std::min;

constexpr int MOST_THREADS = 1024, STACK_BYTES = 1 << 16, SHARED_NUMBERS = 1 << 15, GUARD = 64;

static struct { unsigned x; } threadIdx, blockIdx, blockDim, gridDim;
double shared[SHARED_NUMBERS + GUARD];

enum Stop { BARRIER, SHUFFLE, FINISHED };
static struct Thread {
    void* place[5];
    Stop stop;
    bool started, turn;
    double offered[2];  // by turns, since a thread may reach the next shuffle before another has read this one
} threads[MOST_THREADS];
static void* scheduler[5];

// Every argument is a pointer or a 64-bit integer, and those beyond the kernel's own do no harm.
typedef long long Word;
typedef void (*Kernel)(Word, Word, Word, Word, Word, Word, Word, Word, Word, Word, Word, Word, Word, Word);
static Kernel kernel;
static const Word* words;

static unsigned last_of_warp;
static int direction;

static void thread_body();

// The compiler's own jumps save only three words, which makes them several times quicker than the C library's.
__attribute__((noinline)) static void jump(void** place) { __builtin_longjmp(place, 1); }

__attribute__((noinline)) static void start(Thread& thread) {
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = malloc(STACK_BYTES);
    context.uc_stack.ss_size = STACK_BYTES;
    makecontext(&context, thread_body, 0);
    thread.started = true;
    setcontext(&context);
}

inline void resume(unsigned number) {
    threadIdx.x = number;
    threads[number].started ? jump(threads[number].place) : start(threads[number]);
}

// Hands over to the next thread of the warp, and from the last one to the scheduler.
__attribute__((noinline)) static void stop_at(Stop stop) {
    threads[threadIdx.x].stop = stop;
    if (__builtin_setjmp(threads[threadIdx.x].place)) return;
    threadIdx.x == last_of_warp ? jump(scheduler) : resume(threadIdx.x + direction);
}

static void thread_body() {
    for (;; stop_at(FINISHED)) {
        const Word* w = words;
        kernel(w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7], w[8], w[9], w[10], w[11], w[12], w[13]);
    }
}

__attribute__((noinline)) static void run_threads(unsigned first, unsigned last) {
    last_of_warp = last, direction = first < last ? 1 : -1;
    if (!__builtin_setjmp(scheduler)) resume(first);
}

inline void __syncthreads() { stop_at(BARRIER); }

inline double __shfl_xor_sync(unsigned, double value, int distance) {
    const unsigned me = threadIdx.x;
    const bool turn = threads[me].turn ^= 1;
    threads[me].offered[turn] = value;
    stop_at(SHUFFLE);
    return threads[me ^ distance].offered[turn];
}

template <class T>
inline T __ldcs(const T* address) { return *address; }
inline int __ffs(int value) { return __builtin_ffs(value); }
inline double rsqrt(double value) { return 1 / sqrt(value); }
inline unsigned long long __umul64hi(unsigned long long a, unsigned long long b) {
    return (unsigned __int128)a * b >> 64;
}
inline double __longlong_as_double(long long bits) {
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

// Runs the threads from `first` to before `end` up to their next barrier. It returns how they stopped, or null.
static const Stop* run_warp(unsigned first, unsigned end, bool backward) {
    do {
        backward ? run_threads(end - 1, first) : run_threads(first, end - 1);
        for (unsigned i = first; i < end; i++)
            if (threads[i].stop != threads[first].stop) return nullptr;
    } while (threads[first].stop == SHUFFLE && end - first == 32);
    return threads[first].stop == SHUFFLE ? nullptr : &threads[first].stop;
}

// Returns null, or what went wrong.
extern "C" const char* run_grid(Kernel function, const Word* arguments, int blocks, int size, int numbers, int backward) {
    kernel = function, words = arguments, gridDim.x = blocks, blockDim.x = size;
    const int warps = (size + 31) / 32;
    for (int block = 0; block < blocks; block++) {
        blockIdx.x = backward ? blocks - 1 - block : block;
        std::fill(shared, shared + numbers + GUARD, NAN);
        for (int i = 0; i < size; i++) threads[i].turn = false;
        for (int finished = 0; finished < warps;) {
            for (int i = 0; i < warps; i++) {
                const int first = 32 * (backward ? warps - 1 - i : i);
                const Stop* stop = run_warp(first, min(first + 32, size), backward);
                if (!stop) return "the threads of a warp parted at a barrier or a shuffle";
                finished += *stop == FINISHED;
            }
            if (finished && finished < warps) return "some warps ended while others waited at a barrier";
        }
        if (!std::all_of(shared + numbers, shared + numbers + GUARD, [](double x) { return x != x; }))
            return "it wrote past its shared memory";
    }
    return nullptr;
}
