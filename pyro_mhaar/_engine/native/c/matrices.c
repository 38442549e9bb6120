/* Sorting and dense linear algebra, on one row or matrix at a time.

   This text is compiled for the CPU and for CUDA. Each supplies its own `dot` and `subtract_multiple`. */

/* Whether place i of a row belongs after place j. As in torch, NaN is the greatest, and ties keep their order. */
static int later(const double *row, i64 descending, i64 integers, i64 i, i64 j) {
    const double *left = row + (descending ? j : i), *right = row + (descending ? i : j), x = *left, y = *right;
    if (integers) return *(i64 *)left == *(i64 *)right ? i > j : *(i64 *)left > *(i64 *)right;
    return x == y || (x != x && y != y) ? i > j : x > y || x != x;
}

/* to, from, rows, their size, whether descending, whether integers. A heap sort, which needs no other memory. */
ROUTINE(sorting_order) {
    i64 *to = (i64 *)a[0], size = a[3];
    const double *row = (double *)a[1];
    for (i64 left = a[2]; left; left--, to += size, row += size) {
        for (i64 i = 0; i < size; i++) to[i] = i;
        for (i64 start = size / 2, end = size; end > 1;) {
            i64 moving = start ? to[--start] : to[--end], at = start;
            if (end < size) to[end] = to[0];
            for (i64 child; (child = 2 * at + 1) < end; to[at] = to[child], at = child) {
                child += child + 1 < end && later(row, a[4], a[5], to[child + 1], to[child]);
                if (later(row, a[4], a[5], moving, to[child])) break;
            }
            to[at] = moving;
        }
    }
}

/* to, from, matrices, size. A matrix with no factor gives NaN throughout. */
ROUTINE(cholesky) {
    double *to = (double *)a[0], *from = (double *)a[1];
    i64 size = a[3];
    for (i64 left = a[2]; left; left--, to += size * size, from += size * size) {
        int failed = 0;
        for (i64 j = 0; j < size && !failed; j++) {
            double *row = to + j * size, square = from[j * size + j] - dot(row, row, j);
            failed = !(square > 0);
            row[j] = sqrt(square);
            for (i64 i = j + 1; i < size; i++) {
                to[i * size + j] = (from[i * size + j] - dot(to + i * size, row, j)) / row[j];
                row[i] = 0;
            }
        }
        for (i64 i = 0; failed && i < size * size; i++) to[i] = NOT_A_NUMBER;
    }
}

/* Solves a lower triangular system for each of several rows: to, matrices, rows, their number, size, rows each */
ROUTINE(solve_lower) {
    double *to = (double *)a[0], *matrix = (double *)a[1], *from = (double *)a[2];
    i64 size = a[4], rows = a[5];
    for (i64 left = a[3]; left; left--, matrix += size * size, to += size * rows, from += size * rows)
        for (i64 i = 0; i < size; i++)
            for (i64 at = 0; at < size * rows; at += size)
                to[at + i] = (from[at + i] - dot(matrix + i * size, to + at, i)) / matrix[i * size + i];
}

static inline void exchange(double *x, double *y) { double kept = *x; *x = *y, *y = kept; }

/* Gaussian elimination with partial pivoting: to, from, matrices, size. For each matrix it writes L and U in one
   square, then the row that each row was exchanged with, then the first pivot that is zero. As in LAPACK, those
   count from 1, and elimination goes on past such a pivot. */
ROUTINE(lu_factor) {
    double *to = (double *)a[0], *from = (double *)a[1];
    i64 size = a[3], square = size * size;
    for (i64 left = a[2]; left; left--, to += square + size + 1, from += square) {
        double *exchanges = to + square, *singular = exchanges + size;
        __builtin_memcpy(to, from, 8 * square);
        *singular = 0;
        for (i64 j = 0; j < size; j++) {
            double *row = to + j * size;
            i64 best = j;
            for (i64 i = j + 1; i < size; i++) if (fabs(to[i * size + j]) > fabs(to[best * size + j])) best = i;
            exchanges[j] = best + 1;
            if (best != j) for (i64 k = 0; k < size; k++) exchange(row + k, to + best * size + k);
            if (row[j] == 0 && !*singular) *singular = j + 1;
            for (double *below = row + size; row[j] != 0 && below < exchanges; below += size)
                subtract_multiple(below + j + 1, below[j] /= row[j], row + j + 1, size - j - 1);
        }
    }
}

/* Solves A x = b, or A'x = b, for each of several rows b: to, A's factors, its exchanges, rows, the number of
   matrices, size, rows each, whether transposed */
ROUTINE(lu_solve) {
    double *x = (double *)a[0], *lu = (double *)a[1], *from = (double *)a[3];
    i64 *exchanges = (i64 *)a[2], size = a[5];
#define EXCHANGED(i) exchange(x + i, x + ilesser(ilarger(exchanges[i], 1), size) - 1)
    for (i64 left = a[4]; left; left--, lu += size * size, exchanges += size)
        for (i64 rows = a[6]; rows; rows--, x += size, from += size) {
            __builtin_memcpy(x, from, 8 * size);
            if (a[7]) {
                for (i64 i = 0; i < size; i++)
                    subtract_multiple(x + i + 1, x[i] /= lu[i * size + i], lu + i * size + i + 1, size - i - 1);
                for (i64 i = size - 1; i > 0; i--) subtract_multiple(x, x[i], lu + i * size, i);
                for (i64 i = size - 1; i >= 0; i--) EXCHANGED(i);
            } else {
                for (i64 i = 0; i < size; i++) EXCHANGED(i);
                for (i64 i = 1; i < size; i++) x[i] -= dot(lu + i * size, x, i);
                for (i64 i = size - 1; i >= 0; i--)
                    x[i] = (x[i] - dot(lu + i * size + i + 1, x + i + 1, size - i - 1)) / lu[i * size + i];
            }
        }
}

/* to = times * left * right */
static void square_product(double *to, double times, const double *left, const double *right, i64 size) {
    __builtin_memset(to, 0, 8 * size * size);
    for (i64 i = 0; i < size; i++)
        for (i64 k = 0; k < size; k++)
            subtract_multiple(to + i * size, -times * left[i * size + k], right + k * size, size);
}

/* The matrix exponential, by Taylor's series of degree 18 for A / 2^s, whose norm is at most 1, and s squarings:
   to, from, matrices, size. Each result is followed by room for one more matrix. */
ROUTINE(matrix_exp) {
    double *to = (double *)a[0], *from = (double *)a[1];
    i64 size = a[3], square = size * size;
    for (i64 left = a[2]; left; left--, to += 2 * square, from += square) {
        double norm = 0, scale = 1, *spare = to + square;
        for (i64 i = 0; i < size; i++) {
            double total = 0;
            for (i64 k = 0; k < size; k++) total += fabs(from[i * size + k]);
            norm = total < INF ? larger(total, norm) : INF;
        }
        for (i64 i = 0; i < square; i++) to[i] = norm < INF ? i % (size + 1) == 0 : NOT_A_NUMBER;
        if (norm == INF) continue;
        while (norm * scale > 1) scale /= 2;
        for (i64 degree = 18; degree; degree--) {
            square_product(spare, scale / degree, from, to, size);
            __builtin_memcpy(to, spare, 8 * square);
            for (i64 i = 0; i < square; i += size + 1) to[i] += 1;
        }
        for (; scale < 1; scale *= 2) {
            square_product(spare, 1, to, to, size);
            __builtin_memcpy(to, spare, 8 * square);
        }
    }
}
