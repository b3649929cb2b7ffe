// Coordinates that suit a sample. backends/numpy/axes.py and bulk.py are the references.
#include "block.cuh"
#include "jobs.cuh"
#include "small.cuh"
#include "algebra.cuh"

struct AxesJob {
    const float* sample; i64 n_dims; i64 size; i64 n_leading; double softness;
    double* scratch;  // size + 3 (n_dims + 1)²
    float* center; float* axes;
};

// One block.
KERNEL robust_axes(const i64* table, int n_jobs) {
    TAKE(AxesJob);
    const i64 n = job.n_dims, size = job.size;
    Scratch scratch = {job.scratch};
    const Matrix center = scratch.take(n), spread = scratch.take(n), squared = scratch.take(size);
    const Matrix scatter = scratch.take(n, n), vectors = scratch.take(n, n), white = scratch.take(n, n);
    auto centered = [&](i64 dim, i64 at) { return job.sample[dim * size + at] - center[dim]; };
    for (i64 dim = 0; dim < n; ++dim) {
        const float median = select_rank(size, size / 2, [&](i64 at) { return job.sample[dim * size + at]; });
        if (threadIdx.x == 0) center[dim] = median;
    }
    fill(scatter, [](i64, i64) { return 0.0; });
    each_sum(
        n, size, [&](i64 dim, i64 at) { return fabs(centered(dim, at)); },
        [&](i64 dim, double sum) { scatter(dim, dim) = (sum / size) * (sum / size); });

    double reach = 0.0;
    for (int step = 0; step < 3; ++step) {
        if (step) {
            auto weight = [&](i64 at) { return 1 / (reach + squared[at]); };
            const double total = sum_over(size, weight);
            each_sum(
                n, size, [&](i64 dim, i64 at) { return job.sample[dim * size + at] * weight(at); },
                [&](i64 dim, double sum) { center[dim] = sum / total; });
            fill_symmetric_sums(scatter, size, [&](i64 i, i64 j, i64 at) { return centered(i, at) * centered(j, at) * weight(at) / total; });
        }
        each(n, [&](i64 dim) { spread[dim] = sqrt(fmax(scatter(dim, dim), 1e-14)); });
        fill(scatter, [&](i64 i, i64 j) { return scatter(i, j) / (spread[i] * spread[j]); });
        diagonalize(scatter, vectors, scratch);
        recompose(white, scatter, vectors, [](double value) { return inverse_root(value); });
        fill(white, [&](i64 i, i64 j) { return white(i, j) / spread[j]; });
        const double rank = fmax(sum_over(n, [&](i64 dim) { return scatter(dim, dim) > VANISHING; }), 1.0);
        each(size, [&](i64 at) {
            squared[at] = 0.0;
            for (i64 axis = 0; axis < n; ++axis) {
                double coordinate = 0.0;
                for (i64 dim = 0; dim < n; ++dim) coordinate += white(axis, dim) * centered(dim, at);
                squared[at] += coordinate * coordinate;
            }
        });
        const double quartile = select_rank(size, 3 * size / 4, [&](i64 at) { return (float)squared[at]; });
        const double trimmed_mean = sum_over(size, [&](i64 at) { return fmin(squared[at], 25 * rank); }) / size;
        reach = fmax(fmax(quartile, 0.05 * trimmed_mean), 1e-12) * (1 + job.softness / (1.4 * rank));
    }

    each(n * n, [&](i64 cell) {
        const i64 axis = cell / n, dim = cell % n;
        const double value = scatter(axis, axis);
        i64 n_stronger = 0;
        for (i64 other = 0; other < n; ++other)
            n_stronger += scatter(other, other) > value || (scatter(other, other) == value && other > axis);
        job.axes[cell] = (float)(white[cell] / sqrt(reach));
        if (n_stronger < job.n_leading)
            job.axes[(n + n_stronger) * n + dim] = (float)(vectors(dim, axis) * inverse_root(value) / spread[dim] / sqrt(reach));
        if (!axis) job.center[dim] = (float)center[dim];
    });
}

__device__ inline void second_moments(Matrix out, const float* lines, i64 size) {
    fill_symmetric_sums(out, size, [&](i64 i, i64 j, i64 at) { return (double)lines[i * size + at] * lines[j * size + at]; });
    fill(out, [&](i64 i, i64 j) { return out(i, j) / size; });
}

struct OrthogonalJob {
    const float* features; i64 n_features; i64 size; const i64* lines; const i64* group; i64 n_effects;
    double* scratch;  // 6 (n_features + 1)²
    double* to_effects; float* effects;
};

// One block. `projection` is the sum of d dᵀ over the orthonormal directions d of the groups so far.
KERNEL orthogonalize(const i64* table, int n_jobs) {
    TAKE(OrthogonalJob);
    const i64 n = job.n_features;
    Scratch lasting = {job.scratch};
    const Matrix gram = lasting.take(n, n), projection = lasting.take(n, n);
    const Matrix to_effects = matrix_at(job.to_effects, job.n_effects, n);
    second_moments(gram, job.features, job.size);
    fill(projection, [](i64 i, i64 j) { return !i && !j; });
    fill(to_effects, [](i64 i, i64 j) { return !i && !j; });
    for (i64 first = 1, count; first < job.n_effects; first += count) {
        count = lower_bound(job.group, job.n_effects, job.group[first] + 1) - first;
        const i64* lines = job.lines + first;
        Scratch scratch = lasting;
        const Matrix residual = matrix_at(job.to_effects + first * n, count, n), mixed = scratch.take(count, n);
        const Matrix covariance = scratch.take(count, count), vectors = scratch.take(count, count);
        const Matrix inverse = scratch.take(count, count), scale = scratch.take(count);
        fill(residual, [&](i64 i, i64 j) { return (lines[i] == j) - product(gram, projection, lines[i], j); });
        multiply(mixed, residual, gram);
        multiply(covariance, mixed, residual.turned());
        each(count, [&](i64 i) {
            const double variance = covariance(i, i);
            scale[i] = variance > 1e-5 * gram(lines[i], lines[i]) + 1e-14 ? 1 / sqrt(variance) : 0.0;
        });
        fill(residual, [&](i64 i, i64 j) { return residual(i, j) * scale[i]; });
        fill(covariance, [&](i64 i, i64 j) { return covariance(i, j) * scale[i] * scale[j]; });
        diagonalize(covariance, vectors, scratch);
        recompose(inverse, covariance, vectors, [](double value) { return value > VANISHING ? 1 / value : 0.0; });
        multiply(mixed, inverse, residual);
        fill(projection, [&](i64 i, i64 j) { return projection(i, j) + product(residual.turned(), mixed, i, j); });
    }
    each(job.n_effects * job.size, [&](i64 cell) {
        double sum = 0.0;
        for (i64 line = 0; line < n; ++line) sum += to_effects(cell / job.size, line) * job.features[line * job.size + cell % job.size];
        job.effects[cell] = (float)sum;
    });
}

struct DecorrelateJob {
    const float* lines; i64 n_lines; i64 size; double ridge;
    double* scratch;  // 2 (n_lines + 1)²
    double* found;
};

// One block.
KERNEL decorrelate(const i64* table, int n_jobs) {
    TAKE(DecorrelateJob);
    const i64 n = job.n_lines;
    Scratch scratch = {job.scratch};
    const Matrix moments = scratch.take(n, n), vectors = scratch.take(n, n);
    second_moments(moments, job.lines, job.size);
    diagonalize(moments, vectors, scratch);
    recompose(matrix_at(job.found, n, n), moments, vectors, [&](double value) { return 1 / sqrt(fmax(value, 0.0) + job.ridge); });
}

struct BulkJob {
    const float* sample; i64 n_dims; i64 size; const float* probabilities; i64 n_phases;
    const float* center; const float* whitening;
    i64 bulk_rank; i64 tail_rank; double least_edge; double trim_edges;
    float* rows;      // n_dims + 2 lines
    double* scratch;  // (n_phases + 2) (n_dims + 2)²
    double* edge; float* whitenings; double* tail_index;
};

// The edge holds the bulk of the points, and the nearest quarter of each phase's.
__device__ inline double find_edge(const BulkJob& job, const float* distances) {
    double edge = fmax((double)select_rank(job.size, job.bulk_rank, [&](i64 at) { return distances[at]; }), job.least_edge);
    for (i64 phase = 0; phase < job.n_phases; ++phase) {
        auto is_home = [&](i64 at) {
            for (i64 other = 0; other < job.n_phases; ++other)
                if (job.probabilities[other * job.size + at] > job.probabilities[phase * job.size + at]) return false;
            return true;
        };
        const i64 count = (i64)sum_over(job.size, is_home);
        if (count < 2) continue;
        edge = fmax(edge, (double)select_rank(job.size, count / 4, [&](i64 at) { return is_home(at) ? distances[at] : 3e38f; }));
    }
    return edge;
}

// Hill's estimate, with each distance taken against the typical one of its phase. Scratch: n_phases.
__device__ inline double find_tail_index(const BulkJob& job, const float* distances, float* logs, Matrix sizes, Scratch scratch) {
    const Matrix typical = scratch.take(job.n_phases);
    each(job.size, [&](i64 at) { logs[at] = logf(distances[at] + 0.05f); });
    each_sum(
        job.n_phases, job.size, [&](i64 phase, i64 at) { return logs[at] * job.probabilities[phase * job.size + at]; },
        [&](i64 phase, double sum) { typical[phase] = sum / sizes[phase]; });
    each(job.size, [&](i64 at) {
        for (i64 phase = 0; phase < job.n_phases; ++phase) logs[at] -= (float)typical[phase] * job.probabilities[phase * job.size + at];
    });
    const float start = select_rank(job.size, job.tail_rank, [&](i64 at) { return logs[at]; });
    return (job.size - job.tail_rank - 1) / (sum_over(job.size, [&](i64 at) { return fmaxf(logs[at] - start, 0.0f); }) + 1e-9);
}

// One block.
KERNEL find_bulk(const i64* table, int n_jobs) {
    TAKE(BulkJob);
    const i64 n = job.n_dims, size = job.size, k = job.n_phases;
    float *white = job.rows, *distances = white + n * size;
    Scratch scratch = {job.scratch};
    const Matrix sizes = scratch.take(k), leaning = scratch.take(k), means = scratch.take(k, n), covariances = scratch.take(k, n * n);
    auto mass = [&](i64 phase, i64 at) { return job.probabilities[phase * size + at] + 1e-9; };
    auto weight = [&](i64 phase, i64 at) { return mass(phase, at) / sizes[phase]; };
    each(size, [&](i64 at) {
        float squared = 0.0f;
        for (i64 axis = 0; axis < n; ++axis) {
            float coordinate = 0.0f;
            for (i64 dim = 0; dim < n; ++dim) coordinate += job.whitening[axis * n + dim] * (job.sample[dim * size + at] - job.center[dim]);
            white[axis * size + at] = coordinate;
            squared += coordinate * coordinate;
        }
        distances[at] = sqrtf(squared) + 1e-30f;
    });
    each_sum(k, size, mass, [&](i64 phase, double sum) { sizes[phase] = sum; });
    const double edge = find_edge(job, distances), tail_index = find_tail_index(job, distances, distances + size, sizes, scratch);
    if (threadIdx.x == 0) *job.edge = edge, *job.tail_index = tail_index;

    each(n * size, [&](i64 cell) { white[cell] *= fminf((float)(job.trim_edges * edge) / distances[cell % size], 1.0f); });
    each_sum(
        k, size, [&](i64 phase, i64 at) { return weight(phase, at) * weight(phase, at); },
        [&](i64 phase, double sum) { leaning[phase] = n / (n + 1 / sum); });
    each_sum(
        k * n, size, [&](i64 cell, i64 at) { return weight(cell / n, at) * white[cell % n * size + at]; },
        [&](i64 cell, double sum) { means[cell] = sum; });
    for (i64 phase = 0; phase < k; ++phase)
        fill_symmetric_sums(matrix_at(&covariances(phase, 0), n, n), size, [&](i64 i, i64 j, i64 at) {
            return weight(phase, at) * (white[i * size + at] - means(phase, i)) * (white[j * size + at] - means(phase, j));
        });
    const Matrix factor = scratch.take(n, n), inverse = scratch.take(n, n);
    for (i64 phase = 0; phase < k; ++phase) {
        each(n * n, [&](i64 cell) {
            double pooled = 0.0;
            for (i64 other = 0; other < k; ++other) pooled += covariances(other, cell) / k;
            factor[cell] = covariances(phase, cell) + leaning[phase] * (pooled - covariances(phase, cell));
        });
        const double ridge = 1e-8 + 1e-5 * sum_over(n, [&](i64 dim) { return factor(dim, dim); });
        each(n, [&](i64 dim) { factor(dim, dim) += ridge; });
        factorize(factor);
        invert_lower(inverse, factor);
        each(n * n, [&](i64 cell) { job.whitenings[phase * n * n + cell] = (float)inverse[cell]; });
    }
}
