// A k-means step on the emission matrix, and counts by label. Masks have a bit for each row, as balls do.
#include "block.cuh"
#include "jobs.cuh"

struct SeedJob {
    const int* ball; const int* start; const int* stop; i64 n_stretches; i64 n_balls;
    const i64* rows; i64 n_phases; const double* overall; double lean;
    double* shares;
};

// One thread for each ball.
KERNEL seed_shares(const i64* table, int n_jobs) {
    TAKE(SeedJob);
    const i64 ball = work.thread;
    if (ball >= job.n_balls) return;
    const i64 first = lower_bound(job.ball, job.n_stretches, ball), last = lower_bound(job.ball, job.n_stretches, ball + 1);
    double n_dense = 0.0;
    for (i64 phase = 0; phase < job.n_phases; ++phase) {
        const i64 row = job.rows[phase];
        const i64 at = first + lower_bound(job.stop + first, last - first, row + 1);
        n_dense += job.shares[phase * job.n_balls + ball] = at < last && job.start[at] <= row;
    }
    for (i64 phase = 0; phase < job.n_phases; ++phase) {
        double& share = job.shares[phase * job.n_balls + ball];
        share = job.overall[ball] + job.lean * (share - n_dense / job.n_phases);
    }
}

// A line is one phase. Its cost changes only where a stretch begins or ends, so it is the running
// sum of those changes: first over spans of 32 rows, and then within each. Integer sums are exact in any order.
struct AssignJob {
    const int* ball; const int* start; const int* stop; i64 n_stretches; i64 n_balls;
    const i64* base; const i64* jump; i64 n_phases; i64 n_rows; i64 n_spans;
    u64* changes;  // for each line: 32 n_spans changes by row, and then n_spans by span
    short* labels;
};

// One thread for each change.
KERNEL clear_changes(const i64* table, int n_jobs) {
    TAKE(AssignJob);
    if (work.thread < job.n_phases * 33 * job.n_spans) job.changes[work.thread] = 0;
}

// One thread for each line and stretch.
KERNEL mark_changes(const i64* table, int n_jobs) {
    TAKE(AssignJob);
    const i64 line = work.thread / job.n_stretches, at = work.thread % job.n_stretches;
    if (line >= job.n_phases) return;
    const u64 jump = (u64)job.jump[line * job.n_balls + job.ball[at]];
    u64 *by_row = job.changes + line * 33 * job.n_spans, *by_span = by_row + 32 * job.n_spans;
    atomicAdd(by_row + job.start[at], jump);
    atomicAdd(by_span + job.start[at] / 32, jump);
    if (job.stop[at] == job.n_rows) return;
    atomicAdd(by_row + job.stop[at], 0 - jump);
    atomicAdd(by_span + job.stop[at] / 32, 0 - jump);
}

// One block for each line. Leaves the cost that enters each span.
KERNEL scan_spans(const i64* table, int n_jobs) {
    TAKE(AssignJob);
    u64 *by_span = job.changes + (work.block * 33 + 32) * job.n_spans, cost = (u64)job.base[work.block];
    for (i64 first = 0; first < job.n_spans; first += blockDim.x) {
        const i64 span = first + threadIdx.x;
        const u64 entering = block_scan(span < job.n_spans ? by_span[span] : 0, cost, Add());
        if (span < job.n_spans) by_span[span] = entering;
    }
}

// One thread for each span. The cost of each phase runs on in the span's own cell.
KERNEL label_spans(const i64* table, int n_jobs) {
    TAKE(AssignJob);
    const i64 span = work.thread;
    if (span >= job.n_spans) return;
    for (i64 row = 32 * span; row < 32 * span + 32 && row < job.n_rows; ++row) {
        i64 least = 0, label = 0;
        for (i64 phase = 0; phase < job.n_phases; ++phase) {
            u64* by_row = job.changes + phase * 33 * job.n_spans;
            const i64 cost = (i64)(by_row[32 * job.n_spans + span] += by_row[row]);
            if (!phase || cost < least) least = cost, label = phase;
        }
        job.labels[row] = (short)label;
    }
}

struct CountsJob {
    const short* labels; i64 n_phases; i64 n_rows;
    const u64* bits; i64 n_balls; i64 n_words;
    const int* ball; const int* start; const int* stop; i64 n_stretches;
    u64* masks;
    i64* counts;  // for each line and ball: the rows of the line, those in dense stretches, those in the ball
};

// One thread for each row, and for the spare rows of the last word.
KERNEL pack_labels(const i64* table, int n_jobs) {
    TAKE(CountsJob);
    const i64 row = work.thread;
    if (row >= 64 * job.n_words) return;
    const int label = row < job.n_rows ? job.labels[row] : -1;
    for (i64 phase = 0; phase < job.n_phases; ++phase) {
        const unsigned half = __ballot_sync(WHOLE_WARP, label == phase);
        if (row % 32 == 0) ((unsigned*)job.masks)[phase * 2 * job.n_words + row / 32] = half;
    }
}

struct Counts {
    int rows, in_dense, in_ball;

    __device__ Counts operator+(Counts other) const { return {rows + other.rows, in_dense + other.in_dense, in_ball + other.in_ball}; }
};

// One block for each line and ball.
KERNEL count_overlap(const i64* table, int n_jobs) {
    TAKE(CountsJob);
    const i64 ball = work.block % job.n_balls, last = lower_bound(job.ball, job.n_stretches, ball + 1);
    const u64 *bits = job.bits + ball * job.n_words, *mask = job.masks + work.block / job.n_balls * job.n_words;
    Counts mine = {};
    for (i64 word = threadIdx.x; word < job.n_words; word += blockDim.x)
        mine.rows += __popcll(mask[word]), mine.in_ball += __popcll(bits[word] & mask[word]);
    for (i64 at = lower_bound(job.ball, job.n_stretches, ball) + threadIdx.x; at < last; at += blockDim.x) {
        const int first = job.start[at], final = job.stop[at] - 1;
        for (int word = first / 64; first <= final && word <= final / 64; ++word) {
            const u64 from = word == first / 64 ? ~0ull << first % 64 : ~0ull;
            mine.in_dense += __popcll(mask[word] & from & (word == final / 64 ? ~0ull >> (63 - final % 64) : ~0ull));
        }
    }
    mine = block_total(mine);
    i64* counts = job.counts + 3 * work.block;
    if (threadIdx.x == 0) counts[0] = mine.rows, counts[1] = mine.in_dense, counts[2] = mine.in_ball;
}
