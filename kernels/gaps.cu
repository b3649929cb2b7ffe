// From membership bits to what the search reads: the gaps, their levels, and the thresholds that differ.
#include "block.cuh"
#include "gaps.cuh"
#include "jobs.cuh"

// Some balls of one series, on their way into the flat arrays.
struct PartJob {
    const u64* bits; i64 n_words;
    const i64* earlier_events; i64 first_word;
    i64* events; u64* all_bits; i64* events_before;
};

// One block for each ball.
KERNEL count_events(const i64* table, int n_jobs) {
    TAKE(PartJob);
    i64 events = 0;
    for (i64 word = threadIdx.x; word < job.n_words; word += blockDim.x) events += __popcll(job.bits[work.block * job.n_words + word]);
    events = block_total(events);
    if (threadIdx.x == 0) job.events[work.block] = events;
}

// One block for each ball. It writes the count after each of its words, and the very first the zero before all.
KERNEL rank_events(const i64* table, int n_jobs) {
    TAKE(PartJob);
    const i64 place = job.first_word + work.block * job.n_words;
    i64 events = job.earlier_events[work.block];
    if (!place && !threadIdx.x) job.events_before[0] = 0;
    for (i64 first = 0; first < job.n_words; first += blockDim.x) {
        const i64 at = first + threadIdx.x;
        const u64 word = at < job.n_words ? job.bits[work.block * job.n_words + at] : 0;
        const i64 before = block_scan((i64)__popcll(word), events, Add());
        if (at < job.n_words) job.all_bits[place + at] = word, job.events_before[place + at + 1] = before + __popcll(word);
    }
}

// `tiles` blocks for each job. Every event knows its rank, so it writes its two gap ends directly.
KERNEL write_gaps(const i64* jobs, const int* bounds, const i64* events_before, const u64* bits, int tiles,
                  int* all_gaps) {
    const Job job(jobs, bounds, events_before, blockIdx.x / tiles);
    Gap* gaps = (Gap*)all_gaps + job.first_gap;
    const u64* words = bits + job.first_word;
    const i64* before = events_before + job.first_word;
    const i64 first = (i64)(blockIdx.x % tiles) * blockDim.x + threadIdx.x, stride = (i64)tiles * blockDim.x;

    for (i64 index = first; index < job.n_words; index += stride) {
        int sequence = 0;
        for (int above = job.n_sequences; above - sequence > 1;) {
            const int middle = (sequence + above) / 2;
            if (job.bounds[middle] <= index * 64) sequence = middle;
            else above = middle;
        }
        i64 rank = before[index] - before[0];
        for (u64 word = words[index]; word; word &= word - 1, ++rank) {
            const int row = (int)(index * 64) + __ffsll(word) - 1;
            while (job.bounds[sequence + 1] <= row) ++sequence;
            gaps[rank + 2 * sequence + 1].coded_stop = row;
            gaps[rank + 2 * sequence + 2].start = row + 1;
        }
    }
    for (i64 bound = first; bound <= job.n_sequences; bound += stride) {
        const int row = job.bounds[bound];
        const int in_word = row % 64 ? __popcll(words[row / 64] << (64 - row % 64)) : 0;
        const i64 wall = before[row / 64] - before[0] + in_word + 2 * bound;
        gaps[wall] = Gap{row, ~row};
        if (bound > 0) gaps[wall - 1].coded_stop = row;
        if (bound < job.n_sequences) gaps[wall + 1].start = row;
    }
}

__device__ inline i64 first_mark(const Job& job, i64 index) { return 2 * job.first_word + index; }

// `tiles` blocks for each job. Marks the lengths that occur, and counts the gaps that each level lists.
KERNEL count_gaps(const i64* jobs, const int* bounds, const i64* events_before, const int* all_gaps, int tiles,
                  int n_levels, unsigned* all_marks, int* level_sizes) {
    __shared__ int topmost[32];
    const i64 index = blockIdx.x / tiles;
    const Job job(jobs, bounds, events_before, index);
    const Gap* gaps = (const Gap*)all_gaps + job.first_gap;
    unsigned* marks = all_marks + first_mark(job, index);
    if (threadIdx.x < 32) topmost[threadIdx.x] = 0;
    __syncthreads();  // counts are zero

    unsigned short_lengths = 0;  // most gaps are short, so their marks are gathered before one atomic
    const i64 first = (i64)(blockIdx.x % tiles) * blockDim.x + threadIdx.x, stride = (i64)tiles * blockDim.x;
    for (i64 at = first; at < job.n_gaps; at += stride) {
        const Gap gap = gaps[at];
        const int length = gap.length();
        if (length < 32) short_lengths |= 1u << length;
        else if (gap.is_real()) atomicOr(marks + length / 32, 1u << length % 32);
        if (length) atomicAdd(topmost + level_of(length), 1);
    }
    if (short_lengths) atomicOr(marks, short_lengths);
    __syncthreads();  // counts are complete

    if ((int)threadIdx.x < n_levels) {
        int size = 0;
        for (int level = threadIdx.x; level < 32; ++level) size += topmost[level];
        atomicAdd(level_sizes + index * n_levels + threadIdx.x, size);
    }
}

// One block for each job and level.
KERNEL list_levels(const i64* jobs, const int* bounds, const i64* events_before, const int* all_gaps,
                   int n_levels, const i64* level_starts, int* levels) {
    const Job job(jobs, bounds, events_before, blockIdx.x / n_levels);
    const Gap* gaps = (const Gap*)all_gaps + job.first_gap;
    int listed = 0;
    for (i64 first = 0; first < job.n_gaps; first += blockDim.x) {
        const i64 at = first + threadIdx.x;
        const int is_listed = at < job.n_gaps && gaps[at].length() >> blockIdx.x % n_levels;
        const int slot = block_scan(is_listed, listed, Add());
        if (is_listed) levels[level_starts[blockIdx.x + blockIdx.x / n_levels] + slot] = (int)at;
    }
}

// One block for each job. The thresholds that differ are one more than each length that occurs.
// It also writes where each of the job's levels starts, and where the last ends.
KERNEL list_thresholds(const i64* jobs, const int* bounds, const i64* events_before, const unsigned* all_marks,
                       int capacity, int* thresholds, int* n_thresholds, const int* level_sizes, int n_levels,
                       i64* level_starts) {
    const Job job(jobs, bounds, events_before, blockIdx.x);
    for (int level = threadIdx.x; level <= n_levels; level += blockDim.x) {
        i64 start = jobs[(i64)blockIdx.x * JOB_FIELDS + FIRST_LISTED];
        for (int lower = 0; lower < level; ++lower) start += level_sizes[(i64)blockIdx.x * n_levels + lower];
        level_starts[(i64)blockIdx.x * (n_levels + 1) + level] = start;
    }
    const unsigned* marks = all_marks + first_mark(job, blockIdx.x);
    int listed = 0;
    for (int first = 0; first <= job.n_rows / 32; first += blockDim.x) {
        const int at = first + threadIdx.x;
        unsigned word = at <= job.n_rows / 32 ? marks[at] : 0;
        i64 slot = (i64)blockIdx.x * capacity + block_scan((int)__popc(word), listed, Add());
        for (; word; word &= word - 1) thresholds[slot++] = 32 * at + __ffs(word);
    }
    if (threadIdx.x == 0) n_thresholds[blockIdx.x] = listed;
}
