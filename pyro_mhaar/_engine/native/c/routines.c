/* Runs a program: a list of instructions, each a function, its length in words, and its arguments. */

typedef struct { Key key; i64 step, failed, *memory; } Context;
typedef void (*Routine)(i64 *a, Context *context);
#define ROUTINE(name) static void name(i64 *a, Context *context)

static void execute(i64 *a, const i64 *end, Context *context) {
    for (; a < end; a += a[1]) ((Routine)a[0])(a + 2, context);
}

/* serial, most steps, where the number of steps is or 0, body. A negative serial draws no random numbers.
   That number is read before each step. So it may be a mask that the body changes, since true is all ones. */
ROUTINE(loop) {
    Context inner = *context;
    Key key = derived(context->key, a[0]);
    const u64 *limit = (u64 *)(a[2] ? a[2] : (i64)(a + 1));
    for (inner.step = 0; inner.step < a[1] && (u64)inner.step < *limit && !inner.failed; inner.step++) {
        if (a[0] >= 0) inner.key = derived(key, inner.step);
        execute(a + 3, a - 2 + a[-1], &inner);
    }
    context->failed = inner.failed;
}

/* A function that remembers two results: its name, argument, size of that, result, size of that, whether a new
   result is protected, body. The memory has the name, the protected entry, and two entries: whether it is filled,
   result, argument. A new result replaces the entry that is not protected. One that is recalled becomes so. */
ROUTINE(recall) {
    i64 *memory = context->memory, *given = (i64 *)a[1], size = a[2], *result = (i64 *)a[3], results = a[4];
    i64 width = 1 + results + size;
    if (memory[0] != a[0]) memory[0] = a[0], memory[2] = memory[2 + width] = 0;
    for (i64 entry = 0; entry < 2; entry++) {
        i64 *known = memory + 3 + entry * width;
        if (known[-1] && !__builtin_memcmp(known + results, given, 8 * size)) {
            memory[1] = entry;
            __builtin_memcpy(result, known, 8 * results);
            return;
        }
    }
    execute(a + 6, a - 2 + a[-1], context);
    /* The body may have used the memory for another function. */
    if (memory[0] != a[0]) memory[0] = a[0], memory[2] = memory[2 + width] = 0;
    i64 *known = memory + 3 + !memory[1] * width;
    memory[1] ^= a[5], known[-1] = !context->failed;
    __builtin_memcpy(known, result, 8 * results);
    __builtin_memcpy(known + results, given, 8 * size);
}

static void nested(i64 rank, const i64 *axis, i64 count, const i64 *places, i64 *kernel) {
    for (i64 i = 0; i < axis[0]; i++) {
        if (rank > 1) nested(rank - 1, axis + 1 + count, count, places, kernel);
        else ((Routine)kernel[0])(kernel + 2, 0);
        for (i64 k = 0; k < count; k++) kernel[places[k]] += axis[1 + k];
    }
    for (i64 k = 0; k < count; k++) kernel[places[k]] -= axis[0] * axis[1 + k];
}

/* A kernel has two loops at most, and this adds the outer ones:
   rank, count of pointers, their places in the kernel, (size, each pointer's bytes) for each axis, kernel. */
ROUTINE(nest) { nested(a[0], a + 2 + a[1], a[1], a + 2, a + 2 + a[1] + a[0] * (1 + a[1])); }

/* Runs its body on successive tiles: their number, the pointers that move, the number of those, body.
   For each pointer it has its place from `a` on, and the bytes by which it moves. */
ROUTINE(tiles) {
    const i64 *moving = (i64 *)a[1], *end = moving + 2 * a[2];
    for (i64 tile = 0; tile < a[0]; tile++) {
        execute(a + 3, a - 2 + a[-1], context);
        for (const i64 *each = moving; each < end; each += 2) a[each[0]] += each[1];
    }
    for (const i64 *each = moving; each < end; each += 2) a[each[0]] -= a[0] * each[1];
}

/* to, size, value */
ROUTINE(fill) {
    i64 *to = (i64 *)a[0], size = a[1];
    vi value = ALLI(a[2]);
    for (i64 i = 0; i < size; i += W) ATI(to + i) = value;
}

static inline void copy_row(i64 *to, const i64 *from, i64 size, i64 out, i64 in) {
    if (out == 1 && in == 1 && size >= W) {
        for (i64 i = 0; i < size - W; i += W) ATI(to + i) = ATI(from + i);
        ATI(to + size - W) = ATI(from + size - W);
    } else if (out == 1 && !in && size >= W) {
        vi value = ALLI(*from);
        for (i64 i = 0; i < size - W; i += W) ATI(to + i) = value;
        ATI(to + size - W) = value;
    } else {
        for (i64 i = 0; i < size; i++) to[i * out] = from[i * in];
    }
}

static void copy_block(i64 *to, const i64 *from, i64 rank, const i64 *axis) {
    i64 size = axis[0], out = axis[1], in = axis[2];
    if (rank > 2) for (i64 i = 0; i < size; i++) copy_block(to + i * out, from + i * in, rank - 1, axis + 3);
    else for (i64 i = 0; i < size; i++) copy_row(to + i * out, from + i * in, axis[3], axis[4], axis[5]);
}

/* to, from, how far each goes with a step of the loop, rank, (size, stride to, stride from) for each axis */
ROUTINE(copy) {
    i64 *to = (i64 *)a[0] + context->step * a[2], *from = (i64 *)a[1] + context->step * a[3];
    if (a[4] == 1) copy_row(to, from, a[5], a[6], a[7]);
    else copy_block(to, from, a[4], a + 5);
}

/* The same for a whole array, whose spare room it may use: to, from, size */
ROUTINE(move) {
    i64 *to = (i64 *)a[0], *from = (i64 *)a[1], size = a[2];
    for (i64 i = 0; i < size; i += W) ATI(to + i) = ATI(from + i);
}

static void scatter_block(i64 *to, const i64 *from, const i64 *index, const i64 *a, i64 rank, const i64 *axis) {
    i64 size = axis[0], out = axis[1], in = axis[2], along = axis[3], step = a[3], last = a[4], how = a[5];
#define EACH_ELEMENT for (i64 i = 0; i < size; i++, to += out, from += in, index += along)
#define PLACE (to + step * ((u64)*index > (u64)last ? last : *index))
    if (rank > 1) EACH_ELEMENT scatter_block(to, from, index, a, rank - 1, axis + 4);
    else if (how == 1) EACH_ELEMENT *(double *)PLACE += *(const double *)from;
    else if (how == 2) EACH_ELEMENT *PLACE += *from;
    else EACH_ELEMENT *PLACE = *from;
}

/* to, from, index, stride of the index, its largest value, 0 to set or 1 to add doubles or 2 integers, rank,
   (size, stride to, stride from, stride in the index) for each axis */
ROUTINE(scatter) { scatter_block((i64 *)a[0], (i64 *)a[1], (i64 *)a[2], a, a[6], a + 7); }

/* The same with pairs of offsets: to, from, the pairs, their number, whether to add doubles or to set */
ROUTINE(scatter_listed) {
    const int *pair = (int *)a[2], *end = pair + 2 * a[3];
    i64 *to = (i64 *)a[0], *from = (i64 *)a[1];
    if (a[4]) for (; pair < end; pair += 2) ((double *)to)[pair[0]] += ((double *)from)[pair[1]];
    else for (; pair < end; pair += 2) to[pair[0]] = from[pair[1]];
}

/* A function of a whole array: to, from, size */
#define EACH_VECTOR(value) double *to = (double *)a[0], *from = (double *)a[1]; \
    for (i64 i = 0, size = a[2]; i < size; i += W) ATF(to + i) = value;
__attribute__((flatten)) ROUTINE(all_exp) { EACH_VECTOR(v_exp(ATF(from + i))) }
__attribute__((flatten)) ROUTINE(all_exp2) { EACH_VECTOR(v_exp2(ATF(from + i))) }
ROUTINE(all_log) { log_all((double *)a[0], (double *)a[1], a[2]); }
ROUTINE(all_log1p) {
    { EACH_VECTOR(ATF(from + i) + 1.0) }
    log_all((double *)a[0], (double *)a[0], a[2]);
    EACH_VECTOR(ATF(to + i) + lost_in_sum(ATF(from + i)))
}

/* Along the middle of three axes: to, from, the sizes */
#define SCAN(name, type, vector, AT, op) ROUTINE(name) { \
    type *to = (type *)a[0], *from = (type *)a[1]; \
    i64 size = a[3], inner = a[4]; \
    for (i64 outer = a[2]; outer; outer--, to += size * inner, from += size * inner) { \
        i64 j = 0; \
        for (; inner >= W && j < inner; j += W) { \
            i64 at = ilesser(j, inner - W); \
            vector total = AT(to + at) = AT(from + at); \
            for (i64 i = 1; i < size; i++) AT(to + at + i * inner) = total = total op AT(from + at + i * inner); \
        } \
        for (; j < inner; j++) { \
            type total = to[j] = from[j]; \
            for (i64 i = 1; i < size; i++) to[j + i * inner] = total = total op from[j + i * inner]; \
        } \
    } \
}
SCAN(cumsum, double, vf, ATF, +) SCAN(cumprod, double, vf, ATF, *) SCAN(icumsum, i64, vi, ATI, +)

/* The same arguments. Each lane has a sequence of its own. */
ROUTINE(logcumsumexp) {
    double *to = (double *)a[0], *from = (double *)a[1];
    i64 size = a[3], inner = a[4], count = a[2] * inner, starts[W];
    for (i64 first = 0; first < count; first += W) {
        FOR_LANES starts[lane] = ilesser(first + lane, count - 1) / inner * (size - 1) * inner + ilesser(first + lane, count - 1);
        vf total = ALLF(-INF);
        for (i64 at = 0; at < size * inner; at += inner) {
#define TERM(lane) from[starts[lane] + at]
            vf term = EACH(TERM);
            total = MAXF(total, term) + v_log1p(v_exp((vf)((vi)-ABS(total - term) & (vi)(total != term))));
            FOR_LANES to[starts[lane] + at] = total[lane];
        }
    }
}

/* to, tables, points, rows, size of a table, points in a row, whether ties go to the right */
ROUTINE(searchsorted) {
    i64 *to = (i64 *)a[0], size = a[4], count = a[5], right = a[6];
    const double *table = (double *)a[1], *points = (double *)a[2];
    for (i64 row = a[3]; row; row--, table += size, points += count, to += count) {
        /* Eight points take each halving together, so that none waits for a load or a branch. */
        for (i64 i = 0; i < count; i += 8) {
#define EIGHT(f) f(0) f(1) f(2) f(3) f(4) f(5) f(6) f(7)
#define BEGUN(k) const double *at##k = table, point##k = points[i + k];
#define RIGHT(k) at##k += half & ((i64)(at##k[half - 1] > point##k) - 1);
#define LEFT(k) at##k += half & ((i64)(at##k[half - 1] >= point##k) - 1);
#define FOUND(k) to[i + k] = at##k - table;
            EIGHT(BEGUN)
            if (right) for (i64 span = size + 1, half; (half = span / 2); span -= half) { EIGHT(RIGHT) }
            else for (i64 span = size + 1, half; (half = span / 2); span -= half) { EIGHT(LEFT) }
            EIGHT(FOUND)
        }
    }
}

static double dot(const double *x, const double *y, i64 size) {
    vf parts = {0};
    i64 i = 0;
    for (; i + W <= size; i += W) parts += ATF(x + i) * ATF(y + i);
    double total = i ? v_total(parts) : 0;
    for (; i < size; i++) total += x[i] * y[i];
    return total;
}

/* A scatter that adds runs of neighbouring elements: to, from, the runs, their number. A run is a place and a
   length. One by one, each addition would wait for the one before to reach memory. */
ROUTINE(add_runs) {
    double *to = (double *)a[0], *from = (double *)a[1];
    for (const i64 *run = (i64 *)a[2], *end = run + 2 * a[3]; run < end; from += run[1], run += 2) {
        vf parts = {0};
        for (i64 i = 0; i < run[1]; i += W) parts += (vf)((vi)ATF(from + i) & (vi)(LANES < run[1] - i));
        to[run[0]] += v_total(parts);
    }
}

static inline void subtract_multiple(double *to, double times, const double *from, i64 size) {
    i64 i = 0;
    for (; i + W <= size; i += W) ATF(to + i) -= times * ATF(from + i);
    for (; i < size; i++) to[i] -= times * from[i];
}

#define FOUR(f) f(0) f(1) f(2) f(3)

/* A matrix times a vector, four rows at a time: to, matrix, vector, rows, their size, which is at least W.
   The rows are `stride` apart. */
static inline __attribute__((always_inline)) void rows_dotted(const i64 *a, i64 stride, int adds) {
    double *to = (double *)a[0], *matrix = (double *)a[1], *vector = (double *)a[2];
    i64 rows = a[3], size = a[4], last = size - W;
    /* The last vector of a row overlaps the one before. */
    vi fresh = (vi)(LANES >= (W - size % W) % W);
    for (i64 first = 0; first < rows; first += 4) {
#define ROW(k) double *row##k = matrix + ilesser(first + k, rows - 1) * stride; \
    vf sum##k = (vf)((vi)(ATF(row##k + last) * ATF(vector + last)) & fresh);
#define ALONG(k) sum##k += ATF(row##k + i) * ATF(vector + i);
#define TOTAL(k) if (first + k < rows) to[first + k] = (adds ? to[first + k] : 0) + v_total(sum##k);
        FOUR(ROW)
        for (i64 i = 0; i < last; i += W) { FOUR(ALONG) }
        FOUR(TOTAL)
    }
}
ROUTINE(dot_rows) { rows_dotted(a, a[4], 0); }
/* The stride is a further argument, and the products are added to those of other tiles. */
ROUTINE(dot_rows_of_tile) { rows_dotted(a, a[5], 1); }

/* A vector times a matrix, four vectors of columns at a time. The same arguments. */
static inline __attribute__((always_inline)) void rows_added(const i64 *a, i64 stride) {
    double *to = (double *)a[0], *matrix = (double *)a[1], *vector = (double *)a[2];
    i64 rows = a[3], size = a[4];
    for (i64 first = 0; first < size; first += 4 * W) {
#define COLUMNS(k) i64 at##k = ilesser(first + k * W, size - W); vf sum##k = {0};
#define DOWN(k) sum##k += ATF(matrix + row * stride + at##k) * vector[row];
#define STORED(k) ATF(to + at##k) = sum##k;
        FOUR(COLUMNS)
        for (i64 row = 0; row < rows; row++) { FOUR(DOWN) }
        FOUR(STORED)
    }
}
ROUTINE(add_rows) { rows_added(a, a[4]); }
ROUTINE(add_rows_of_tile) { rows_added(a, a[5]); }

/* Hands an array on unchanged, and while this thread has a notebook, writes another array into it:
   to, from, the other, size of the first, name, size of the other, its rank, its axes as for `copy`.
   An entry is its key, its size, and the elements. With no context, `a` is the notebook's start and end. */
ROUTINE(note) {
    static __thread i64 *next, *end;
    /* The notebooks of all threads. A thread's own variables can be slow to reach in a loaded library. */
    static int notebooks;
    if (!context) {
        __atomic_add_fetch(&notebooks, !!a[0] - !!next, __ATOMIC_RELAXED);
        next = (i64 *)a[0], end = (i64 *)a[1];
        return;
    }
    move((i64[]){a[0], a[1], a[3]}, context);
    if (!__atomic_load_n(&notebooks, __ATOMIC_RELAXED) || !next || end - next < 2 + a[5]) return;
    next[0] = derived(context->key, a[4]).first, next[1] = a[5];
    copy_block(next + 2, (i64 *)a[2], a[6], a + 7);
    next += 2 + a[5];
}

/* A Python function, and the arguments that it reads */
ROUTINE(call) {
    if (!context->failed) context->failed = ((int (*)(i64 *))a[0])(a + 1);
}

/* Where a program has an input or output. `bytes` says that the caller's array has torch's bools. */
typedef struct { i64 *ours, size, bytes; } Port;
/* The caller's array, with its strides in bytes. */
typedef struct { char *start; i64 row, step; } Array;

/* Runs rows `first` up to `last`, each for `steps` steps, of which the first has the number `steps_done`.
   The first `carried` outputs of a step are the first inputs of the next. */
static int run(i64 *code, i64 length, const Port *ports, i64 inputs, i64 outputs, i64 *memory,
               const Array *arrays, i64 first, i64 last, i64 steps_done, i64 steps, i64 carried, u64 seed) {
    for (i64 row = first; row < last; row++) {
        Key key = derived((Key){seed, 0}, row);
        for (i64 k = 0; k < inputs; k++) {
            const char *from = arrays[k].start + row * arrays[k].row;
            if (ports[k].bytes) for (i64 i = 0; i < ports[k].size; i++) ports[k].ours[i] = -(i64)(from[i] != 0);
            else copy_row(ports[k].ours, (const i64 *)from, ports[k].size, 1, 1);
        }
        for (i64 step = 0; step < steps; step++) {
            Context context = {derived(key, steps_done + step), 0, 0, memory};
            execute(code, code + length, &context);
            if (context.failed) return 1;
            for (i64 k = inputs; k < inputs + outputs; k++) {
                const Port *port = ports + k;
                char *to = arrays[k].start + row * arrays[k].row + step * arrays[k].step;
                if (port->bytes) for (i64 i = 0; i < port->size; i++) to[i] = port->ours[i] != 0;
                else copy_row((i64 *)to, port->ours, port->size, 1, 1);
                if (k - inputs < carried) copy_row(ports[k - inputs].ours, port->ours, port->size, 1, 1);
            }
        }
    }
    return 0;
}
