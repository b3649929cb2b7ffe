// Samples of a member's rows, and what is read off them. backends/numpy/samples.py is the reference.
#include "block.cuh"
#include "jobs.cuh"
#include "small.cuh"

// A cell is `width` bytes, so that one kernel takes labels and lines. No lines give zeros.
struct SpreadJob {
    const void* lines; i64 n_lines; i64 n_rows; i64 width;
    i64 span; i64 size; double shift;
    void* taken;
};

// One thread for each line and row taken.
KERNEL spread(const i64* table, int n_jobs) {
    TAKE(SpreadJob);
    if (work.thread >= job.n_lines * job.size) return;
    const i64 cell = work.thread / job.size * job.n_rows + sampled_row(job.span, job.size, job.shift, work.thread % job.size);
    copy_cell(job.taken, work.thread, job.lines, cell, job.width);
}

// Bitonic, in rising order. `count` is a power of two.
__device__ inline void sort_keys(u64* keys, i64 count) {
    for (i64 span = 2; span <= count; span *= 2)
        for (i64 step = span / 2; step > 0; step /= 2)
            each(count / 2, [&](i64 pair) {
                const i64 at = 2 * pair - (pair & (step - 1));
                const u64 a = keys[at], b = keys[at + step];
                if (at & span ? a < b : a > b) keys[at] = b, keys[at + step] = a;
            });
}

struct SeedsJob {
    const float* sample; i64 n_dims; i64 size; const float* mixing; const float* chances; i64 n_seeds;
    i64 room; u64* keys;  // two lines of `room`, a power of two
    float* centers; i64* n_distinct;
};

// One block.
KERNEL draw_seeds(const i64* table, int n_jobs) {
    TAKE(SeedsJob);
    u64 *by_length = job.keys, *by_priority = job.keys + job.room;
    const int place_bits = 32 - __clz((int)job.size), mark_bits = 32 - place_bits;
    each(job.room, [&](i64 row) {
        float length = 0.0f, mark = 0.0f;
        for (i64 dim = 0; dim < job.n_dims && row < job.size; ++dim) {
            const float value = job.sample[dim * job.size + row];
            length += value * value;
            mark += value * job.mixing[dim];
        }
        const unsigned hashed = (unsigned)__float_as_int(mark) * 2654435761u >> (32 - mark_bits);
        by_length[row] = row < job.size ? ((u64)__float_as_int(length) << mark_bits | hashed) << place_bits | row : ~0ull;
    });
    sort_keys(by_length, job.room);

    auto is_new = [&](i64 at) { return at < job.size && (!at || (by_length[at] ^ by_length[at - 1]) >> place_bits); };
    const float n_distinct = (float)sum_over(job.size, is_new);
    int n_earlier = 0;
    for (i64 first = 0; first < job.room; first += blockDim.x) {
        const i64 at = first + threadIdx.x;
        const int rank = 1 + block_scan((int)is_new(at), n_earlier, Add());
        if (at >= job.room) continue;
        by_priority[at] = is_new(at) ? (u64)key_of(job.chances[at] * (1.02f - rank / n_distinct)) << 32 | at : ~0ull;
    }
    sort_keys(by_priority, job.room);

    each(job.n_seeds * job.n_dims, [&](i64 cell) {
        const u64 chosen = by_priority[cell / job.n_dims];
        job.centers[cell] = 0.0f;
        if (chosen == ~0ull) return;
        const i64 row = by_length[(unsigned)chosen] & ((1ull << place_bits) - 1);
        job.centers[cell] = job.sample[cell % job.n_dims * job.size + row];
    });
    if (threadIdx.x == 0) *job.n_distinct = (i64)n_distinct;
}

struct AutocorrelateJob {
    const float* lines; i64 n_rows; i64 span; i64 size; double shift; i64 width; i64 n_lags;
    float* windows;  // for each line: size x width
    double* largest;
};

// One block for each line.
KERNEL autocorrelate(const i64* table, int n_jobs) {
    TAKE(AutocorrelateJob);
    const i64 count = job.size * job.width;
    const float* line = job.lines + work.block * job.n_rows;
    float* cells = job.windows + work.block * count;
    each(count, [&](i64 at) {
        cells[at] = line[sampled_row(job.span, job.size, job.shift, at / job.width) * job.width + at % job.width];
    });
    const float mean = (float)(sum_over(count, [&](i64 at) { return cells[at]; }) / count);
    each(count, [&](i64 at) { cells[at] -= mean; });
    double largest = 0.0;
    bool varies = true;
    for (int lag = 1; lag <= job.n_lags; ++lag) {
        auto products = [&](int first, int second) {
            return sum_over(count, [&](i64 at) {
                return (int)at % (int)job.width + lag < job.width ? cells[at + first] * cells[at + second] : 0.0f;
            });
        };
        const double scale = sqrt(products(0, 0) * products(lag, lag));
        varies = varies && scale > 1e-6;
        largest = fmax(largest, fabs(products(0, lag)) / fmax(scale, 1e-6));
    }
    if (threadIdx.x == 0) job.largest[work.block] = varies ? largest : __int_as_float(0x7fc00000);
}

struct OverlapJob {
    const short* first; const short* second; i64 size; i64 n_phases;
    float* counts;
};

// One block.
KERNEL overlap(const i64* table, int n_jobs) {
    TAKE(OverlapJob);
    each_sum(
        job.n_phases * job.n_phases, job.size,
        [&](i64 pair, i64 at) { return job.first[at] * job.n_phases + job.second[at] == pair; },
        [&](i64 pair, double count) { job.counts[pair] = (float)count; });
}

struct StraddleJob {
    const float* line; const float* probabilities; i64 size; i64 n_phases; i64 width;
    double* scratch;  // n_phases + size / width
    float* found;
};

// One block.
KERNEL straddle(const i64* table, int n_jobs) {
    TAKE(StraddleJob);
    const i64 n_blocks = job.size / job.width;
    double *means = job.scratch, *blocks = job.scratch + job.n_phases;
    auto share = [&](i64 phase, i64 at) { return job.probabilities[phase * job.size + at]; };
    each_sum(job.n_phases, job.size, share, [&](i64 phase, double sum) { means[phase] = sum + 1e-9; });
    each_sum(
        job.n_phases, job.size, [&](i64 phase, i64 at) { return share(phase, at) * job.line[at]; },
        [&](i64 phase, double sum) { means[phase] = sum / means[phase]; });
    auto explained = [&](i64 at) {
        double sum = 0.0;
        for (i64 phase = 0; phase < job.n_phases; ++phase) sum += means[phase] * share(phase, at);
        return sum;
    };
    each(n_blocks, [&](i64 block) {
        double sum = 0.0;
        for (i64 at = block * job.width; at < (block + 1) * job.width; ++at) sum += job.line[at] - explained(at);
        blocks[block] = sum / job.width;
    });
    const double drift = sum_over(n_blocks - 1, [&](i64 at) { return blocks[at] * blocks[at + 1]; }) / (n_blocks - 1);
    const double square = sum_over(n_blocks, [&](i64 at) { return blocks[at] * blocks[at]; }) / n_blocks;
    const double mean = sum_over(job.size, explained) / job.size;
    const double between = sum_over(job.size, [&](i64 at) { return (explained(at) - mean) * (explained(at) - mean); });
    if (threadIdx.x) return;
    job.found[0] = (float)drift;
    job.found[1] = (float)square;
    job.found[2] = (float)(between / job.size);
}
