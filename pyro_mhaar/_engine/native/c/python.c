/* Where native code meets the interpreter: calls back into torch, and signals such as Ctrl-C.

   Python is called through its C interface, because a ctypes callback would print an exception and go on.
   An exception stays set on the thread while the program unwinds, and ctypes raises it when `enter` returns. */

#if defined(_WIN32)
/* MinGW's usual C library has no `timespec_get`. */
__declspec(dllimport) u64 GetTickCount64(void);
static i64 milliseconds(void) { return GetTickCount64(); }
#else
#include <time.h>
static i64 milliseconds(void) {
    struct timespec time;
    timespec_get(&time, TIME_UTC);
    return 1000 * (i64)time.tv_sec + time.tv_nsec / 1000000;
}
#endif

/* In the order of `_PYTHON` in library.py. */
typedef struct {
    void *(*save_thread)(void), (*restore_thread)(void *);
    int (*take_lock)(void);
    void (*release_lock)(int);
    int (*check_signals)(void);
    void *(*call)(void *function, const char *format, ...), (*drop)(void *);
} Python;
static Python python;

static void attach(const Python *functions) { python = *functions; }

/* `run`, without the interpreter's lock. */
static int enter(i64 *code, i64 length, const Port *ports, i64 inputs, i64 outputs, i64 *memory,
                 const Array *arrays, i64 first, i64 last, i64 steps_done, i64 steps, i64 carried, u64 seed) {
    void *thread = python.save_thread();
    int failed = run(code, length, ports, inputs, outputs, memory, arrays, first, last, steps_done, steps, carried, seed);
    python.restore_thread(thread);
    return failed;
}

/* For `call`: a Python function, then the addresses of its arrays. */
static int in_python(i64 *a) {
    int lock = python.take_lock();
    void *result = python.call((void *)a[0], "L", (i64)(a + 1));
    python.drop(result);
    python.release_lock(lock);
    return !result;
}

/* Lies just before a thread's memory. Another thread sets `stopped` to end this one's work. */
typedef struct { i64 elements, looked; volatile i64 stopped; } Watch;
/* Elements between two looks at the clock, which then cost under a thousandth of the work. */
#define ELEMENTS_UNWATCHED 50000
/* Milliseconds between two checks for signals. Each may wait 5 for the lock, if another thread is busy. */
#define MILLISECONDS_UNWATCHED 100

static int interrupted(Watch *watch) {
    i64 now = milliseconds();
    watch->elements = 0;
    if (watch->stopped || (u64)(now - watch->looked) < MILLISECONDS_UNWATCHED) return watch->stopped;
    int lock = python.take_lock(), raised = python.check_signals();
    python.release_lock(lock);
    watch->looked = now;
    return raised != 0;
}

/* Instructions that are skipped once the program is interrupted: the elements that they compute, body. */
ROUTINE(interruptible) {
    Watch *watch = (Watch *)context->memory - 1;
    if (!context->failed && (watch->elements += a[0]) > ELEMENTS_UNWATCHED) context->failed = interrupted(watch);
    if (!context->failed) execute(a + 1, a - 2 + a[-1], context);
}
