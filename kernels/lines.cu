// Features, the regression on them, and sums of products of lines.
#include "block.cuh"
#include "jobs.cuh"

struct FeaturesJob {
    const float* points; i64 n_dims; i64 n_rows;
    const float* center; const float* axes; i64 n_axes; const i64* products; i64 n_products;
    float* features;
};

// One thread for each row.
KERNEL features(const i64* table, int n_jobs) {
    TAKE(FeaturesJob);
    if (work.thread >= job.n_rows) return;
    const i64 n = job.n_rows;
    float *own = job.features + work.thread, squared = 1.0f;
    for (i64 axis = 0; axis < job.n_axes; ++axis) {
        float coordinate = 0.0f;
        for (i64 dim = 0; dim < job.n_dims; ++dim)
            coordinate += job.axes[axis * job.n_dims + dim] * (job.points[dim * n + work.thread] - job.center[dim]);
        own[(2 + axis) * n] = coordinate;
        if (axis < job.n_dims) squared += coordinate * coordinate;
    }
    const float pull = 1.0f / sqrtf(squared);
    own[0] = 1.0f, own[n] = pull;
    for (i64 axis = 0; axis < job.n_axes; ++axis) own[(2 + axis) * n] *= pull;
    for (i64 index = 0; index < job.n_products; ++index)
        own[(2 + job.n_axes + index) * n] = own[job.products[2 * index] * n] * own[job.products[2 * index + 1] * n];
}

// out = weights * lines + other_weight * others, or + other_weights * others where those are given.
// With a bias, each line of the weights ends in one.
struct MixJob {
    const float* lines; i64 n_lines; i64 n_rows; const float* weights; i64 n_out; i64 has_bias;
    const float* others; double other_weight; const float* other_weights;
    float* out;
};

// One thread for each line of the result and each row.
KERNEL mix(const i64* table, int n_jobs) {
    TAKE(MixJob);
    const i64 row = work.thread % job.n_rows, own = work.thread / job.n_rows;
    if (own >= job.n_out) return;
    const float* weights = job.weights + own * (job.n_lines + job.has_bias);
    float sum = 0.0f;
    for (i64 line = 0; line < job.n_lines; ++line) {
        sum += weights[line] * job.lines[line * job.n_rows + row];
        if (job.other_weights) sum += job.other_weights[own * job.n_lines + line] * job.others[line * job.n_rows + row];
    }
    if (job.has_bias) sum += weights[job.n_lines];
    job.out[work.thread] = job.others && !job.other_weights ? sum + (float)job.other_weight * job.others[work.thread] : sum;
}

struct SoftmaxJob {
    float* logits; i64 n_phases; i64 n_rows;  // they become log probabilities
    const float* targets; const float* balls;
    float* fitted;  // a line for each phase, and then each row's part in the balls' gradient
    float* errors;
};

// One thread for each row.
KERNEL softmax(const i64* table, int n_jobs) {
    TAKE(SoftmaxJob);
    if (work.thread >= job.n_rows) return;
    const i64 end = job.n_phases * job.n_rows;
    float top = job.logits[work.thread], mass = 0.0f, along_balls = 0.0f;
    for (i64 cell = work.thread; cell < end; cell += job.n_rows) top = fmaxf(top, job.logits[cell]);
    for (i64 cell = work.thread; cell < end; cell += job.n_rows) mass += expf(job.logits[cell] - top);
    for (i64 cell = work.thread; cell < end; cell += job.n_rows) {
        const float log_fitted = job.logits[cell] - top - logf(mass), fitted = expf(log_fitted);
        job.logits[cell] = log_fitted, job.fitted[cell] = fitted, job.errors[cell] = job.targets[cell] - fitted;
        if (job.balls) along_balls += job.errors[cell] * (job.balls[cell] - job.balls[work.thread]);
    }
    job.fitted[end + work.thread] = along_balls;
}

struct BlockSumsJob {
    const float* lines; i64 n_lines; i64 n_rows; i64 width; i64 n_blocks; double factor;
    float* sums;
};

// One thread for each line and block of rows.
KERNEL block_sums(const i64* table, int n_jobs) {
    TAKE(BlockSumsJob);
    if (work.thread >= job.n_lines * job.n_blocks) return;
    const float* own = job.lines + work.thread / job.n_blocks * job.n_rows + work.thread % job.n_blocks * job.width;
    float sum = 0.0f;
    for (i64 row = 0; row < job.width; ++row) sum += own[row];
    job.sums[work.thread] = sum * (float)job.factor;
}

struct PyramidJob {
    const float* means; i64 n_blocks; i64 stride;
    float* pyramid;
};

// One block for each line: its centred means, and after them each coarser scale.
KERNEL pyramid(const i64* table, int n_jobs) {
    TAKE(PyramidJob);
    const float* means = job.means + work.block * job.n_blocks;
    float* level = job.pyramid + work.block * job.stride;
    double sum = 0.0;
    for (i64 at = threadIdx.x; at < job.n_blocks; at += blockDim.x) sum += means[at];
    const float middle = (float)(block_total(sum) / job.n_blocks);
    for (i64 at = threadIdx.x; at < job.n_blocks; at += blockDim.x) level[at] = means[at] - middle;
    for (i64 count = job.n_blocks, end = count; end < job.stride; level += count, count /= 2, end += count) {
        __syncthreads();  // the finer scale is written
        for (i64 at = threadIdx.x; at < count / 2; at += blockDim.x)
            level[count + at] = (level[2 * at] + level[2 * at + 1]) * 0.70710678f;
    }
}

// Sums over t < count of a[i][a_first + t step] * b[j][b_first + t step]. With no b, of a alone; with no n_b,
// of each line of a and the same line of b. A job's tiles depend on its own count only, and the host adds them.
struct ProductsJob {
    const float* a; i64 n_a; i64 a_stride; i64 a_first;
    const float* b; i64 n_b; i64 b_stride; i64 b_first;
    i64 count; i64 step; i64 n_tiles; i64 most_tiles;
    double* sums;
};

// One block for each i, j and tile. A tile past the job's own is zero.
KERNEL products(const i64* table, int n_jobs) {
    TAKE(ProductsJob);
    const i64 pair = work.block / job.most_tiles, i = job.n_b ? pair / job.n_b : pair, j = job.n_b ? pair % job.n_b : pair;
    float sum = 0.0f;
    const i64 tile = work.block % job.most_tiles, count = tile < job.n_tiles ? job.count : 0;
    for (i64 at = tile * blockDim.x + threadIdx.x; at < count; at += job.n_tiles * blockDim.x) {
        const float value = job.a[i * job.a_stride + job.a_first + at * job.step];
        sum += job.b ? value * job.b[j * job.b_stride + job.b_first + at * job.step] : value;
    }
    const double total = block_total((double)sum);
    if (threadIdx.x == 0) job.sums[work.block] = total;
}
