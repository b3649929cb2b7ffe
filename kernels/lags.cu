// The dependence of a row on its past. x is a point with a one appended.
#include "block.cuh"
#include "jobs.cuh"

struct ScatterJob {
    const float* points; i64 n_dims; i64 n_rows;
    const float* probabilities; const float* row_weights;
    i64 n_tiles; i64 most_tiles;
    double* sums;
};

// One block for each phase, cell of the lower triangle of x x', and tile; as in `products`.
KERNEL scatter(const i64* table, int n_jobs) {
    TAKE(ScatterJob);
    const i64 n_cells = (job.n_dims + 1) * (job.n_dims + 2) / 2, n = job.n_rows;
    const i64 tile = work.block % job.most_tiles, phase = work.block / job.most_tiles / n_cells;
    i64 i = 0, j = work.block / job.most_tiles % n_cells;
    while (j > i) j -= ++i;
    float sum = 0.0f;
    for (i64 row = tile * blockDim.x + threadIdx.x; row < (tile < job.n_tiles ? n : 0); row += job.n_tiles * blockDim.x) {
        const float weight = job.row_weights[phase * n + row] * (job.probabilities ? job.probabilities[phase * n + row] : 1.0f);
        sum += weight * (i < job.n_dims ? job.points[i * n + row] : 1.0f) * (j < job.n_dims ? job.points[j * n + row] : 1.0f);
    }
    const double total = block_total((double)sum);
    if (threadIdx.x == 0) job.sums[work.block] = total;
}

struct DependJob {
    const float* points; i64 n_dims; i64 n_rows; i64 n_columns; i64 n_phases;
    const float* given_past; const float* alone; const float* log_volume; double freedom;
    const float* logits;
    float* factors; float* out; float* row_weights;
};

// freedom + |A x|^2
__device__ inline float stretch(const DependJob& job, const float* matrix, i64 row) {
    float total = (float)job.freedom;
    for (i64 column = 0; column < job.n_columns; ++column, matrix += job.n_dims + 1) {
        float value = 0.0f;
        for (i64 dim = 0; dim < job.n_dims; ++dim) value += matrix[dim] * job.points[dim * job.n_rows + row];
        value += matrix[job.n_dims];
        total += value * value;
    }
    return total;
}

// One thread for each phase and row.
KERNEL depend(const i64* table, int n_jobs) {
    TAKE(DependJob);
    const i64 row = work.thread % job.n_rows, phase = work.thread / job.n_rows;
    if (phase >= job.n_phases) return;
    const i64 first = phase * job.n_columns * (job.n_dims + 1);
    const float power = (float)(job.freedom + job.n_columns), with_past = stretch(job, job.given_past + first, row);
    const float factor = 0.5f * power * logf(stretch(job, job.alone + first, row) / with_past) + job.log_volume[phase];
    job.factors[work.thread] = factor, job.row_weights[work.thread] = power / with_past;
    job.out[work.thread] = job.logits ? job.logits[work.thread] + factor : factor;
}
