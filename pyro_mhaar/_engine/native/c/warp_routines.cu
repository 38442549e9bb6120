/* The runtime for a warp: what maths.c, routines.c and variates.c are for the CPU, with the same arguments.

   All 32 threads call each routine together, and the caller puts a barrier after it. */

/* As in torch, a NaN in either argument wins. */
static double maximum(double a, double b) { return a > b || a != a ? a : b; }
static double minimum(double a, double b) { return a < b || a != a ? a : b; }
static i64 maximum(i64 a, i64 b) { return ilarger(a, b); }
static i64 minimum(i64 a, i64 b) { return ilesser(a, b); }
static i64 to_integer(double x) { return (i64)(fabs(x) < 0x1p63 ? x : -0x1p63); }
/* An index out of range becomes the `last`. */
static int clipped(i64 index, int last) { return (u64)index > (u64)last ? last : (int)index; }

#define OF_ONE(name) APART double s_##name(double x) { return name(x); }
#define OF_TWO(name) APART double s_##name(double x, double y) { return name(x, y); }
OF_ONE(exp) OF_ONE(exp2) OF_ONE(expm1) OF_ONE(log) OF_ONE(log1p) OF_ONE(log2) OF_ONE(log10) OF_ONE(erf)
OF_ONE(erfc) OF_ONE(erfinv) OF_ONE(tanh) OF_ONE(sin) OF_ONE(cos) OF_ONE(tan) OF_ONE(asin) OF_ONE(acos)
OF_ONE(atan) OF_ONE(sinh) OF_ONE(cosh) OF_ONE(asinh) OF_ONE(acosh) OF_ONE(atanh)
OF_TWO(pow) OF_TWO(atan2) OF_TWO(hypot) OF_TWO(fmod)
static double s_single(double x) { return (float)x; }

/* Most arguments of lgamma are counts, which come from a table. */
enum { TABULATED = 8192 };
__device__ double lgammas[TABULATED];
APART double computed_lgamma(double x) { return lgamma(x); }
static void fill_tables() {
    EACH(i, TABULATED) lgammas[i] = computed_lgamma(i);
    SYNC();
}
APART double s_lgamma(double x) {
    return x == floor(x) && x < TABULATED ? lgammas[x > 0 ? (int)x : 0] : computed_lgamma(x);
}

/* By reflection, the recurrence up to 10, and the asymptotic series. */
APART double s_digamma(double x) {
    double y = x < 0 ? 1 - x : x, steps = 0, part = x - trunc(x);
    if (y < 10) {
        double above = 1, below = y + 1;
        for (int i = 2; i < 10; i++) above = above * (y + i) + below, below *= y + i;
        steps = 1 / y + above / below, y += 10;
    }
    double inverse = 1 / y, z = inverse * inverse;
    double tail = 1. / 132 + z * (-691. / 32760 + z * (1. / 12 - z * (3617. / 8160)));
    double series = 1. / 12 + z * (-1. / 120 + z * (1. / 252 + z * (-1. / 240 + z * tail)));
    double result = s_log(y) - 0.5 * inverse - z * series - steps;
    return x < 0 ? (part == 0 ? NOT_A_NUMBER : result - PI / s_tan(PI * part)) : result;
}

/* The argument of `run`, as cuda/program.py packs it. An input's `stride` is 0 if all chains share one row. */
template <int ports> struct Job {
    Word *scratch, *constants, *notebook;
    i64 notebook_size, rows, first, steps, carried;
    u64 seed;
    struct { void *start; i64 stride; } arrays[ports];
};
/* The argument of `variates`. The first array gets the draws, and the others are their parameters. */
struct Request { i64 distribution, serial, size; Key key; Word *arrays[3]; };

/* The chain's memory for `recall`, and the free part of its notebook. */
__shared__ Word *chain_memory, *note_next, *note_end;
static void begin(Word *memory, Word *notebook, i64 size) {
    if (!LANE) chain_memory = memory, note_next = notebook, note_end = notebook + size;
    SYNC();
}

/* Copies a row between the caller's array, which may have torch's bools, and the scratch space. */
static void transfer(Word *to, const Word *from, unsigned size) { EACH(i, size) to[i] = from[i]; }
static void transfer(Word *to, const bool *from, unsigned size) { EACH(i, size) to[i].i = -(i64)from[i]; }
static void transfer(bool *to, const Word *from, unsigned size) { EACH(i, size) to[i] = from[i].i != 0; }

/* Begins an entry in the notebook, and returns where its weights go. Null if there is no room, as is usual. */
APART Word *noted(Key key, int choice, int size) {
    Word *entry = note_next;
    if (note_end - entry < 2 + size) return nullptr;
    SYNC();
    if (!LANE) entry[0].i = derived(key, choice).first, entry[1].i = size, note_next = entry + 2 + size;
    SYNC();
    return entry + 2;
}

/* Whether the function with this number has lately had this argument. If so, it writes the `result`.
   The memory is laid out as for `recall` in routines.c. */
APART bool recall(int number, const Word *given, int size, Word *result, int results) {
    Word *memory = chain_memory;
    for (int entry = 0; entry < 2 && memory[0].i == number; entry++) {
        Word *known = memory + 3 + entry * (1 + results + size);
        bool differs = !known[-1].i;
        EACH(i, size) differs |= known[results + i].i != given[i].i;
        if (ANY(differs)) continue;
        if (!LANE) memory[1].i = entry;
        transfer(result, known, results);
        SYNC();
        return true;
    }
    return false;
}

/* Keeps an argument and the `value` there, in place of the entry that is not protected, and writes the `result`. */
APART void remember(int number, const Word *given, int size, Word *result, int results, const Word *value, int protects) {
    Word *memory = chain_memory;
    const int entry = !memory[1].i, width = 1 + results + size;
    Word *known = memory + 3 + entry * width;
    SYNC();
    if (!LANE) {
        if (memory[0].i != number) memory[0].i = number, memory[2].i = memory[2 + width].i = 0;
        memory[1].i = protects ? entry : !entry, known[-1].i = 1;
    }
    transfer(known, value, results);
    transfer(result, value, results);
    transfer(known + results, given, size);
    SYNC();
}

/* Each `busy` thread writes or adds its value at its place. Those with one place act in the order of their
   numbers, so the result is the same in every run, as it would not be with atomic additions. */
enum { overwrite, add_doubles, add_integers };
template <int how> static void scatter(Word *to, int at, Word value, bool busy) {
    const unsigned peers = __match_any_sync(~0u, busy ? at : -1);
    const bool last = busy && peers >> LANE == 1;
    Word total = how != overwrite && last ? to[at] : value;
    for (unsigned left = last ? peers : 0; how != overwrite && ANY(left); left &= left - 1) {
        Word other;
        other.i = __shfl_sync(~0u, value.i, left ? __ffs(left) - 1 : 0);
        if (left && how == add_doubles) total.f += other.f;
        if (left && how == add_integers) total.i += other.i;
    }
    if (last) to[at] = total;
    SYNC();
}

static double level(Key key, u64 counter) {
    HASH(key, counter);
    return __longlong_as_double(counter >> 12 | 0x3ff0000000000000ULL) - 1.0;
}

APART void uniform(Key key, int size, Word *to) { EACH(i, size) to[i].f = level(key, i); }

static double inverted(double level, double mass, double rise, double fall) {
    double k = 0;
    for (; k < 3 * INVERTED && (level -= mass) >= 0; rise -= fall) mass *= rise * (1 / ++k);
    return k;
}

static double within(double x, double most) { return x > most ? most : x > 0 ? x : 0; }

APART void poisson(Key key, int size, Word *to, const Word *means) {
    EACH(i, size) {
        const double mean = within(means[i].f, 1e15);
        Stream stream = {derived(key, i), 0};
        to[i].f = mean >= INVERTED ? large_poisson(&stream, mean) : inverted(level(key, i), s_exp(-mean), mean, 0);
    }
}

APART void binomial(Key key, int size, Word *to, const Word *totals, const Word *probabilities) {
    EACH(i, size) {
        const double n = floor(within(totals[i].f, 1e15)), given = within(probabilities[i].f, 1);
        const double p = given > 0.5 ? 1 - given : given, odds = p / (1 - p);
        Stream stream = {derived(key, i), 0};
        const double k = lesser(n, n * p >= INVERTED ? large_binomial(&stream, n, p)
                                                     : inverted(level(key, i), s_exp(n * s_log1p(-p)), n * odds, odds));
        to[i].f = given > 0.5 ? n - k : k;
    }
}

APART void standard_gamma(Key key, int size, Word *to, const Word *shapes) {
    EACH(i, size) {
        const double shape = within(shapes[i].f, 1e300), d = shape + (shape < 1 ? 2. / 3 : -1. / 3), c = 1 / sqrt(9 * d);
        double t;
        for (u64 attempt = 0;; attempt += 2) {
            t = c * (1.4142135623730951 * s_erfinv(level(derived(key, attempt), i) * 2 - (1 - 0x1p-52)));
            const double square = t * t, series = square * square * (-0.75 + t * (0.6 + t * (-0.5 + t * (3. / 7))));
            const double bound = d * (square < 1e-6 ? series : 3 * (s_log1p(t) - t) + square * (1.5 - t));
            if (s_log(1 - level(derived(key, attempt + 1), i)) <= bound) break;
        }
        double result = d * (1 + t) * (1 + t) * (1 + t);
        if (shape < 1) result *= s_exp(s_log(1 - level(key, i)) / shape);
        to[i].f = larger(result, 0x1p-1022);
    }
}

namespace warp {

/* Each thread has a sequence of its own. A parallel scan would not keep a sum of weights from decreasing. */
#define SCAN(name, type, member, following) \
    APART void name(Word *restrict to, const Word *restrict from, int outer, int size, int inner) { \
        EACH(sequence, outer * inner) { \
            int at = sequence / inner * size * inner + sequence % inner; \
            type total = to[at].member = from[at].member; \
            _Pragma("unroll 4") for (int i = 1; i < size; i++) { \
                const type term = from[at += inner].member; \
                to[at].member = total = following; \
            } \
        } \
    }
SCAN(cumsum, double, f, total + term) SCAN(cumprod, double, f, total * term) SCAN(icumsum, i64, i, total + term)
SCAN(logcumsumexp, double, f, maximum(total, term) + s_log1p(s_exp(total != term ? -fabs(total - term) : 0)))

APART void searchsorted(Word *to, const Word *tables, const Word *points, int rows, int size, int count, int right) {
    EACH(i, rows * count) {
        const Word *table = tables + i / count * size;
        const double point = points[i].f;
        int at = 0;
        for (int span = size + 1, half; (half = span / 2); span -= half) {
            const double edge = table[at + half - 1].f;
            if (!(right ? edge > point : edge >= point)) at += half;
        }
        to[i].i = at;
    }
}

/* Calls a routine of matrices.c or bands.c in this thread. */
template <class... Arguments> static void alone(void (*routine)(i64 *), Arguments... arguments) {
    i64 a[] = {(i64)arguments...};
    routine(a);
}

/* The warp ranks each element by counting. That is quadratic, so very long rows get one thread's heap sort. */
APART void sorting_order(Word *to, const Word *from, int rows, int size, int descending, int integers) {
    if (size > 2048) {
        EACH(r, rows) alone(::sorting_order, to + r * size, from + r * size, 1, size, descending, integers);
        return;
    }
    EACH(i, rows * size) {
        const int start = i / size * size, own = i % size;
        int rank = 0;
        for (int other = 0; other < size; other++) rank += later(&from[start].f, descending, integers, own, other);
        to[start + rank].i = own;
    }
}

/* With many matrices each thread takes one. With few, the threads share the entries of each column. */
APART void cholesky(Word *results, const Word *matrices, int count, int size) {
    const int square = size * size;
    if (count >= size) {
        EACH(m, count) alone(::cholesky, results + m * square, matrices + m * square, 1, size);
        return;
    }
    for (int m = 0; m < count; m++) {
        double *to = &results[m * square].f, pivot = 1;
        const double *from = &matrices[m * square].f;
        for (int j = 0; j < size && pivot > 0; j++) {
            for (int i = j + LANE; i < size; i += W)
                to[i * size + j] = from[i * size + j] - dot(to + i * size, to + j * size, j);
            SYNC();
            pivot = to[j * size + j];
            SYNC();
            for (int i = j + LANE; i < size; i += W) {
                const double entry = i == j ? sqrt(pivot) : to[i * size + j] / sqrt(pivot);
                to[j * size + i] = 0, to[i * size + j] = entry;
            }
            SYNC();
        }
        if (!(pivot > 0)) EACH(i, square) to[i] = NOT_A_NUMBER;
    }
}

/* With many or small systems each thread takes one. Otherwise the threads share the product for each row. */
APART void solve_lower(Word *results, const Word *matrices, const Word *rows, int count, int size, int each) {
    const int systems = count * each;
    if (size <= 24 * systems || systems >= W / 2) {
        EACH(m, systems) alone(::solve_lower, results + m * size, matrices + m / each * size * size, rows + m * size, 1, size, 1);
        return;
    }
    for (int m = 0; m < systems; m++) {
        Word *to = results + m * size;
        for (int i = 0; i < size; i++) {
            const Word *row = matrices + (m / each * size + i) * size;
            double total = 0;
            EACH(j, i) total += row[j].f * to[j].f;
            for (int distance = 1; distance < W; distance *= 2) total += SWAP(total, distance);
            /* Only this thread will read it, so no barrier is needed. */
            if (LANE == i % W) to[i].f = (rows[m * size + i].f - total) / row[i].f;
        }
    }
}

APART void lu_factor(Word *to, const Word *from, int count, int size) {
    EACH(m, count) alone(::lu_factor, to + m * (size * size + size + 1), from + m * size * size, 1, size);
}

APART void lu_solve(Word *to, const Word *factors, const Word *exchanges, const Word *rows, int count, int size, int each, int transposed) {
    EACH(m, count * each)
        alone(::lu_solve, to + m * size, factors + m / each * size * size, exchanges + m / each * size, rows + m * size, 1, size, 1, transposed);
}

APART void matrix_exp(Word *to, const Word *from, int count, int size) {
    EACH(m, count) alone(::matrix_exp, to + 2 * m * size * size, from + m * size * size, 1, size);
}

APART void band_factor(Word *to, const Word *from, int count, int size, int width) {
    EACH(m, count) alone(::band_factor, to + m * size * (width + 1), from + m * size * (width + 1), 1, size, width);
}

APART void band_solve(Word *to, const Word *factors, const Word *from, int count, int size, int width, int step) {
    EACH(m, count) alone(::band_solve, to + m * size, factors + m * size * (width + 1), from + m * size, 1, size, width, step);
}

}
