// The caller's rows: checked, scaled and sampled.
#include "block.cuh"
#include "jobs.cuh"

struct Least {
    template <class T> __device__ T operator()(T a, T b) const { return b < a ? b : a; }
};

struct SurveyJob {
    const double* rows; i64 n_rows; i64 n_columns;
    bool* missing;
    double* found;  // for each column: its first infinite row or n_rows, the complete rows, the mean, the spread
};

// One thread for each row.
KERNEL mark_missing(const i64* table, int n_jobs) {
    TAKE(SurveyJob);
    if (work.thread >= job.n_rows) return;
    bool missing = false;
    for (i64 column = 0; column < job.n_columns; ++column) missing |= isnan(job.rows[work.thread * job.n_columns + column]);
    job.missing[work.thread] = missing;
}

// One block for each column.
KERNEL survey(const i64* table, int n_jobs) {
    TAKE(SurveyJob);
    const double* values = job.rows + work.block;
    const double most = 1.7976931348623157e308;
    double low = most, minus_high = most, count = 0.0, infinite = (double)job.n_rows;
    for (i64 row = threadIdx.x; row < job.n_rows; row += blockDim.x) {
        const double value = values[row * job.n_columns];
        if (isinf(value)) infinite = fmin(infinite, (double)row);
        if (!job.missing[row]) low = fmin(low, value), minus_high = fmin(minus_high, -value), count += 1.0;
    }
    infinite = block_total(infinite, most, Least()), count = block_total(count);
    low = block_total(low, most, Least()), minus_high = block_total(minus_high, most, Least());
    const double size = fmax(fmax(-minus_high, -low), 1e-300), shrink = 1.0 / size;  // squares of 1e200 would overflow
    double sum = 0.0, squares = 0.0;
    for (i64 row = threadIdx.x; row < job.n_rows; row += blockDim.x)
        if (!job.missing[row]) sum += values[row * job.n_columns] * shrink;
    const double middle = block_total(sum) / count;
    for (i64 row = threadIdx.x; row < job.n_rows; row += blockDim.x) {
        const double centered = values[row * job.n_columns] * shrink - middle;
        if (!job.missing[row]) squares += centered * centered;
    }
    squares = block_total(squares);
    if (threadIdx.x) return;
    double* found = job.found + 4 * work.block;
    found[0] = infinite, found[1] = count, found[2] = middle * size;
    found[3] = low < -minus_high ? sqrt(squares / count) * size : 0.0;
}

struct ScaleJob {
    const double* rows; i64 n_rows; i64 n_columns;
    const double* mean; const double* weight; double farthest;
    float* lines;
};

// One thread for each row.
KERNEL scale(const i64* table, int n_jobs) {
    TAKE(ScaleJob);
    if (work.thread >= job.n_rows) return;
    for (i64 column = 0; column < job.n_columns; ++column) {
        const double value = (job.rows[work.thread * job.n_columns + column] - job.mean[column]) * job.weight[column];
        const double clipped = value > job.farthest ? job.farthest : value < -job.farthest ? -job.farthest : value;
        job.lines[column * job.n_rows + work.thread] = (float)clipped;
    }
}

struct UsableJob {
    const bool* missing; i64 n_rows; const i64* bounds; i64 n_bounds; i64 lags;
    i64* rows; i64* before;
};

// One block.
KERNEL find_usable(const i64* table, int n_jobs) {
    TAKE(UsableJob);
    i64 count = 0;
    for (i64 first = 0; first < job.n_rows; first += blockDim.x) {
        const i64 row = first + threadIdx.x, sequence = lower_bound(job.bounds, job.n_bounds, row + 1) - 1;
        bool is_usable = row < job.n_rows && row - job.bounds[sequence] >= job.lags;
        for (i64 lag = 0; is_usable && lag <= job.lags; ++lag) is_usable = !job.missing[row - lag];
        const i64 place = block_scan((i64)is_usable, count, Add());
        if (is_usable) job.rows[place] = row;
        if (row < job.n_rows && row == job.bounds[sequence]) job.before[sequence] = place;
    }
    if (threadIdx.x == 0) job.before[job.n_bounds - 1] = count;
}

// A cell is `width` bytes, so that one kernel takes labels and lines. No rows means all, and no lines give zeros.
struct GatherJob {
    const void* lines; i64 n_lines; i64 n_rows; i64 width;
    const i64* rows; i64 n_taken; i64 lags;
    void* taken;
};

// One thread for each lag, line and row taken.
KERNEL gather(const i64* table, int n_jobs) {
    TAKE(GatherJob);
    const i64 line = work.thread / job.n_taken, at = work.thread % job.n_taken, lag = job.lags - line / job.n_lines;
    if (lag < 0) return;
    const i64 cell = line % job.n_lines * job.n_rows + (job.rows ? job.rows[at] : at) - lag;
    copy_cell(job.taken, work.thread, job.lines, cell, job.width);
}

struct ExpandJob {
    const float* values; i64 n_lines; const i64* rows; i64 n_given; i64 n_rows;
    float* out;
};

// One thread for each row.
KERNEL expand(const i64* table, int n_jobs) {
    TAKE(ExpandJob);
    if (work.thread >= job.n_rows) return;
    const i64 at = lower_bound(job.rows, job.n_given, work.thread);
    const bool is_given = at < job.n_given && job.rows[at] == work.thread;
    for (i64 line = 0; line < job.n_lines; ++line)
        job.out[line * job.n_rows + work.thread] = is_given ? job.values[line * job.n_given + at] : 0.0f;
}

struct TransposeJob {
    const float* lines; i64 n_lines; i64 n_rows;
    float* rows;
};

// One thread for each cell.
KERNEL transpose(const i64* table, int n_jobs) {
    TAKE(TransposeJob);
    if (work.thread < job.n_lines * job.n_rows)
        job.rows[work.thread] = job.lines[work.thread % job.n_lines * job.n_rows + work.thread / job.n_lines];
}
