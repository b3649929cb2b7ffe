// Making labels, and sums by label.
#include "block.cuh"
#include "jobs.cuh"

struct ArgMaxJob {
    const float* probabilities; i64 n_phases; i64 n_rows; const bool* missing;
    short* labels;
};

// One thread for each row.
KERNEL arg_max(const i64* table, int n_jobs) {
    TAKE(ArgMaxJob);
    if (work.thread >= job.n_rows) return;
    const float* own = job.probabilities + work.thread;
    i64 label = 0;
    for (i64 phase = 1; phase < job.n_phases; ++phase)
        if (own[phase * job.n_rows] > own[label * job.n_rows]) label = phase;
    job.labels[work.thread] = (short)(job.missing && job.missing[work.thread] ? -1 : label);
}

struct RelabelJob {
    const short* labels; i64 n_rows; const short* numbers;
    short* renumbered;
};

// One thread for each row.
KERNEL relabel(const i64* table, int n_jobs) {
    TAKE(RelabelJob);
    if (work.thread < job.n_rows) job.renumbered[work.thread] = job.numbers[job.labels[work.thread]];
}

struct OneHotJob {
    const short* labels; i64 n_phases; i64 n_rows;
    float* lines;
};

// One thread for each phase and row.
KERNEL one_hot(const i64* table, int n_jobs) {
    TAKE(OneHotJob);
    if (work.thread < job.n_phases * job.n_rows)
        job.lines[work.thread] = job.labels[work.thread % job.n_rows] == work.thread / job.n_rows;
}

struct BlocksJob {
    const float* pyramid; i64 n_lines; i64 stride; i64 first; i64 n_blocks; i64 width;
    const float* weights; const double* bias; i64 n_phases; i64 n_rows;
    short* labels;
};

// One thread for each block of rows. The last also labels the rows that fill no block.
KERNEL label_blocks(const i64* table, int n_jobs) {
    TAKE(BlocksJob);
    const i64 block = work.thread;
    if (block >= job.n_blocks) return;
    const bool is_last = block == job.n_blocks - 1;
    double least = 0.0;
    short label = 0;
    for (i64 phase = 0; phase < job.n_phases; ++phase) {
        float path = 0.0f;
        for (i64 line = 0; line < job.n_lines; ++line) {
            const float* own = job.pyramid + line * job.stride + job.first + block;
            path += job.weights[phase * job.n_lines + line] * (own[0] + 0.5f * (own[block ? -1 : 0] + own[is_last ? 0 : 1]));
        }
        if (!phase || job.bias[phase] - path < least) least = job.bias[phase] - path, label = (short)phase;
    }
    for (i64 row = block * job.width; row < (is_last ? job.n_rows : (block + 1) * job.width); ++row) job.labels[row] = label;
}

struct MomentsJob {
    const float* lines; const short* labels; i64 n_rows; i64 n_phases; i64 n_rounds; double spreads;
    double* found;  // for each line and phase: its rows, and its trimmed variance
};

struct Moments {
    double count, sum, squares;

    __device__ Moments operator+(Moments other) const { return {count + other.count, sum + other.sum, squares + other.squares}; }
};

// One block for each line and phase.
KERNEL moments(const i64* table, int n_jobs) {
    TAKE(MomentsJob);
    const float* line = job.lines + work.block / job.n_phases * job.n_rows;
    double mean = 0.0, reach = 1e300, variance = 0.0, size = 0.0;
    for (i64 turn = 0; turn <= job.n_rounds; ++turn) {
        Moments mine = {};
        for (i64 row = threadIdx.x; row < job.n_rows; row += blockDim.x) {
            const double off = line[row] - mean;
            if (job.labels[row] == work.block % job.n_phases && off * off <= reach) mine = mine + Moments{1.0, off, off * off};
        }
        mine = block_total(mine);
        const double count = fmax(mine.count, 1.0), shift = mine.sum / count;
        variance = fmax(mine.squares / count - shift * shift, 0.0);
        mean += shift, reach = job.spreads * job.spreads * variance, size = turn ? size : mine.count;
    }
    if (threadIdx.x == 0) job.found[2 * work.block] = size, job.found[2 * work.block + 1] = variance;
}
