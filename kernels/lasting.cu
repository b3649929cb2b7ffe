// Labels whose segments last at least a given number of rows. An edge is a row at which one may begin.
#include "block.cuh"
#include "jobs.cuh"

struct LastingJob {
    const float* probabilities; i64 n_phases; i64 n_rows; const i64* bounds; i64 n_bounds; const bool* missing;
    const short* likeliest; i64 least; i64 shifts; i64 certain;
    // Scratch, for up to n_rows + 1 edges. Of the best path that may switch at each: its worth, last phase and start.
    int* edges; i64* totals; i64* worth; short* phases; int* starts;
    i64* leads;  // (n_bounds - 1, 2, n_phases)
    short* labels;
};

__device__ inline bool is_switch(const LastingJob& job, i64 row) {
    if (row < 0 || row > job.n_rows) return false;
    return job.bounds[lower_bound(job.bounds, job.n_bounds, row)] == row || job.likeliest[row] != job.likeliest[row - 1];
}

// Over the edges from `first` to `last`, which are one sequence. Leaves in `phases` that of the rows before each edge.
__device__ inline void best_path(const LastingJob& job, i64 first, i64 last, i64* lead) {
    const i64 k = job.n_phases;
    i64* since = lead + k;
    for (i64 phase = 0; phase < k; ++phase) lead[phase] = -job.totals[first * k + phase], since[phase] = first;
    for (i64 at = first + 1, entered = at; at <= last; ++at) {
        for (; entered < at && (job.edges[entered] + job.least <= job.edges[at] || at == last); ++entered)
            for (i64 phase = 0; phase < k; ++phase) {
                const i64 offered = job.worth[entered] - job.totals[entered * k + phase];
                if (offered > lead[phase]) lead[phase] = offered, since[phase] = entered;
            }
        i64 best = 0;
        for (i64 phase = 1; phase < k; ++phase)
            if (lead[phase] + job.totals[at * k + phase] > lead[best] + job.totals[at * k + best]) best = phase;
        job.worth[at] = lead[best] + job.totals[at * k + best], job.phases[at] = (short)best, job.starts[at] = (int)since[best];
    }
    for (i64 at = last; at > first; at = job.starts[at])
        for (i64 inner = job.starts[at] + 1; inner < at; ++inner) job.phases[inner] = job.phases[at];
}

// One block. Its threads share the rows, and then take a sequence each.
KERNEL lasting(const i64* table, int n_jobs) {
    TAKE(LastingJob);
    i64 n_edges = 0;
    for (i64 first = 0; first <= job.n_rows; first += blockDim.x) {
        const i64 row = first + threadIdx.x;
        bool is_edge = false;
        for (i64 shift = 0; shift <= 2 * job.shifts && row <= job.n_rows; ++shift)
            is_edge |= is_switch(job, row + job.least - shift * job.least / job.shifts);
        const i64 place = block_scan((i64)is_edge, n_edges, Add());
        if (is_edge) job.edges[place] = (int)row;
    }
    __syncthreads();  // the edges are written
    for (i64 phase = 0; phase < job.n_phases; ++phase) {
        const float* line = job.probabilities + phase * job.n_rows;
        i64 total = 0;
        for (i64 first = 0; first <= job.n_rows; first += blockDim.x) {
            const i64 row = first + threadIdx.x, at = lower_bound(job.edges, n_edges, row);
            const i64 before = block_scan(row < job.n_rows ? (i64)(line[row] * (float)job.certain) : (i64)0, total, Add());
            if (at < n_edges && job.edges[at] == row) job.totals[at * job.n_phases + phase] = before;
        }
    }
    __syncthreads();  // the totals are written
    for (i64 sequence = threadIdx.x; sequence < job.n_bounds - 1; sequence += blockDim.x) {
        const i64 first = lower_bound(job.edges, n_edges, job.bounds[sequence]);
        best_path(job, first, lower_bound(job.edges, n_edges, job.bounds[sequence + 1]), job.leads + 2 * job.n_phases * sequence);
    }
    __syncthreads();  // the paths are written
    for (i64 row = threadIdx.x; row < job.n_rows; row += blockDim.x)
        job.labels[row] = job.missing && job.missing[row] ? (short)-1 : job.phases[lower_bound(job.edges, n_edges, row + 1)];
}
