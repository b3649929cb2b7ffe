// Ball membership as bits, and sums over them. Row t is bit t % 32 of 32-bit word t / 32.
#include "block.cuh"

constexpr int BALLS_PER_THREAD = 8;

// One thread for each row and each eight balls, so a row is read once for the eight. Built with
// --fmad=false, the distance has the same bits as on the CPU.
KERNEL membership(const float* points, int n_dims, i64 n_rows, const float* centers, const float* radii,
                  int n_balls, i64 n_words, unsigned* bits) {
    const i64 row = thread_in_grid() % (32 * n_words), first = thread_in_grid() / (32 * n_words) * BALLS_PER_THREAD;
    if (first >= n_balls) return;
    float distance[BALLS_PER_THREAD] = {};
    for (int dim = 0; dim < n_dims; ++dim) {
        const float value = row < n_rows ? points[dim * n_rows + row] : 0.0f;
#pragma unroll
        for (int i = 0; i < BALLS_PER_THREAD; ++i) {
            const float difference = first + i < n_balls ? value - centers[(first + i) * n_dims + dim] : 0.0f;
            distance[i] += difference * difference;
        }
    }
#pragma unroll
    for (int i = 0; i < BALLS_PER_THREAD; ++i) {
        if (first + i >= n_balls) break;
        const unsigned word = __ballot_sync(WHOLE_WARP, row < n_rows && distance[i] <= radii[first + i]);
        if (row % 32 == 0) bits[(first + i) * n_words + row / 32] = word;
    }
}

// masks[start, phase] gets the rows with that label.
KERNEL pack_labels(const short* labels, int n_starts, i64 n_rows, int n_phases, i64 n_words, unsigned* masks) {
    const i64 row = thread_in_grid() % (32 * n_words), start = thread_in_grid() / (32 * n_words);
    if (start >= n_starts) return;
    const int label = row < n_rows ? labels[start * n_rows + row] : -1;
    for (int phase = 0; phase < n_phases; ++phase) {
        const unsigned word = __ballot_sync(WHOLE_WARP, label == phase);
        if (row % 32 == 0) masks[(start * n_phases + phase) * n_words + row / 32] = word;
    }
}

// One block for each mask and ball.
KERNEL count_overlap(const u64* bits, int n_balls, i64 n_words, const u64* masks, i64* counts) {
    const u64* ball = bits + blockIdx.x % n_balls * n_words;
    const u64* mask = masks + blockIdx.x / n_balls * n_words;
    int mine = 0, total = 0;
    for (i64 word = threadIdx.x; word < n_words; word += blockDim.x) mine += __popcll(ball[word] & mask[word]);
    block_scan(mine, total, Add());
    if (threadIdx.x == 0) counts[blockIdx.x] = total;
}

// One thread for each line of the table and each row. A warp shares every word that it reads.
KERNEL sum_over_balls(const u64* bits, int n_balls, i64 n_words, const float* table, int n_lines, i64 n_rows,
                      float* sums) {
    const i64 row = thread_in_grid() % n_rows, line = thread_in_grid() / n_rows;
    if (line >= n_lines) return;
    float sum = 0.0f;
    for (i64 ball = 0; ball < n_balls; ++ball)
        if (bits[ball * n_words + row / 64] >> (row % 64) & 1) sum += table[ball * n_lines + line];
    sums[line * n_rows + row] = sum;
}
