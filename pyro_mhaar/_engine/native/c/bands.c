/* Banded matrices and their factors L D L', laid out as in `_core/band_algebra.py`.

   Each row waits for the one before it, so what that gave is kept in a register. The usual widths get code of
   their own, with the inner loops unrolled. */

#define UNROLLED static inline __attribute__((always_inline))
#define BY_WIDTH(width, f) (width == 1 ? f(1) : width == 2 ? f(2) : width == 3 ? f(3) : f(width))
#define WIDEST_BAND 64

UNROLLED int factor_band(double *restrict to, const double *restrict from, i64 size, i64 width) {
    /* The row's entries of L D, and the reciprocals of the latest pivots. */
    double scaled[WIDEST_BAND + 1], inverse[WIDEST_BAND], last = 0;
    int positive = 1;
    for (i64 i = 0; i < size; i++) {
        double pivot = from[i];
#pragma GCC unroll 3
        for (i64 k = width; k >= 1; k--) {
            double entry = 0, ratio = 0;
            if (k <= i) {
                entry = from[k * size + i];
                for (i64 m = width; m > k; m--) entry -= scaled[m] * to[(m - k) * size + i - k];
                ratio = entry * (k == 1 ? last : inverse[(u64)(i - k) % WIDEST_BAND]);
            }
            scaled[k] = entry, to[k * size + i] = ratio, pivot -= entry * ratio;
        }
        positive &= pivot > 0;
        to[i] = pivot, inverse[(u64)i % WIDEST_BAND] = last = 1 / pivot;
    }
    return positive;
}

/* to, from, matrices, rows, width. A matrix with no factor gives NaN throughout. */
ROUTINE(band_factor) {
    double *to = (double *)a[0], *from = (double *)a[1];
    i64 size = a[3], width = a[4], each = size * (width + 1);
#define FACTOR(w) factor_band(to, from, size, w)
    for (i64 left = a[2]; left; left--, to += each, from += each)
        if (!BY_WIDTH(width, FACTOR)) for (i64 i = 0; i < each; i++) to[i] = NOT_A_NUMBER;
}

/* Down the rows with L if `step` is 1, and up them with its transpose if it is -1. */
UNROLLED void solve_band(double *restrict to, const double *restrict factor, const double *restrict from,
                         i64 size, i64 width, i64 step) {
    double last = 0;
    for (i64 done = 0, i = step > 0 ? 0 : size - 1; done < size; done++, i += step) {
        double rest = from[i];
#pragma GCC unroll 3
        for (i64 k = width; k >= 1; k--)
            if (k <= done) rest -= factor[k * size + i + (step < 0) * k] * (k == 1 ? last : to[i - step * k]);
        to[i] = last = rest;
    }
}

/* to, factors, vectors, their number, rows, width, step */
ROUTINE(band_solve) {
    double *to = (double *)a[0], *factor = (double *)a[1], *from = (double *)a[2];
    i64 size = a[4], width = a[5];
#define DOWN(w) solve_band(to, factor, from, size, w, 1)
#define UP(w) solve_band(to, factor, from, size, w, -1)
    for (i64 left = a[3]; left; left--, to += size, from += size, factor += size * (width + 1))
        a[6] > 0 ? BY_WIDTH(width, DOWN) : BY_WIDTH(width, UP);
}
