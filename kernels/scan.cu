// The forward recursion m[t] = (m[t - 1] * step) . evidence[t] as a parallel scan, run either way in time.
//
// A chunk of rows acts on a message as a matrix. Chunks are multiplied out in parallel, then groups of
// chunks; the message is carried across the groups, then spread to the chunks and to the rows. With about
// N^(1/3) members at each of the three levels, no thread takes more than N^(1/3) steps.
#include "block.cuh"
#include "jobs.cuh"

#ifndef PHASES
#error "PHASES must be defined"
#endif

#define EACH(phase) _Pragma("unroll") for (int phase = 0; phase < PHASES; ++phase)

// Shares that sum to one, times exp(log_scale). Arrays of them are stored field by field, so that
// neighbouring threads touch neighbouring addresses; a matrix is PHASES such arrays, one for each line.
struct Message {
    double share[PHASES], log_scale;

    __device__ static Message unit(int start) {
        Message message = {};
        EACH(phase) message.share[phase] = phase == start;
        return message;
    }
    __device__ static Message load(const double* from, i64 count, i64 index) {
        Message message;
        EACH(phase) message.share[phase] = from[phase * count + index];
        message.log_scale = from[PHASES * count + index];
        return message;
    }
    __device__ void store(double* to, i64 count, i64 index) const {
        EACH(phase) to[phase * count + index] = share[phase];
        to[PHASES * count + index] = log_scale;
    }
    __device__ double normalise(const double* raw) {
        double total = 0.0;
        EACH(phase) total += raw[phase];
        const double scale = 1.0 / total;
        EACH(phase) share[phase] = raw[phase] * scale;
        return total;
    }
    __device__ void times(const double* matrices, i64 count, i64 index) {
        double top = -1e300, raw[PHASES] = {};
        EACH(line) top = fmax(top, matrices[((i64)line * (PHASES + 1) + PHASES) * count + index]);
        EACH(line) {
            const Message image = load(matrices + (i64)line * (PHASES + 1) * count, count, index);
            const double weight = share[line] * exp(image.log_scale - top);
            EACH(phase) raw[phase] += weight * image.share[phase];
        }
        log_scale += top + log(normalise(raw));
    }
};

struct WeighJob {
    const float* logits; i64 n_rows; const float* offsets; double temper; double floor;
    const i64* bounds; i64 n_bounds;
    float* evidence;  // a line for each phase, and then the log of the factor taken out of each row
    bool* restart;
};

// One thread for each row.
KERNEL weigh(const i64* table, int n_jobs) {
    TAKE(WeighJob);
    const i64 row = work.thread;
    if (row >= job.n_rows) return;
    float logit[PHASES], top = -1e30f;
    EACH(phase) logit[phase] = (job.logits[phase * job.n_rows + row] - job.offsets[phase]) * (float)job.temper;
    EACH(phase) top = fmaxf(top, logit[phase]);
    EACH(phase) job.evidence[phase * job.n_rows + row] = fmaxf(expf(logit[phase] - top), (float)job.floor);
    job.evidence[PHASES * job.n_rows + row] = top;
    job.restart[row] = job.bounds[lower_bound(job.bounds, job.n_bounds, row)] == row;
}

// One direction of one series.
struct ScanJob {
    const float* evidence; const bool* restart; const double* step; const double* fresh;
    i64 n_rows; i64 backward; i64 width; i64 n_chunks; i64 n_groups;
    double* chunks; double* groups; double* into_groups; double* into_chunks;
    double* messages;
};

__device__ inline i64 row_at(const ScanJob& job, i64 time) { return job.backward ? job.n_rows - 1 - time : time; }

// Returns the factor by which the message shrank.
__device__ inline double advance(const ScanJob& job, Message& message, i64 time) {
    const i64 row = row_at(job, time);
    const bool is_first = time == 0 || job.restart[row + job.backward];
    double raw[PHASES] = {};
    EACH(line) EACH(phase) raw[phase] += message.share[line] * job.step[line * PHASES + phase];
    EACH(phase) raw[phase] = (is_first ? job.fresh[phase] : raw[phase]) * job.evidence[phase * job.n_rows + row];
    return message.normalise(raw);
}

// One thread for each chunk and line.
KERNEL multiply_rows(const i64* table, int n_jobs) {
    TAKE(ScanJob);
    const i64 chunk = work.thread % job.n_chunks, line = work.thread / job.n_chunks;
    if (line >= PHASES) return;
    Message message = Message::unit((int)line);
    double product = 1.0;
    for (i64 time = chunk * job.width; time < (chunk + 1) * job.width && time < job.n_rows; ++time) {
        product *= advance(job, message, time);
        if (product < 1e-200 || product > 1e200) message.log_scale += log(product), product = 1.0;
    }
    message.log_scale += log(product);
    message.store(job.chunks + line * (PHASES + 1) * job.n_chunks, job.n_chunks, chunk);
}

// One thread for each group and line.
KERNEL multiply_chunks(const i64* table, int n_jobs) {
    TAKE(ScanJob);
    const i64 group = work.thread % job.n_groups, line = work.thread / job.n_groups;
    if (line >= PHASES) return;
    Message message = Message::unit((int)line);
    for (i64 chunk = group * job.width; chunk < (group + 1) * job.width && chunk < job.n_chunks; ++chunk)
        message.times(job.chunks, job.n_chunks, chunk);
    message.store(job.groups + line * (PHASES + 1) * job.n_groups, job.n_groups, group);
}

// From the message that enters the first member, those that enter each.
__device__ inline void spread(Message message, const double* matrices, i64 count, i64 first, i64 last, double* entering) {
    for (i64 member = first; member < last && member < count; ++member) {
        message.store(entering, count, member);
        message.times(matrices, count, member);
    }
}

// One thread. The first row starts afresh, so any message may enter it.
KERNEL enter_groups(const i64* table, int n_jobs) {
    TAKE(ScanJob);
    if (!work.thread) spread(Message::unit(0), job.groups, job.n_groups, 0, job.n_groups, job.into_groups);
}

// One thread for each group.
KERNEL enter_chunks(const i64* table, int n_jobs) {
    TAKE(ScanJob);
    if (work.thread >= job.n_groups) return;
    const Message message = Message::load(job.into_groups, job.n_groups, work.thread);
    spread(message, job.chunks, job.n_chunks, work.thread * job.width, (work.thread + 1) * job.width, job.into_chunks);
}

// One thread for each chunk.
KERNEL fill_rows(const i64* table, int n_jobs) {
    TAKE(ScanJob);
    const i64 chunk = work.thread;
    if (chunk >= job.n_chunks) return;
    Message message = Message::load(job.into_chunks, job.n_chunks, chunk);
    for (i64 time = chunk * job.width; time < (chunk + 1) * job.width && time < job.n_rows; ++time) {
        advance(job, message, time);
        EACH(phase) job.messages[phase * job.n_rows + row_at(job, time)] = message.share[phase];
    }
}

struct JoinJob {
    const double* ahead; const double* behind; const float* evidence; const bool* restart; i64 n_rows;
    const double* step; const double* initial; const float* earlier;
    float* probabilities;
    float* before; float* after;  // their products add up to the expected transitions, over the chances of those
    float* terms;  // each row's part in the log likelihood, and in the change
};

// One thread for each row.
KERNEL join(const i64* table, int n_jobs) {
    TAKE(JoinJob);
    const i64 row = work.thread, n = job.n_rows;
    if (row >= n) return;
    const bool is_first = job.restart[row];
    double predicted[PHASES] = {}, likelihood = 0.0, mass = 0.0;
    EACH(line) {
        const double before = is_first ? 0.0 : job.ahead[line * n + row - 1];
        job.before[line * n + row] = (float)before;
        EACH(phase) predicted[phase] += before * job.step[line * PHASES + phase];
    }
    EACH(phase) {
        if (is_first) predicted[phase] = job.initial[phase];
        likelihood += predicted[phase] * job.evidence[phase * n + row], mass += predicted[phase] * job.behind[phase * n + row];
    }
    float change = 0.0f;
    EACH(phase) {
        const double after = job.behind[phase * n + row] / mass;
        const float probability = (float)(predicted[phase] * after);
        job.after[phase * n + row] = (float)after, job.probabilities[phase * n + row] = probability;
        if (job.earlier) change += fabsf(probability - job.earlier[phase * n + row]);
    }
    job.terms[row] = (float)log(likelihood) + job.evidence[PHASES * n + row], job.terms[n + row] = change;
}
