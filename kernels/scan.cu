// The forward recursion m[t] = (m[t - 1] * step) . evidence[t] as a parallel scan, run either way in time.
//
// A chunk of rows acts on a message as a matrix. Chunks are multiplied out in parallel, then groups of
// chunks; the message is carried across the groups, then spread to the chunks and to the rows. With about
// N^(1/3) members at each of the three levels, no thread takes more than N^(1/3) steps.
#include "block.cuh"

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

struct Rows {
    const float* evidence;
    const bool* restart;
    const double *step, *fresh;
    i64 n_rows;
    int backward;

    __device__ i64 row(i64 time) const { return backward ? n_rows - 1 - time : time; }

    // Returns the factor by which the message shrank.
    __device__ double advance(Message& message, i64 time) const {
        const bool is_first = time == 0 || restart[row(time) + backward];
        double raw[PHASES] = {};
        EACH(line) EACH(phase) raw[phase] += message.share[line] * step[line * PHASES + phase];
        EACH(phase) raw[phase] = (is_first ? fresh[phase] : raw[phase]) * evidence[phase * n_rows + row(time)];
        return message.normalise(raw);
    }
};

// One thread for each chunk and line.
KERNEL multiply_rows(const float* evidence, const bool* restart, const double* step, const double* fresh,
                     i64 n_rows, int backward, int width, i64 n_chunks, double* matrices) {
    const i64 chunk = thread_in_grid() % n_chunks, line = thread_in_grid() / n_chunks;
    if (line >= PHASES) return;
    const Rows rows = {evidence, restart, step, fresh, n_rows, backward};
    Message message = Message::unit((int)line);
    double product = 1.0;
    for (i64 time = chunk * width; time < (chunk + 1) * width && time < n_rows; ++time) {
        product *= rows.advance(message, time);
        if (product < 1e-200 || product > 1e200) message.log_scale += log(product), product = 1.0;
    }
    message.log_scale += log(product);
    message.store(matrices + line * (PHASES + 1) * n_chunks, n_chunks, chunk);
}

// One thread for each group and line.
KERNEL multiply_chunks(const double* matrices, i64 n_chunks, int width, i64 n_groups, double* products) {
    const i64 group = thread_in_grid() % n_groups, line = thread_in_grid() / n_groups;
    if (line >= PHASES) return;
    Message message = Message::unit((int)line);
    for (i64 chunk = group * width; chunk < (group + 1) * width && chunk < n_chunks; ++chunk)
        message.times(matrices, n_chunks, chunk);
    message.store(products + line * (PHASES + 1) * n_groups, n_groups, group);
}

// One thread for each group: from the message that enters it, those that enter its members.
KERNEL spread(const double* entering, i64 n_groups, const double* matrices, i64 n_members, int width,
              double* members_entering) {
    const i64 group = thread_in_grid();
    if (group >= n_groups) return;
    Message message = Message::load(entering, n_groups, group);
    for (i64 member = group * width; member < (group + 1) * width && member < n_members; ++member) {
        message.store(members_entering, n_members, member);
        message.times(matrices, n_members, member);
    }
}

// One thread for each chunk.
KERNEL fill_rows(const float* evidence, const bool* restart, const double* step, const double* fresh, i64 n_rows,
                 int backward, int width, i64 n_chunks, const double* entering, double* messages) {
    const i64 chunk = thread_in_grid();
    if (chunk >= n_chunks) return;
    const Rows rows = {evidence, restart, step, fresh, n_rows, backward};
    Message message = Message::load(entering, n_chunks, chunk);
    for (i64 time = chunk * width; time < (chunk + 1) * width && time < n_rows; ++time) {
        rows.advance(message, time);
        EACH(phase) messages[phase * n_rows + rows.row(time)] = message.share[phase];
    }
}
