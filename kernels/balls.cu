// Ball membership as bits, and sums over them. Row t is bit t % 32 of 32-bit word t / 32.
#include "block.cuh"
#include "jobs.cuh"
#include "small.cuh"

constexpr int BALLS_PER_THREAD = 8;

struct LloydJob {
    const float* sample; i64 n_dims; i64 n_rows; const float* seeds; i64 n_balls; i64 steps;
    int* nearest; float* centers;
};

// One block. A centre's rows are added in their order, so it has the same bits as on the CPU.
KERNEL lloyd(const i64* table, int n_jobs) {
    TAKE(LloydJob);
    const i64 n_cells = job.n_balls * job.n_dims;
    for (i64 cell = threadIdx.x; cell < n_cells; cell += blockDim.x) job.centers[cell] = job.seeds[cell];
    for (i64 step = 0; step < job.steps; ++step) {
        __syncthreads();  // the centres are written
        for (i64 row = threadIdx.x; row < job.n_rows; row += blockDim.x) {
            float least = 0.0f;
            for (i64 ball = 0; ball < job.n_balls; ++ball) {
                float distance = 0.0f;
                for (i64 dim = 0; dim < job.n_dims; ++dim) {
                    const float difference = job.sample[dim * job.n_rows + row] - job.centers[ball * job.n_dims + dim];
                    distance += difference * difference;
                }
                if (!ball || distance < least) least = distance, job.nearest[row] = (int)ball;
            }
        }
        __syncthreads();  // every row has its centre
        for (i64 cell = threadIdx.x; cell < n_cells; cell += blockDim.x) {
            const float* line = job.sample + cell % job.n_dims * job.n_rows;
            const int ball = (int)(cell / job.n_dims);
            double sum = 0.0, count = 0.0;
            for (i64 row = 0; row < job.n_rows; ++row)
                if (job.nearest[row] == ball) sum += line[row], count += 1.0;
            if (count > 0.0) job.centers[cell] = (float)(sum / count);
        }
    }
}

// With no neighbours, every row is one.
struct RadiusJob {
    const float* points; i64 n_dims; i64 n_rows;
    const float* centers; const i64* neighbours; i64 n_neighbours; i64 size;
    float* found;  // for each ball: its centre, and then its squared radius
};

// One block for each ball. Each pass of the selection measures the distances again, so they take no memory.
KERNEL select_radius(const i64* table, int n_jobs) {
    TAKE(RadiusJob);
    const float* center = job.centers + work.block * job.n_dims;
    const float radius = select_rank(job.n_neighbours, job.size - 1, [&](i64 at) {
        const i64 row = job.neighbours ? job.neighbours[work.block * job.n_neighbours + at] : at;
        float distance = 0.0f;
        for (i64 dim = 0; dim < job.n_dims; ++dim) {
            const float difference = job.points[dim * job.n_rows + row] - center[dim];
            distance += difference * difference;
        }
        return distance;
    });
    for (i64 dim = threadIdx.x; dim <= job.n_dims; dim += blockDim.x)
        job.found[work.block * (job.n_dims + 1) + dim] = dim < job.n_dims ? center[dim] : radius;
}

struct MembershipJob {
    const float* points; i64 n_dims; i64 n_rows;
    const float* centers; const float* radii; i64 n_balls;
    i64 n_words; unsigned* bits;
};

// One thread for each row and each eight balls, so a row is read once for the eight. Built with
// --fmad=false, the distance has the same bits as on the CPU.
KERNEL membership(const i64* table, int n_jobs) {
    TAKE(MembershipJob);
    const i64 row = work.thread % (32 * job.n_words), first = work.thread / (32 * job.n_words) * BALLS_PER_THREAD;
    if (first >= job.n_balls) return;
    float distance[BALLS_PER_THREAD] = {};
    for (i64 dim = 0; dim < job.n_dims; ++dim) {
        const float value = row < job.n_rows ? job.points[dim * job.n_rows + row] : 0.0f;
#pragma unroll
        for (int i = 0; i < BALLS_PER_THREAD; ++i) {
            const float difference = first + i < job.n_balls ? value - job.centers[(first + i) * job.n_dims + dim] : 0.0f;
            distance[i] += difference * difference;
        }
    }
#pragma unroll
    for (int i = 0; i < BALLS_PER_THREAD; ++i) {
        if (first + i >= job.n_balls) break;
        const unsigned word = __ballot_sync(WHOLE_WARP, row < job.n_rows && distance[i] <= job.radii[first + i]);
        if (row % 32 == 0) job.bits[(first + i) * job.n_words + row / 32] = word;
    }
}

struct BlocksJob {
    const u64* bits; i64 stride; i64 n_words;
    const i64* sampled; i64 n_sampled; i64 n_levels; i64 most_levels;
    i64* sums;
};

struct Sums {
    i64 products, pairs, events, squares;

    __device__ Sums operator+(Sums other) const {
        return {products + other.products, pairs + other.pairs, events + other.events, squares + other.squares};
    }
};

// The events in a block of 8 << level rows.
__device__ inline i64 events_in(const BlocksJob& job, const u64* bits, i64 level, i64 block) {
    if (level < 3) {
        const int size = 8 << level, per_word = 8 >> level;
        return __popcll(bits[job.sampled[block / per_word]] >> (block % per_word * size) & ((1ull << size) - 1));
    }
    i64 events = 0;
    for (i64 word = block << (level - 3); word < (block + 1) << (level - 3); ++word) events += __popcll(bits[word]);
    return events;
}

// One block for each ball.
KERNEL count_blocks(const i64* table, int n_jobs) {
    TAKE(BlocksJob);
    const u64* bits = job.bits + work.block * job.stride;
    for (i64 level = 0; level < job.most_levels; ++level) {
        const i64 span = level >= job.n_levels ? 0 : level < 3 ? 8 >> level : job.n_words >> (level - 3);
        Sums mine = {};
        for (i64 block = threadIdx.x; block < (level < 3 ? job.n_sampled * span : span); block += blockDim.x) {
            const i64 own = events_in(job, bits, level, block), has_next = (block + 1) % span != 0;
            const i64 next = has_next ? events_in(job, bits, level, block + 1) : 0;
            mine = mine + Sums{own * next, has_next * (own + next), own, own * own};
        }
        mine = block_total(mine);
        if (threadIdx.x == 0) ((Sums*)job.sums)[work.block * job.most_levels + level] = mine;
    }
}

struct EvidenceJob {
    const u64* bits; i64 n_balls; i64 n_words; i64 n_rows;
    const float* ratios; i64 n_phases; double prior;
    const short* labels; const float* own_by_ball; const float* own_by_phase;
    float* lines;
};

// One thread for each phase and row. A warp shares every word that it reads.
KERNEL ball_evidence(const i64* table, int n_jobs) {
    TAKE(EvidenceJob);
    const i64 row = work.thread % job.n_rows, phase = work.thread / job.n_rows;
    if (phase >= job.n_phases) return;
    const bool is_own = job.labels && job.labels[row] == phase;
    float sum = 0.0f, own = 0.0f, count = 0.0f;
    for (i64 ball = 0; ball < job.n_balls; ++ball) {
        if (!(job.bits[ball * job.n_words + row / 64] >> (row % 64) & 1)) continue;
        sum += job.ratios[ball * job.n_phases + phase], count += 1.0f;
        if (is_own) own += job.own_by_ball[ball];
    }
    if (is_own) sum = fmaxf(sum - own * job.own_by_phase[phase], 0.0f);
    job.lines[work.thread] = logf((sum + (float)job.prior) / (count + (float)job.prior));
}
