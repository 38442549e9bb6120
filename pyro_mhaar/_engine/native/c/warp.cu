/* What generated CUDA needs first, in place of vector.h. A block is one warp, which runs one chain.

   Every element takes a word: a double, an integer, or a mask of all ones or all zeros. A function with no
   qualifier is a device function, since NVRTC is asked for that. */

typedef long long i64;
typedef unsigned long long u64;
union Word { double f; i64 i; };

#define W 32
#define LANE threadIdx.x
#define SYNC() __syncwarp()
#define SWAP(x, distance) __shfl_xor_sync(~0u, x, distance)
#define ANY(condition) __any_sync(~0u, condition)
/* Unrolled loops and inlined functions would take many times as long to compile. */
#define ROLLED _Pragma("unroll 1")
#define APART static __noinline__
/* The threads share the elements. */
#define EACH(i, count) ROLLED for (unsigned i = LANE; i < count; i += W)

#define INF __longlong_as_double(0x7ff0000000000000LL)
#define NOT_A_NUMBER __longlong_as_double(0x7ff8000000000000LL)

/* What matrices.c and bands.c expect. Here one thread runs each of their routines alone. */
#define restrict __restrict__
#define ROUTINE(name) static void name(i64 *a)
#define __builtin_memcpy memcpy
#define __builtin_memset memset

static double dot(const double *x, const double *y, i64 size) {
    double total = 0;
    for (int i = 0; i < size; i++) total += x[i] * y[i];
    return total;
}

static void subtract_multiple(double *to, double times, const double *from, i64 size) {
    for (int i = 0; i < size; i++) to[i] -= times * from[i];
}
