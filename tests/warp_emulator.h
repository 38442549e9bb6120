// CUDA's built-in names for a host compiler, so that a generated module runs unchanged on an emulated warp.
//
// The 32 threads are coroutines. Each runs alone up to the next barrier or exchange, in an order that keeps
// changing, so a missing barrier gives a wrong result. Threads that meet at different kinds of operation, or
// wait for one that has ended, fail the launch.
#undef _FORTIFY_SOURCE  // it forbids a jump to another stack
#include <math.h>
#include <setjmp.h>
#include <string.h>
#include <ucontext.h>

#define __global__
#define __device__ static
#define __shared__ static
#define __noinline__ __attribute__((noinline))
#define __launch_bounds__(threads, blocks)
#define __ffs __builtin_ffs

static struct { unsigned x; } threadIdx, blockIdx, gridDim;

namespace emulator {
enum Kind { barrier, shuffle, vote, match, end };
static jmp_buf places[32], home;
static char stacks[32][1 << 17];
static unsigned turn, start, stride = 1, state = 1, rounds, diverged;
static Kind meeting;
static long long slots[2][32];
static void (*body)();

// Hands over to the next thread. Once all have met, they go on in a new order.
static __attribute__((noinline)) void meet(Kind kind) {
    if (turn && kind != meeting) diverged = 1, _longjmp(home, 1);
    meeting = kind;
    if (_setjmp(places[threadIdx.x])) return;
    if (++turn == 32) {
        if (kind == end) _longjmp(home, 1);
        state = state * 1664525 + 1013904223, start = state >> 27, stride = state >> 22 | 1, turn = 0, rounds++;
    }
    _longjmp(places[threadIdx.x = (start + turn * stride) % 32], 1);
}

// What each thread has offered.
template <class T> static const long long *exchanged(Kind kind, T value) {
    long long *all = slots[rounds % 2];
    all[threadIdx.x] = 0;
    memcpy(all + threadIdx.x, &value, sizeof value);
    meet(kind);
    return all;
}

static void thread() {
    if (!_setjmp(places[threadIdx.x])) _longjmp(home, 1);
    body();
    meet(end);
}

static void block() {
    static ucontext_t context;
    for (threadIdx.x = 0; threadIdx.x < 32; threadIdx.x++) {
        getcontext(&context);
        context.uc_stack = {stacks[threadIdx.x], 0, sizeof stacks[0]};
        makecontext(&context, thread, 0);
        if (!_setjmp(home)) setcontext(&context);
    }
    turn = 0;
    if (!_setjmp(home)) _longjmp(places[threadIdx.x = start], 1);
}

template <class T> static int launch(void (*entry)(T), void *argument, unsigned blocks) {
    static void (*called)(T);
    static T given;
    called = entry, given = *(T *)argument, body = [] { called(given); }, gridDim.x = blocks, diverged = 0;
    for (blockIdx.x = 0; blockIdx.x < blocks && !diverged; blockIdx.x++) block();
    return diverged;
}
}

#define EMULATED(entry) \
    extern "C" int launch_##entry(void *argument, unsigned blocks) { return emulator::launch(entry, argument, blocks); }

static void __syncwarp() { emulator::meet(emulator::barrier); }
template <class T> static T __shfl_sync(unsigned, T value, int lane) {
    memcpy(&value, emulator::exchanged(emulator::shuffle, value) + lane, sizeof value);
    return value;
}
template <class T> static T __shfl_xor_sync(unsigned mask, T value, int distance) {
    return __shfl_sync(mask, value, threadIdx.x ^ distance);
}
static bool __any_sync(unsigned, bool condition) {
    const long long *all = emulator::exchanged(emulator::vote, condition);
    for (int lane = 0; lane < 32; lane++) condition |= all[lane];
    return condition;
}
static unsigned __match_any_sync(unsigned, int value) {
    const long long *all = emulator::exchanged(emulator::match, value);
    unsigned peers = 0;
    for (int lane = 0; lane < 32; lane++) peers |= (unsigned)(all[lane] == all[threadIdx.x]) << lane;
    return peers;
}

static double __longlong_as_double(long long bits) { double x; memcpy(&x, &bits, 8); return x; }
static long long __double_as_longlong(double x) { long long bits; memcpy(&bits, &x, 8); return bits; }

// By Newton's method: on erf near 0, and on the logarithm of erfc in the tails.
static double erfinv(double y) {
    if (!(fabs(y) < 1)) return fabs(y) == 1 ? y * INFINITY : NAN;
    const double tail = 1 - fabs(y), scale = sqrt(M_PI) / 2;
    double x = tail > 0.5 ? fabs(y) * scale : 0.8 * sqrt(-log(tail));
    for (int i = 0; i < 7; i++)
        x += scale * exp(x * x) * (tail > 0.5 ? fabs(y) - erf(x) : log(erfc(x) / tail) * erfc(x));
    return copysign(x, y);
}
