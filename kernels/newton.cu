// Newton's step for the regression, with Laplace's approximation of its posterior.
// backends/numpy/newton.py and priors.py are the references. There are C = k - 1 contrasts of E effects, and P = C E + 1.
#include "block.cuh"
#include "jobs.cuh"
#include "small.cuh"
#include "algebra.cuh"

struct CurvatureJob {
    const float* log_fitted; const float* balls; i64 n_phases; i64 n_rows; const float* contrasts;  // those are (k, C)
    i64 span; i64 size; double shift; const float* effects; i64 n_effects; double scale;
    float* terms;  // lines: C x C covariances, C of the balls' contrasts, k fitted probabilities, and C means
    double* curvature;
};

// One thread for each sampled row: the covariance of the contrasts under its fitted probabilities.
KERNEL weigh_sample(const i64* table, int n_jobs) {
    TAKE(CurvatureJob);
    if (work.thread >= job.size) return;
    const i64 k = job.n_phases, free = k - 1, size = job.size, row = sampled_row(job.span, size, job.shift, work.thread);
    float *covariances = job.terms + work.thread, *balls = covariances + free * free * size;
    float *fitted = balls + free * size, *means = fitted + k * size;
    for (i64 phase = 0; phase < k; ++phase) fitted[phase * size] = expf(fmaxf(job.log_fitted[phase * job.n_rows + row], -20.0f));
    for (i64 a = 0; a < free; ++a) {
        float mean = 0.0f, of_balls = 0.0f;
        for (i64 phase = 0; phase < k; ++phase) {
            mean += job.contrasts[phase * free + a] * fitted[phase * size];
            if (job.balls) of_balls += job.contrasts[phase * free + a] * job.balls[phase * job.n_rows + row];
        }
        means[a * size] = mean;
        balls[a * size] = of_balls;
    }
    for (i64 pair = 0; pair < free * free; ++pair) {
        const i64 a = pair / free, b = pair % free;
        float moment = 0.0f;
        for (i64 phase = 0; phase < k; ++phase)
            moment += job.contrasts[phase * free + a] * job.contrasts[phase * free + b] * fitted[phase * size];
        covariances[pair * size] = moment - means[a * size] * means[b * size];
    }
}

// One block for each line of the lower triangle. The last is that of the balls' evidence.
KERNEL sum_curvature(const i64* table, int n_jobs) {
    TAKE(CurvatureJob);
    const int free = (int)job.n_phases - 1, size = (int)job.size, n_effects = (int)job.n_effects;
    const int line = (int)work.block, last = free * n_effects;
    const float* balls = job.terms + free * free * size;
    auto covariance = [&](int a, int b, i64 at) { return job.terms[(a * free + b) * size + at]; };
    auto effect = [&](int parameter, i64 at) { return job.effects[parameter % n_effects * size + at]; };
    auto with_balls = [&](int b, i64 at) {
        float sum = 0.0f;
        for (int a = 0; a < free; ++a) sum += covariance(a, b, at) * balls[a * size + at];
        return sum;
    };
    auto term = [&](i64 cell, i64 at) {
        const int column = (int)cell;
        if (line < last) return effect(line, at) * covariance(line / n_effects, column / n_effects, at) * effect(column, at);
        if (column < last) return with_balls(column / n_effects, at) * effect(column, at);
        float sum = 0.0f;
        for (int b = 0; b < free; ++b) sum += with_balls(b, at) * balls[b * size + at];
        return sum;
    };
    each_sum(line + 1, size, term, [&](i64 column, double sum) { job.curvature[line * (last + 1) + column] = sum * job.scale; });
}

struct NewtonJob {
    const double* parameters; const double* gradient; const double* prior; double occam; i64 n_parameters;
    i64 is_stale; double* curvature; const bool* is_kept; const i64* group; i64 n_effects;
    double own_bar; double group_bar; double least_signal; double widest_prior;
    double* scratch;  // 2 (P + 2)², where it is stale
    double* covariance; double* new_prior; double* new_occam; double* move;
};

// covariance = (curvature + 1 / prior)⁻¹, and the log determinant of that sum. Where rounding has left it short of
// definite, its diagonal is raised until it is.
__device__ inline double invert_posterior(const NewtonJob& job, Scratch scratch) {
    const i64 n = job.n_parameters;
    const Matrix curvature = matrix_at(job.curvature, n, n), factor = scratch.take(n, n), inverse = scratch.take(n, n);
    for (double growth = 0.0; growth < 1e7; growth = growth > 0.0 ? 100 * growth : 1e-3) {
        fill(factor, [&](i64 i, i64 j) {
            if (i == j) return (1 + growth) * ((1 + 1e-5) * fabs(curvature(i, i)) + 1e-6 + 1 / job.new_prior[i]);
            return j < i && growth < 1e4 ? curvature(i, j) : 0.0;
        });
        if (factorize(factor)) break;
    }
    invert_lower(inverse, factor);
    multiply(matrix_at(job.covariance, n, n), inverse.turned(), inverse);
    return log_determinant(factor);
}

// Of the move covariance (gradient - parameters / prior).
__device__ inline double step_of(const NewtonJob& job, i64 line) {
    double sum = 0.0;
    for (i64 at = 0; at < job.n_parameters; ++at)
        sum += job.covariance[at * job.n_parameters + line] * (job.gradient[at] - job.parameters[at] / job.new_prior[at]);
    return sum;
}

// Each prior variance goes halfway to what the rows support of it. Returns the cost of choosing the effects in use.
__device__ inline double revise_prior(const NewtonJob& job, Scratch scratch) {
    const i64 n = job.n_parameters, n_effects = job.n_effects, free = n / n_effects;
    const Matrix precision = scratch.take(n), scores = scratch.take(n), signal = scratch.take(n_effects);
    auto over_contrasts = [&](Matrix values, i64 effect) {
        double sum = 0.0;
        for (i64 a = 0; a < free; ++a) sum += values[a * n_effects + effect];
        return sum / free;
    };
    each(n, [&](i64 at) {
        const double variance = job.covariance[at * (n + 1)], estimate = job.parameters[at] + step_of(job, at);
        precision[at] = fmax(1 / variance - 1 / job.new_prior[at], 1e-3);
        scores[at] = at == n - 1 && estimate <= 0 ? 0.0 : (estimate / variance) * (estimate / variance) / precision[at];
    });
    each(n_effects, [&](i64 effect) {
        double size = 0.0, sum = 0.0;
        for (i64 other = 0; other < n_effects; ++other) {
            if (job.group[other] != job.group[effect] || !job.is_kept[other]) continue;
            size += 1;
            sum += fmin(over_contrasts(scores, other), job.own_bar);
        }
        const double least = fmax(size > 1 ? sum / size - job.group_bar : 0.0, job.least_signal / sqrt(1 + fmax(size, 1.0) / 10));
        signal[effect] = fmax(over_contrasts(scores, effect) - 1 - (job.own_bar - 1) / sqrt((double)free), least);
    });
    each(n, [&](i64 at) {
        const i64 effect = at % n_effects;
        if (at < n - 1 && !effect) return;  // the intercepts stay free
        const double wanted = at < n - 1 ? signal[effect] / over_contrasts(precision, effect)
                                         : fmax(scores[at] - job.own_bar, job.least_signal) / precision[at];
        job.new_prior[at] = sqrt(fmin(wanted, job.widest_prior) * job.new_prior[at]);
    });
    const double kept = sum_over(n_effects, [&](i64 effect) { return job.is_kept[effect]; });
    const double used = sum_over(n_effects, [&](i64 effect) {
        return job.is_kept[effect] && signal[effect] > 0.2 ? signal[effect] / (1 + signal[effect]) : 0.0;
    });
    return lgamma(kept + 1) - lgamma(used + 1) - lgamma(kept - used + 1);
}

// Once under the old priors, to revise them, and once under the new. Returns the Occam factor's cost.
__device__ inline double laplace(const NewtonJob& job) {
    const i64 n = job.n_parameters, n_effects = job.n_effects, free = n / n_effects;
    Scratch scratch = {job.scratch};
    invert_posterior(job, scratch);
    const double choice = revise_prior(job, scratch), whole = invert_posterior(job, scratch);
    // The slopes' determinant is the whole one times that of the intercepts' covariance.
    const Matrix intercepts = scratch.take(free, free);
    fill(intercepts, [&](i64 a, i64 b) { return job.covariance[(a * n + b) * n_effects]; });
    factorize(intercepts);
    const double of_priors = sum_over(n, [&](i64 at) { return at < n - 1 && at % n_effects == 0 ? 0.0 : log(job.new_prior[at]); });
    return 0.5 * (whole + of_priors + log_determinant(intercepts)) + choice;
}

// One block. The move is held so that the weight of the balls' evidence stays at least zero.
KERNEL newton(const i64* table, int n_jobs) {
    TAKE(NewtonJob);
    const i64 last = job.n_parameters - 1;
    each(job.n_parameters, [&](i64 at) { job.new_prior[at] = job.prior[at]; });
    const double occam = job.is_stale ? laplace(job) : job.occam;
    if (threadIdx.x == 0) *job.new_occam = occam;
    each(job.n_parameters, [&](i64 at) { job.move[at] = step_of(job, at); });
    const double* along = job.covariance + last * job.n_parameters;
    const double excess = fmin(job.parameters[last] + job.move[last], 0.0) / along[last];
    each(job.n_parameters, [&](i64 at) { job.move[at] -= along[at] * excess; });
}
