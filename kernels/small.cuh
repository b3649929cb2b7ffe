// One block works on one member's sample or small matrices, which lie in global memory.
// Every thread of the block must call these, with the same arguments.

// body(at) for each at < count. It sees all that came before, and all that comes after sees it.
template <class Body> __device__ inline void each(i64 count, Body body) {
    __syncthreads();  // earlier cells are read
    for (i64 at = threadIdx.x; at < count; at += blockDim.x) body(at);
    __syncthreads();  // these cells are written
}

// The sum of term(at) over at < count, in every thread.
template <class Term> __device__ inline double sum_over(i64 count, Term term) {
    double sum = 0.0;
    for (i64 at = threadIdx.x; at < count; at += blockDim.x) sum += term(at);
    return block_total(sum);
}

// keep(cell, the sum of term(cell, at) over at < count) for each cell. A warp takes a cell, so its reads coalesce.
template <class Term, class Keep> __device__ inline void each_sum(i64 n_cells, i64 count, Term term, Keep keep) {
    const int lane = threadIdx.x % 32;
    __syncthreads();  // earlier sums are read
    for (i64 cell = threadIdx.x / 32; cell < n_cells; cell += blockDim.x / 32) {
        double sum = 0.0;
        for (i64 at = lane; at < count; at += 32) sum += term(cell, at);
        for (int lanes = 1; lanes < 32; lanes *= 2) {
            const double lower = shuffle_up(sum, lanes);
            if (lane >= lanes) sum += lower;
        }
        if (lane == 31) keep(cell, sum);
    }
    __syncthreads();  // these sums are written
}

// Unsigned keys that order as the floats do.
__device__ inline unsigned key_of(float value) {
    const unsigned bits = (unsigned)__float_as_int(value);
    return bits >> 31 ? ~bits : bits | 0x80000000u;
}

__device__ inline float float_of(unsigned key) { return __int_as_float((int)(key >> 31 ? key & 0x7fffffffu : ~key)); }

// Radix select: the value(at) that has `rank` lower ones, in four passes that each settle a byte of its key.
template <class Value> __device__ inline float select_rank(i64 count, i64 rank, Value value) {
    __shared__ int by_byte[256], by_high_half[16];
    unsigned found = 0;
    for (int shift = 24; shift >= 0; shift -= 8) {
        each(256, [&](i64 byte) { by_byte[byte] = 0; });
        each(count, [&](i64 at) {
            const unsigned key = key_of(value(at));
            if ((key ^ found) >> shift >> 8 == 0) atomicAdd(by_byte + (key >> shift & 255), 1);
        });
        each(16, [&](i64 high) {
            int sum = 0;
            for (int low = 0; low < 16; ++low) sum += by_byte[16 * high + low];
            by_high_half[high] = sum;
        });
        unsigned byte = 0;
        for (; rank >= by_high_half[byte / 16]; byte += 16) rank -= by_high_half[byte / 16];
        for (; rank >= by_byte[byte]; ++byte) rank -= by_byte[byte];
        found |= byte << shift;
    }
    return float_of(found);
}

// Row `at` of the `size` that backends/sampling.py spreads over the first `span`.
__device__ inline i64 sampled_row(i64 span, i64 size, double shift, i64 at) {
    const double turned = at * 0.6180339887498949 + shift;
    return (i64)(span * ((at + (turned - floor(turned)) * (1 - 1e-6) + 5e-7) / size));
}
