// One launch serves many series. Each is a job: a struct of pointers, i64 and double that the host fills by name.
// The table lists the first block of each job, then the total, and then the jobs.

template <class Job> struct Work {
    const Job* job;
    i64 block, thread;  // both counted within the job

    __device__ Work(const i64* table, int n_jobs) {
        int index = 0;
        for (int above = n_jobs; above - index > 1;) {
            const int middle = (index + above) / 2;
            if (table[middle] <= blockIdx.x) index = middle;
            else above = middle;
        }
        job = (const Job*)(table + n_jobs + 1) + index;
        block = blockIdx.x - table[index];
        thread = thread_in_grid() - table[index] * blockDim.x;
    }
};

#define TAKE(Job) const Work<Job> work(table, n_jobs); const Job& job = *work.job

// In every thread of the block, and in one order, so that a sum has the same bits in every run.
template <class T, class Join = Add> __device__ inline T block_total(T value, T neutral = T(), Join join = Add()) {
    block_scan(value, neutral, join);
    return neutral;
}

// The first index whose value is at least `wanted`.
template <class T> __device__ inline i64 lower_bound(const T* values, i64 count, i64 wanted) {
    i64 first = 0;
    while (first < count) {
        const i64 middle = (first + count) / 2;
        if (values[middle] < wanted) first = middle + 1;
        else count = middle;
    }
    return first;
}

// A cell is `width` bytes. No source gives a zero.
__device__ inline void copy_cell(void* target, i64 to, const void* source, i64 from, i64 width) {
    if (width == 4) ((int*)target)[to] = source ? ((const int*)source)[from] : 0;
    else
        for (i64 part = 0; part < width; ++part) ((char*)target)[to * width + part] = source ? ((const char*)source)[from * width + part] : 0;
}
