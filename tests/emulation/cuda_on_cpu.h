// Runs CUDA kernels on the CPU. Each thread of a block is a fiber that runs until it must wait for others,
// so barriers, shuffles and shared memory behave as on a device. Blocks run one after another.
// kernels.py turns each __shared__ variable into a static one for each team.
#include <math.h>
#include <setjmp.h>
#include <string.h>
#include <ucontext.h>

#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
extern "C" void AnnotateIgnoreWritesBegin(const char*, int), AnnotateIgnoreWritesEnd(const char*, int);
#endif

#include <algorithm>
#include <functional>
#include <numeric>
#include <random>
#include <string>
#include <utility>
#include <vector>

// The C library's lgamma writes the sign to a global, which CUDA's does not.
inline double lgamma_with_no_global(double x) {
    int sign;
    return lgamma_r(x, &sign);
}
#define lgamma lgamma_with_no_global

#define __global__
#define __device__
#define __launch_bounds__(...)

static struct { unsigned x; } threadIdx, blockIdx, blockDim, gridDim;

namespace emulation {

enum State { NEW, READY, AT_BARRIER, AT_EXCHANGE, DONE };

struct Fiber {
    ucontext_t context;
    jmp_buf jump;
    State state;
    int line;
    unsigned offered, passed;
    void* watched;
    std::vector<int> shuffled;  // all that it has offered in this block, where lanes run in order
    std::vector<char> stack;
};

// Under ThreadSanitizer a GPU thread is a thread to it, ordered only by launches and barriers. Blocks take turns
// in a few teams of fibers, each with its own shared memory, so that nothing orders neighbouring blocks either.
#ifdef __SANITIZE_THREAD__
constexpr unsigned TEAMS = 4;
#define WATCHED(call) call
#else
constexpr unsigned TEAMS = 1;
#define WATCHED(call)
#endif
#define UNWATCHED __attribute__((no_sanitize("thread"), noinline))

static Fiber scheduler, teams[TEAMS][256], *fibers;
static unsigned team;
static bool is_in_order;
static char launched, finished, barriers[TEAMS][2], handovers[TEAMS][2];
static unsigned turns[TEAMS];
static unsigned exchanged[1024];
static std::function<void()> body;

// swapcontext makes a system call. _longjmp does not, but the sanitizers cannot follow it between stacks.
UNWATCHED static void switch_to(Fiber& from, Fiber& to, bool is_new) {
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
    WATCHED(__tsan_switch_to_fiber(to.watched, __tsan_switch_to_fiber_no_sync));
    swapcontext(&from.context, &to.context);
#else
    if (_setjmp(from.jump)) return;
    if (is_new) setcontext(&to.context);
    _longjmp(to.jump, 1);
#endif
}

UNWATCHED static void wait(State state, int line) {
    Fiber& self = fibers[threadIdx.x];
    self.state = state, self.line = line;
    switch_to(self, scheduler, false);
}

UNWATCHED static void barrier(int line) {
    // Two in turn, or a quick thread's arrival at the next barrier would seem to come before this one's end.
    [[maybe_unused]] char* mark = barriers[team] + fibers[threadIdx.x].passed++ % 2;
    WATCHED(__tsan_release(mark));
    wait(AT_BARRIER, line);
    WATCHED(__tsan_acquire(mark));
}

UNWATCHED static void run_thread() {
    WATCHED(__tsan_acquire(&launched));
    // A team's next block takes over its shared memory, which on a GPU would be fresh.
    WATCHED(__tsan_acquire(handovers[team] + turns[team] % 2));
    body();
    WATCHED(__tsan_release(handovers[team] + (turns[team] + 1) % 2));
    WATCHED(__tsan_release(&finished));
    wait(DONE, 0);
}

UNWATCHED static void fiber_main() {
    for (;;) run_thread();
}

UNWATCHED static const unsigned* exchange(unsigned value, int line) {
    fibers[threadIdx.x].offered = value;
    wait(AT_EXCHANGE, line);
    return exchanged + threadIdx.x / 32 * 32;
}

static bool release(unsigned first, unsigned last, State state) {
    for (unsigned at = first; at < last; ++at)
        if (fibers[at].state != state || fibers[at].line != fibers[first].line) return false;
    for (unsigned at = first; at < last; ++at) fibers[at].state = READY, exchanged[at] = fibers[at].offered;
    return true;
}

// Each warp runs as far ahead as it can before the next starts: the schedule that a missing barrier fears most.
static bool run_block(std::mt19937* random) {
    std::vector<unsigned> warps(blockDim.x / 32), lanes(32);
    std::iota(warps.begin(), warps.end(), 0), std::iota(lanes.begin(), lanes.end(), 0);
    for (unsigned at = 0; at < blockDim.x; ++at) {
        Fiber& fiber = fibers[at];
        fiber.passed = 0;
        fiber.shuffled.clear();
        if (fiber.state == DONE) {  // it serves again, since making one takes two system calls
            fiber.state = READY;
            continue;
        }
        fiber.stack.resize(1 << 16), fiber.state = NEW;
        WATCHED(fiber.watched = fiber.watched ? fiber.watched : __tsan_create_fiber(0));
        getcontext(&fiber.context);
        fiber.context.uc_stack.ss_sp = fiber.stack.data(), fiber.context.uc_stack.ss_size = fiber.stack.size();
        makecontext(&fiber.context, fiber_main, 0);
    }
    do {
        if (random) std::shuffle(warps.begin(), warps.end(), *random), std::shuffle(lanes.begin(), lanes.end(), *random);
        for (unsigned warp : warps) {
            do {
                for (unsigned lane : lanes) {
                    Fiber& fiber = fibers[threadIdx.x = 32 * warp + lane];
                    if (fiber.state == NEW || fiber.state == READY) switch_to(scheduler, fiber, fiber.state == NEW);
                }
            } while (release(32 * warp, 32 * warp + 32, AT_EXCHANGE));
        }
    } while (release(0, blockDim.x, AT_BARRIER));
    // False where some threads wait for others that will never come.
    return std::all_of(fibers, fibers + blockDim.x, [](const Fiber& fiber) { return fiber.state == DONE; });
}

template <class... Args, size_t... At>
static void call(void (*kernel)(Args...), void** arguments, std::index_sequence<At...>) {
    kernel(*(Args*)arguments[At]...);
}

// Seed 0 runs blocks and threads in order. Blocks before `first` are left out.
template <class... Args>
static int launch(void (*kernel)(Args...), unsigned blocks, unsigned threads, unsigned seed, unsigned first, void** arguments) {
    body = [=] { call(kernel, arguments, std::index_sequence_for<Args...>()); };
    gridDim.x = blocks, blockDim.x = threads, is_in_order = !seed;
    std::mt19937 random(seed);
    std::vector<unsigned> order(blocks - first);
    std::iota(order.begin(), order.end(), first);
    if (seed) std::shuffle(order.begin(), order.end(), random);
    WATCHED(scheduler.watched = __tsan_get_current_fiber());
    WATCHED(__tsan_release(&launched));
    WATCHED(AnnotateIgnoreWritesBegin("", 0));
    bool diverged = false;
    for (unsigned at = 0; at < order.size() && !diverged; ++at) {
        blockIdx.x = order[at], team = at % TEAMS, fibers = teams[team], ++turns[team];
        diverged = !run_block(seed ? &random : nullptr);
    }
    WATCHED(AnnotateIgnoreWritesEnd("", 0));
    WATCHED(__tsan_acquire(&finished));
    return diverged;
}

// A parameter as the compiler sees it, in NumPy's spelling: "i4", "*f8".
template <class Arg> static std::string spelling() {
    using T = std::remove_cv_t<std::remove_pointer_t<Arg>>;
    const char* kind = std::is_same_v<T, bool> ? "b" : std::is_floating_point_v<T> ? "f" : std::is_signed_v<T> ? "i" : "u";
    return std::string(std::is_pointer_v<Arg> ? "*" : "") + kind + std::to_string(sizeof(T)) + " ";
}

template <class... Args> static std::string signature(void (*)(Args...)) { return (spelling<Args>() + ...); }

}  // namespace emulation

#define EXPORT(kernel)                                                                          \
    extern "C" int launch_##kernel(unsigned blocks, unsigned threads, unsigned seed, unsigned first, void** arguments) { \
        return emulation::launch(kernel, blocks, threads, seed, first, arguments);                   \
    }                                                                                              \
    extern "C" const char* signature_##kernel() {                                                  \
        static const std::string text = emulation::signature(kernel);                              \
        return text.c_str();                                                                       \
    }

#define __syncthreads() emulation::barrier(__LINE__)

static int __shfl_up_sync(unsigned, int value, unsigned lanes) {
    if (emulation::is_in_order) {  // lower lanes have been here already, so nobody need wait
        std::vector<int>& own = emulation::fibers[threadIdx.x].shuffled;
        own.push_back(value);
        return threadIdx.x % 32 >= lanes ? emulation::fibers[threadIdx.x - lanes].shuffled.at(own.size() - 1) : value;
    }
    const unsigned* warp = emulation::exchange(value, -1);
    return threadIdx.x % 32 >= lanes ? warp[threadIdx.x % 32 - lanes] : value;
}

static unsigned __ballot_sync(unsigned, bool vote) {
    const unsigned* warp = emulation::exchange(vote, -2);
    unsigned word = 0;
    for (int lane = 0; lane < 32; ++lane) word |= warp[lane] << lane;
    return word;
}

static int atomicAdd(int* at, int value) { return __atomic_fetch_add(at, value, __ATOMIC_RELAXED); }
static unsigned long long atomicAdd(unsigned long long* at, unsigned long long value) {
    return __atomic_fetch_add(at, value, __ATOMIC_RELAXED);
}
static unsigned atomicOr(unsigned* at, unsigned value) { return __atomic_fetch_or(at, value, __ATOMIC_RELAXED); }
static int __float_as_int(float value) { return __builtin_bit_cast(int, value); }
static float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }
static int __popc(unsigned word) { return __builtin_popcount(word); }
static int __popcll(unsigned long long word) { return __builtin_popcountll(word); }
static int __ffs(int word) { return __builtin_ffs(word); }
static int __ffsll(long long word) { return __builtin_ffsll(word); }
static int __clz(int word) { return word ? __builtin_clz(word) : 32; }
