// A job is one ball of one series. All jobs share flat arrays, so one launch serves series of any lengths.

// Columns of the job table. OTHER_GAPS counts the gaps of earlier jobs that no event closes, and
// FIRST_LISTED is where the room for its levels begins.
enum { FIRST_WORD, N_WORDS, FIRST_BOUND, N_SEQUENCES, OTHER_GAPS, MIN_RUN, FIRST_LISTED, JOB_FIELDS };

struct Job {
    i64 first_word, first_gap;
    int n_words, n_sequences, n_rows, n_events, n_gaps, min_run;
    const int* bounds;

    // events_before[w] counts the set bits in all words before w.
    __device__ Job(const i64* jobs, const int* all_bounds, const i64* events_before, i64 index) {
        const i64* fields = jobs + index * JOB_FIELDS;
        first_word = fields[FIRST_WORD];
        n_words = (int)fields[N_WORDS];
        n_sequences = (int)fields[N_SEQUENCES];
        min_run = (int)fields[MIN_RUN];
        bounds = all_bounds + fields[FIRST_BOUND];
        n_rows = bounds[n_sequences];
        n_events = (int)(events_before[first_word + n_words] - events_before[first_word]);
        first_gap = events_before[first_word] + fields[OTHER_GAPS];
        n_gaps = n_events + 2 * n_sequences + 1;
    }
};

// The rows from start to stop hold no event. A wall, the always-long gap at each end of a sequence, is
// empty and stores its stop inverted.
struct alignas(8) Gap {
    int start, coded_stop;

    __device__ bool is_real() const { return coded_stop >= 0; }
    __device__ int stop() const { return is_real() ? coded_stop : ~coded_stop; }
    __device__ int length() const { return is_real() ? coded_stop - start : 0x7fffffff; }
};

// Level j lists the gaps of at least 2^j rows. A threshold reads the level just below it, whose size is at
// most N / 2^j, and at most 2^j thresholds read it: the lists read for one ball add up to under 2 N.
__device__ inline int level_of(int length) { return 31 - __clz(length); }
