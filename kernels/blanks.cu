// Rows with blank cells.
#include "block.cuh"
#include "jobs.cuh"

__device__ inline bool is_known(double cell) { return !isnan(cell) && !isinf(cell); }

__device__ inline double standard(double cell, double mean, double spread) {
    return spread > 0.0 ? (cell - mean) / spread : (cell - mean) * 0.0;  // the zero's sign goes into the hash
}

struct CorrelateJob {
    const double* rows; i64 n_rows; i64 n_columns;
    double* mean; double* spread; double* correlation;
};

// One block for each column.
KERNEL describe_columns(const i64* table, int n_jobs) {
    TAKE(CorrelateJob);
    const double* values = job.rows + work.block;
    double count = 0.0, sum = 0.0, squares = 0.0;
    for (i64 row = threadIdx.x; row < job.n_rows; row += blockDim.x)
        if (is_known(values[row * job.n_columns])) count += 1.0, sum += values[row * job.n_columns];
    count = fmax(block_total(count), 1.0);
    const double mean = block_total(sum) / count;
    for (i64 row = threadIdx.x; row < job.n_rows; row += blockDim.x) {
        const double value = values[row * job.n_columns];
        if (is_known(value)) squares += (value - mean) * (value - mean);
    }
    squares = block_total(squares);
    if (threadIdx.x == 0) job.mean[work.block] = mean, job.spread[work.block] = sqrt(squares / count);
}

// One block for each pair of columns.
KERNEL correlate(const i64* table, int n_jobs) {
    TAKE(CorrelateJob);
    const i64 a = work.block / job.n_columns, b = work.block % job.n_columns;
    if (b > a) return;
    double count = 0.0, sum = 0.0;
    for (i64 row = threadIdx.x; row < job.n_rows; row += blockDim.x) {
        const double* cells = job.rows + row * job.n_columns;
        if (is_known(cells[a]) && is_known(cells[b]))
            count += 1.0, sum += standard(cells[a], job.mean[a], job.spread[a]) * standard(cells[b], job.mean[b], job.spread[b]);
    }
    count = fmax(block_total(count), 1.0), sum = block_total(sum);
    if (threadIdx.x == 0) job.correlation[work.block] = job.correlation[b * job.n_columns + a] = sum / count;
}

struct FillJob {
    const double* rows; i64 n_rows; i64 n_columns;
    const double* mean; const double* spread; const double* precision; double freedom;
    i64 n_threads; double* scratch; int* blanks;  // each thread has (n_columns + 2, n_columns) and (n_columns,)
    double* filled;
};

__device__ inline u64 odd(i64 column) { return (u64)(2 * column + 1) * 0x9E3779B97F4A7C15ull; }

__device__ inline void fill_row(const FillJob& job, double* cells, double* scratch, int* blanks) {
    const i64 n = job.n_columns;
    double *z = scratch, *solved = scratch + n, *factor = scratch + 2 * n, squares = 0.0;
    i64 n_blanks = 0;
    u64 digest = 0;
    for (i64 column = 0; column < n; ++column) {
        z[column] = isnan(cells[column]) ? 0.0 : standard(cells[column], job.mean[column], job.spread[column]);
        if (isnan(cells[column])) blanks[n_blanks++] = (int)column;
        const float narrow = (float)z[column];
        unsigned bits;
        memcpy(&bits, &narrow, sizeof(bits));
        digest += bits * odd(column);
    }
    for (i64 a = 0; a < n; ++a)
        for (i64 b = 0; b < n; ++b) squares += z[a] * job.precision[a * n + b] * z[b];
    for (i64 a = 0; a < n_blanks; ++a) {  // a line of L, and its entry of inverse(L) P z
        const double* line = job.precision + blanks[a] * n;
        for (i64 b = 0; b <= a; ++b) {
            double rest = line[blanks[b]];
            for (i64 c = 0; c < b; ++c) rest -= factor[a * n + c] * factor[b * n + c];
            factor[a * n + b] = a == b ? sqrt(rest) : rest / factor[b * n + b];
        }
        double rest = 0.0;
        for (i64 b = 0; b < n; ++b) rest += line[b] * z[b];
        for (i64 b = 0; b < a; ++b) rest -= factor[a * n + b] * solved[b];
        solved[a] = rest / factor[a * n + a];
        squares -= solved[a] * solved[a];
    }
    const double stretch = sqrt((job.freedom + squares) / (job.freedom + (double)(n - n_blanks)));
    for (i64 a = n_blanks - 1; a >= 0; --a) {  // back through the transpose of L
        const u64 mixed = digest + odd(blanks[a]);
        double rest = ((mixed ^ mixed >> 31) * 0xBF58476D1CE4E5B9ull >> 63 ? -stretch : stretch) - solved[a];
        for (i64 b = a + 1; b < n_blanks; ++b) rest -= factor[b * n + a] * solved[b];
        solved[a] = rest / factor[a * n + a];
        cells[blanks[a]] = job.mean[blanks[a]] + job.spread[blanks[a]] * solved[a];
    }
}

// As many threads as there is scratch for, which take the rows in turn.
KERNEL fill(const i64* table, int n_jobs) {
    TAKE(FillJob);
    const i64 n = job.n_columns;
    for (i64 row = work.thread; work.thread < job.n_threads && row < job.n_rows; row += job.n_threads) {
        double* cells = job.filled + row * n;
        i64 n_blanks = 0;
        bool is_infinite = false;
        for (i64 column = 0; column < n; ++column) {
            cells[column] = job.rows[row * n + column];
            n_blanks += isnan(cells[column]) ? 1 : 0, is_infinite |= isinf(cells[column]);
        }
        if (n_blanks && n_blanks < n && !is_infinite)
            fill_row(job, cells, job.scratch + work.thread * (n + 2) * n, job.blanks + work.thread * n);
    }
}
