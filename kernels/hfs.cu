// The exact HFS search: a block takes one (ball, T) and scores every T* from one tally by run length.
#include "block.cuh"
#include "gaps.cuh"

// Runs shorter than BINS are tallied in shared memory. Longer ones are few, at most gaps / BINS, and are
// sorted in global memory, so shared memory puts no limit on a run's length.
#ifndef BINS
#error "BINS must be defined"
#endif

struct Tally {
    int rows, events, switches, runs;

    __device__ Tally operator+(Tally other) const {
        return {rows + other.rows, events + other.events, switches + other.switches, runs + other.runs};
    }
};

struct Run {
    int length, start, stop, switches;
};

// Among equal losses the lower rank wins.
struct Candidate {
    double loss;
    int rank, run, rows, events, runs, unused;
};

struct Better {
    __device__ Candidate operator()(Candidate a, Candidate b) const {
        return b.loss < a.loss || (b.loss == a.loss && b.rank < a.rank) ? b : a;
    }
};

__device__ inline Candidate no_candidate() { return {1e300, 0, 0, 0, 0, 0, 0}; }

// x log x, by the operations of backends/loss.py in the same order. One thread for each x.
KERNEL tabulate(i64 size, double* xlogx) {
    const i64 x = thread_in_grid();
    if (x >= size) return;
    int exponent;
    double mantissa = frexp(x ? (double)x : 1.0, &exponent), series = 0.0;
    if (mantissa < 0.7071067811865476) mantissa *= 2.0, --exponent;
    const double ratio = (mantissa - 1.0) / (mantissa + 1.0), square = ratio * ratio;
    for (int odd = 23; odd > 0; odd -= 2) series = series * square + 2.0 / odd;
    xlogx[x] = (series * ratio + exponent * 0.6931471805599453) * (double)x;
}

// The operations of backends/loss.py, in the same order.
__device__ inline double loss_of(const double* xlogx, const Job& job, Tally tally, double penalty) {
    const int rows = job.n_rows - tally.rows, events = job.n_events - tally.events;
    const double dense = xlogx[tally.events] + xlogx[tally.rows - tally.events] - xlogx[tally.rows];
    const double sparse = xlogx[events] + xlogx[rows - events] - xlogx[rows];
    return -2.0 * (dense + sparse) + penalty * (double)((i64)job.n_sequences + tally.switches);
}

// Calls visit(run) in every thread, once for each stride through a level. Where the thread's gap is long,
// the run is the one that it closes; elsewhere its length is zero.
template <class Visit>
__device__ inline void for_each_run(const Gap* gaps, const int* levels, const i64* starts, int threshold, Visit visit) {
    const i64 end = starts[level_of(threshold) + 1];
    int last_long = 0;
    for (i64 first = starts[level_of(threshold)]; first < end; first += blockDim.x) {
        const int right = first + threadIdx.x < end ? levels[first + threadIdx.x] : 0;
        const Gap closing = gaps[right];
        const bool closes = right > 0 && closing.length() >= threshold;
        const int left = block_scan(closes ? right : 0, last_long, Larger());
        const Gap opening = gaps[left];
        visit(Run{closes ? right - left - 1 : 0, opening.stop(), closing.start, opening.is_real() + closing.is_real()});
    }
}

// Bitonic, longest first. `runs` has room for the next power of two.
__device__ inline void sort_runs(Run* runs, int count) {
    int size = 1;
    while (size < count) size *= 2;
    for (int at = count + threadIdx.x; at < size; at += blockDim.x) runs[at].length = 0;
    for (int span = 2; span <= size; span *= 2) {
        for (int step = span / 2; step > 0; step /= 2) {
            __syncthreads();  // the last round is written
            for (int at = threadIdx.x; at < size; at += blockDim.x) {
                if (at & step) continue;
                const Run a = runs[at], b = runs[at + step];
                if (at & span ? a.length > b.length : a.length < b.length) runs[at] = b, runs[at + step] = a;
            }
        }
    }
    __syncthreads();  // the order is final
}

// Blocks stride over (threshold, job), lowest threshold first: those read the longest lists.
KERNEL search(const i64* jobs, const int* bounds, const i64* events_before, const int* all_gaps, int n_jobs,
              int n_levels, const i64* level_starts, const int* levels, int capacity, const int* thresholds,
              const int* n_thresholds, const double* xlogx, const double* penalties,
              int most_long_runs, int* scratch, i64* results) {
    __shared__ int bin_rows[BINS], bin_switches[BINS], bin_runs[BINS], n_long;
    Run* long_runs = (Run*)scratch + (i64)blockIdx.x * most_long_runs;

    for (i64 item = blockIdx.x; item < (i64)n_jobs * capacity; item += gridDim.x) {
        const i64 index = item % n_jobs;
        const int slot = (int)(item / n_jobs);
        if (slot >= n_thresholds[index]) continue;
        const Job job(jobs, bounds, events_before, index);
        const int n_bins = job.n_gaps < BINS ? job.n_gaps : BINS;
        for (int bin = threadIdx.x; bin < n_bins; bin += blockDim.x)
            bin_rows[bin] = bin_switches[bin] = bin_runs[bin] = 0;
        if (threadIdx.x == 0) n_long = 0;
        // The first scan in for_each_run holds the barrier between this clearing and the first tally.

        const Gap* gaps = (const Gap*)all_gaps + job.first_gap;
        for_each_run(gaps, levels, level_starts + index * (n_levels + 1), thresholds[index * capacity + slot], [&](Run run) {
            if (run.length < job.min_run) return;
            if (run.length >= BINS) {
                long_runs[atomicAdd(&n_long, 1)] = run;
                return;
            }
            atomicAdd(bin_rows + run.length, run.stop - run.start);
            atomicAdd(bin_switches + run.length, run.switches);
            atomicAdd(bin_runs + run.length, 1);
        });
        __syncthreads();  // tallies are complete
        const int sorted = n_long;
        sort_runs(long_runs, sorted);

        // Entries fall in run length: the sorted long runs, then the bins. Each thread takes a span of them.
        auto length_at = [&](int at) { return at < sorted ? long_runs[at].length : n_bins - 1 - (at - sorted); };
        auto tally_at = [&](int at) {
            const int length = length_at(at);
            if (at < sorted) {
                const Run run = long_runs[at];
                return Tally{run.stop - run.start, length - 1 + run.switches, run.switches, 1};
            }
            const int runs = bin_runs[length], switches = bin_switches[length];
            return Tally{bin_rows[length], (length - 1) * runs + switches, switches, runs};
        };
        const int n_entries = sorted + n_bins - 1, span = (n_entries + blockDim.x - 1) / blockDim.x;
        const int first = threadIdx.x * span, last = first + span < n_entries ? first + span : n_entries;
        Tally mine = {}, all = {};
        for (int at = first; at < last; ++at) mine = mine + tally_at(at);
        Tally dense = block_scan(mine, all, Add());

        Candidate own = no_candidate(), best = no_candidate();
        for (int at = first; at < last; ++at) {
            const Tally entry = tally_at(at);
            dense = dense + entry;
            if (!entry.runs || length_at(at + 1) == length_at(at)) continue;
            const double loss = loss_of(xlogx, job, dense, penalties[index]);
            own = Better()(own, Candidate{loss, at, length_at(at), dense.rows, dense.events, dense.runs, 0});
        }
        block_scan(own, best, Better());
        best.rank = slot;
        if (threadIdx.x == 0) ((Candidate*)results)[index * capacity + slot] = best;
    }
}

// Lines of the table of optima.
enum { GAP_THRESHOLD, RUN_THRESHOLD, DENSE_ROWS, DENSE_EVENTS, EVENTS, STRETCHES };

// One block for each job. The single segment has rank -1, so it wins ties.
KERNEL pick_optimum(const i64* jobs, const int* bounds, const i64* events_before, int capacity,
                    const int* thresholds, const int* n_thresholds, const double* xlogx,
                    const double* penalties, const i64* results, double* losses, i64* optima) {
    const i64 index = blockIdx.x, n_jobs = gridDim.x;
    const Job job(jobs, bounds, events_before, index);
    Candidate own = no_candidate(), best = {loss_of(xlogx, job, Tally{}, penalties[index]), -1, 0, 0, 0, 0, 0};
    for (int slot = threadIdx.x; slot < n_thresholds[index]; slot += blockDim.x)
        own = Better()(own, ((const Candidate*)results)[index * capacity + slot]);
    block_scan(own, best, Better());
    if (threadIdx.x) return;
    losses[index] = best.loss;
    optima[GAP_THRESHOLD * n_jobs + index] = best.rank < 0 ? 0 : thresholds[index * capacity + best.rank];
    optima[RUN_THRESHOLD * n_jobs + index] = best.run;
    optima[DENSE_ROWS * n_jobs + index] = best.rows;
    optima[DENSE_EVENTS * n_jobs + index] = best.events;
    optima[EVENTS * n_jobs + index] = job.n_events;
    optima[STRETCHES * n_jobs + index] = best.runs;
}

// One block for each job. `stretches` has three lines: ball, start and stop.
KERNEL write_stretches(const i64* jobs, const int* bounds, const i64* events_before, const int* all_gaps,
                       int n_levels, const i64* level_starts, const int* levels, const i64* optima,
                       const int* balls, const i64* stretch_starts, int* stretches) {
    const i64 index = blockIdx.x, n_jobs = gridDim.x, total = stretch_starts[n_jobs];
    const int threshold = (int)optima[GAP_THRESHOLD * n_jobs + index];
    if (!threshold) return;
    const Job job(jobs, bounds, events_before, index);
    const i64 shortest = optima[RUN_THRESHOLD * n_jobs + index];
    int written = 0;
    const Gap* gaps = (const Gap*)all_gaps + job.first_gap;
    for_each_run(gaps, levels, level_starts + index * (n_levels + 1), threshold, [&](Run run) {
        const int is_dense = run.length >= shortest;
        const i64 slot = stretch_starts[index] + block_scan(is_dense, written, Add());
        if (!is_dense) return;
        stretches[slot] = balls[index];
        stretches[total + slot] = run.start;
        stretches[2 * total + slot] = run.stop;
    });
}
