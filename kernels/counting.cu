// What follows from the balls' counts. backends/numpy/counting.py and weighting.py are the references.
#include "block.cuh"
#include "jobs.cuh"
#include "small.cuh"

struct PoolJob {
    const i64* sums; i64 n_balls; i64 n_scales;  // of the kernel count_blocks
    double* pooled;
};

// One thread for each scale and each of its five sums.
KERNEL pool_blocks(const i64* table, int n_jobs) {
    TAKE(PoolJob);
    enum { PRODUCTS, PAIRS, EVENTS, SQUARES };
    const i64 scale = work.thread / 5, term = work.thread % 5;
    if (scale >= job.n_scales) return;
    double sum = 0.0;
    for (i64 ball = 0; ball < job.n_balls; ++ball) {
        const i64 *of_ball = job.sums + 4 * ball * job.n_scales, *own = of_ball + 4 * scale;
        const double total = (double)of_ball[4 * (scale < 3 ? 0 : 3) + EVENTS];
        if (term < 2) sum += own[term ? SQUARES : PRODUCTS];
        else sum += total * (term == 2 ? own[PAIRS] : term == 3 ? own[EVENTS] : total);
    }
    job.pooled[work.thread] = sum;
}

// One ball's column of what the kernel count_overlap wrote.
struct BallCounts {
    const i64* counts;
    i64 n_phases, n_balls, ball;

    __device__ double rows(i64 phase) const { return (double)counts[3 * (phase * n_balls + ball)]; }
    __device__ double in_dense(i64 phase) const { return (double)counts[3 * (phase * n_balls + ball) + 1]; }
    __device__ double in_ball(i64 phase) const { return (double)counts[3 * (phase * n_balls + ball) + 2]; }
};

// A count's part in an entropy.
__device__ inline double surprise(double count, double total) {
    const double share = count / fmax(total, 1.0);
    return -share * log(share + 1e-300);
}

enum Rule { ENTROPY, DELTA, NMI, FWSA, NONE };  // in the order of weighting.RULES

// How well the ball tells the phases apart.
__device__ inline double score_of(const BallCounts& own, i64 rule) {
    double rows = 0.0, in_dense = 0.0, in_ball = 0.0;
    for (i64 phase = 0; phase < own.n_phases; ++phase) {
        rows += own.rows(phase);
        in_dense += own.in_dense(phase);
        in_ball += own.in_ball(phase);
    }
    double entropy = 0.0, highest = 0.0, lowest = 1.0, joint = 0.0, between = 0.0, within = 0.0;
    double separate = surprise(in_dense, rows) + surprise(rows - in_dense, rows);
    for (i64 phase = 0; phase < own.n_phases; ++phase) {
        const double size = own.rows(phase), dense = own.in_dense(phase);
        const double rate = own.in_ball(phase) / fmax(size, 1.0), share = dense / fmax(size, 1.0);
        if (rule == ENTROPY) entropy += surprise(own.in_ball(phase), in_ball);
        if (rule == NMI) separate += surprise(size, rows), joint += surprise(dense, rows) + surprise(size - dense, rows);
        highest = fmax(highest, rate);
        lowest = size > 0 ? fmin(lowest, rate) : lowest;
        between += size * fabs(share - in_dense / rows);
        within += 2 * dense * (1 - share);
    }
    if (rule == ENTROPY) return exp(-entropy);
    if (rule == DELTA) return highest - lowest;
    if (rule == NMI) return separate - joint > 1e-12 ? 2 * (separate - joint) / separate : 0.0;
    return rule == FWSA ? between / fmax(within, 1.0) : 1.0;
}

__device__ inline void target_weights(const i64* counts, i64 n_phases, i64 n_balls, i64 rule, double* weights) {
    each(n_balls, [&](i64 ball) { weights[ball] = score_of({counts, n_phases, n_balls, ball}, rule) + 1e-300; });
    const double total = sum_over(n_balls, [&](i64 ball) { return weights[ball]; });
    each(n_balls, [&](i64 ball) { weights[ball] /= total; });
}

struct WeighJob {
    const i64* counts; i64 n_phases; i64 n_balls; i64 rule;
    double* weights;
};

// One block.
KERNEL weigh_balls(const i64* table, int n_jobs) {
    TAKE(WeighJob);
    target_weights(job.counts, job.n_phases, job.n_balls, job.rule, job.weights);
}

struct PriceJob {
    const double* shares; const double* weights; const double* contrast; i64 n_balls; double one;
    i64* base; i64* jump;
};

// One block for each phase: its cost where no ball is dense, and what each dense ball adds.
KERNEL price_balls(const i64* table, int n_jobs) {
    TAKE(PriceJob);
    i64 base = 0;
    for (i64 ball = threadIdx.x; ball < job.n_balls; ball += blockDim.x) {
        const double scale = job.weights[ball] * job.contrast[ball] * job.one, share = job.shares[work.block * job.n_balls + ball];
        base += (i64)(scale * share * share);
        job.jump[work.block * job.n_balls + ball] = (i64)(scale * (1 - 2 * share));
    }
    base = block_total(base);
    if (threadIdx.x == 0) job.base[work.block] = base;
}

struct CentroidsJob {
    const i64* counts; i64 n_phases; i64 n_balls; i64 rule; double learning_rate;
    const double* shares; const double* weights; const double* contrast;
    double* new_shares; double* new_weights; double* scatter; double* unrest;
};

// One block.
KERNEL move_centroids(const i64* table, int n_jobs) {
    TAKE(CentroidsJob);
    double farthest = 0.0, scatter = 0.0, change = 0.0;
    target_weights(job.counts, job.n_phases, job.n_balls, job.rule, job.new_weights);
    for (i64 ball = threadIdx.x; ball < job.n_balls; ball += blockDim.x) {
        const BallCounts own = {job.counts, job.n_phases, job.n_balls, ball};
        for (i64 phase = 0; phase < job.n_phases; ++phase) {
            const i64 cell = phase * job.n_balls + ball;
            const double moved = own.rows(phase) > 0 ? own.in_dense(phase) / own.rows(phase) - job.shares[cell] : 0.0;
            job.new_shares[cell] = job.shares[cell] + moved;
            farthest = fmax(farthest, fabs(moved));
            scatter += own.in_dense(phase) * job.new_shares[cell] * job.contrast[ball];
        }
        const double step = job.learning_rate * (job.new_weights[ball] - job.weights[ball]);
        job.new_weights[ball] = job.weights[ball] + step;
        change += fabs(step);
    }
    scatter = block_total(scatter);
    change = block_total(change);
    farthest = block_total(farthest, 0.0, Larger());
    if (threadIdx.x == 0) *job.scatter = scatter, *job.unrest = fmax(farthest, change);
}

struct RatiosJob {
    const i64* counts; i64 n_phases; i64 n_balls; i64 n_rows;
    float* ratios; float* own_by_ball; float* own_by_phase;
};

// One thread for each ball.
KERNEL rate_balls(const i64* table, int n_jobs) {
    TAKE(RatiosJob);
    const BallCounts own = {job.counts, job.n_phases, job.n_balls, work.thread};
    if (own.ball >= job.n_balls) return;
    double in_ball = 0.0;
    for (i64 phase = 0; phase < job.n_phases; ++phase) in_ball += own.in_ball(phase);
    const double of_one_row = 1 / (in_ball + 1);
    job.own_by_ball[own.ball] = (float)of_one_row;
    for (i64 phase = 0; phase < job.n_phases; ++phase) {
        const double share = (own.rows(phase) + 1) / (job.n_rows + job.n_phases);
        job.ratios[own.ball * job.n_phases + phase] = (float)((own.in_ball(phase) / share + 1) * of_one_row);
        if (!own.ball) job.own_by_phase[phase] = (float)(1 / share);
    }
}
