// Evidence that does not turn back beyond the bulk of the fitted rows. The request Tails has the rule.
#include "block.cuh"
#include "jobs.cuh"

struct TailsJob {
    const float* logits; const float* points; const float* features; i64 n_rows;
    const float* center; i64 n_dims; const i64* degrees; const float* weights; i64 n_features; i64 n_phases;
    const float* centers; const float* radii; const float* ratios; i64 n_balls; double ball_weight; double prior;
    double edge; double far; double fill; double ceiling; double first_angle; i64 n_steps; const float* whitenings; double gain;
    float* gains;  // scratch, a line for each phase
    float* out;
};

// The logit along a ray: a constant, and the coefficients of sin(t)^p and cos(t)^p for p = 1 to 4.
struct Ray {
    float constant, sines[4], cosines[4];

    __device__ float at(float sine, float cosine) const {
        float of_sine = 0.0f, of_cosine = 0.0f;
#pragma unroll
        for (int p = 3; p >= 0; --p) of_sine = (of_sine + sines[p]) * sine, of_cosine = (of_cosine + cosines[p]) * cosine;
        return constant + of_sine + of_cosine;
    }
};

// sin and cos up to a right angle, by their series: the library's own reduce any angle, in local memory.
__device__ inline float at_angle(const Ray& ray, float angle) {
    float sine = 1.0f, cosine = 1.0f;
#pragma unroll
    for (int n = 12; n > 0; n -= 2)
        sine = 1.0f - sine * angle * angle / (n * (n + 1)), cosine = 1.0f - cosine * angle * angle / (n * (n - 1));
    return ray.at(sine * angle, cosine);
}

// Of one phase's logit, less another's unless that is -1. `sine` is of the row's own angle.
__device__ inline Ray ray_of(const TailsJob& job, i64 row, float sine, i64 phase, i64 other) {
    Ray ray = {};
    for (i64 line = 0; line < job.n_features; ++line) {
        const float weight = job.weights[phase * job.n_features + line] - (other < 0 ? 0.0f : job.weights[other * job.n_features + line]);
        const int degree = (int)job.degrees[line];
        float value = weight * job.features[line * job.n_rows + row];
        if (!degree) ray.constant += weight;
#pragma unroll
        for (int p = 0; p < 4; ++p) {
            value /= sine;
            if (degree == p + 1) ray.sines[p] += value;
            if (degree == -p - 1) ray.cosines[p] += weight;
        }
    }
    return ray;
}

// Of the point that lies `share` of the way from the centre to the row.
__device__ inline float ball_evidence_at(const TailsJob& job, i64 row, float share, i64 phase) {
    float sum = (float)job.prior, count = (float)job.prior;
    for (i64 ball = 0; ball < job.n_balls; ++ball) {
        float distance = 0.0f;
        for (i64 dim = 0; dim < job.n_dims; ++dim) {
            const float value = job.center[dim] + (job.points[dim * job.n_rows + row] - job.center[dim]) * share;
            const float difference = value - job.centers[ball * job.n_dims + dim];
            distance += difference * difference;
        }
        if (distance <= job.radii[ball]) sum += job.ratios[ball * job.n_phases + phase], count += 1.0f;
    }
    return logf(sum / count);
}

// One thread for each row.
KERNEL tails(const i64* table, int n_jobs) {
    TAKE(TailsJob);
    const i64 row = work.thread, n = job.n_rows;
    if (row >= n) return;
    const float cosine = job.features[n + row], sine = sqrtf(1.0f - fminf(cosine * cosine, 1.0f)), first = (float)job.first_angle;
    if (!(sine > (float)job.edge * cosine)) {
        for (i64 phase = 0; phase < job.n_phases; ++phase) job.out[phase * n + row] = job.logits[phase * n + row];
        return;
    }
    for (i64 phase = 0; phase < job.n_phases; ++phase) {
        float squared = 0.0f;
        for (i64 axis = 0; axis < job.n_dims; ++axis) {
            float along = 0.0f;
            for (i64 dim = 0; dim <= axis; ++dim)
                along += job.whitenings[(phase * job.n_dims + axis) * job.n_dims + dim] * job.features[(2 + dim) * n + row];
            squared += along * along;
        }
        job.gains[phase * n + row] = -(float)(job.gain * job.edge) * sqrtf(squared) / sine;
    }
    const float width = (1.57079633f - first) / job.n_steps, taken = 3e38f;
    const int passed = (int)fminf(fmaxf((acosf(cosine) - first) / width, 0.0f), job.n_steps - 1.0f);
    float logit = 0.0f, gain = 0.0f;
    for (i64 place = 0, narrow = -1; place < job.n_phases; ++place) {
        i64 wide = 0;
        for (i64 phase = 1; phase < job.n_phases; ++phase)
            if (job.gains[phase * n + row] < job.gains[wide * n + row]) wide = phase;
        const float earned = (job.gains[wide * n + row] - gain) * fmaxf(1.0f - (float)job.far * cosine / sine, 0.0f);
        gain = job.gains[wide * n + row], job.gains[wide * n + row] = taken;
        const Ray lead = ray_of(job, row, sine, wide, narrow);
        float held = lead.at(sine, cosine);
        if (place) held = fminf(held, at_angle(lead, first + width * (passed + 1)));
        for (int step = 0; place && step <= passed; ++step) held = fmaxf(held, at_angle(lead, first + width * step));
        const float capped = fminf(held, fmaxf(at_angle(lead, first), (float)job.ceiling));
        logit += place ? fmaxf(capped, fminf(held + earned, (float)job.fill)) : held, narrow = wide;
        const float balls = job.ball_weight ? ball_evidence_at(job, row, (float)job.edge * cosine / sine, wide) : 0.0f;
        job.out[wide * n + row] = logit + (float)job.ball_weight * balls;
    }
}
