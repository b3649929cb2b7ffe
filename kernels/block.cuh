// Cooperation within a block. Blocks are one-dimensional, and a whole number of warps up to MAX_THREADS.
#define MAX_THREADS 256
#define WHOLE_WARP 0xffffffffu
// The 1 stops the compiler from spilling registers to fit more blocks on a multiprocessor.
#define KERNEL extern "C" __global__ void __launch_bounds__(MAX_THREADS, 1)

typedef long long i64;
typedef unsigned long long u64;

__device__ inline i64 thread_in_grid() { return (i64)blockIdx.x * blockDim.x + threadIdx.x; }

// Any plain struct, a word at a time.
template <class T> __device__ inline T shuffle_up(T value, int lanes) {
    int words[sizeof(T) / sizeof(int)];
    memcpy(words, &value, sizeof(T));
#pragma unroll
    for (int i = 0; i < (int)(sizeof(T) / sizeof(int)); ++i) words[i] = __shfl_up_sync(WHOLE_WARP, words[i], lanes);
    memcpy(&value, words, sizeof(T));
    return value;
}

// Returns `carry` joined with the values of all lower threads, and joins every thread's value into `carry`.
// All threads of the block must call it, with the same `carry`.
template <class T, class Join> __device__ inline T block_scan(T value, T& carry, Join join) {
    __shared__ T warp_totals[MAX_THREADS / 32];
    const int lane = threadIdx.x % 32, warp = threadIdx.x / 32;
#pragma unroll
    for (int lanes = 1; lanes < 32; lanes *= 2) {
        const T lower = shuffle_up(value, lanes);
        if (lane >= lanes) value = join(lower, value);
    }
    const T lower_lanes = shuffle_up(value, 1);
    if (lane == 31) warp_totals[warp] = value;
    __syncthreads();  // totals are written
    T before = carry;
    for (int other = 0; other < (int)blockDim.x / 32; ++other) {
        if (other == warp) before = carry;
        carry = join(carry, warp_totals[other]);
    }
    __syncthreads();  // totals are read, so the next call may write them
    return lane ? join(before, lower_lanes) : before;
}

struct Add {
    template <class T> __device__ T operator()(T a, T b) const { return a + b; }
};

struct Larger {
    template <class T> __device__ T operator()(T a, T b) const { return a > b ? a : b; }
};
