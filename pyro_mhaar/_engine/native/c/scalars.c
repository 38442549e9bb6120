/* Functions of single numbers. This text is compiled as C for the CPU, and as C++ for CUDA. */

#ifndef __cplusplus
/* Declared here, since some compilers come without the C library's headers. */
double exp(double), log(double), log1p(double), lgamma(double), sqrt(double), fabs(double), floor(double);
double ceil(double), trunc(double), rint(double), copysign(double, double), sin(double), cos(double);
double pow(double, double), atan2(double, double), hypot(double, double), fmod(double, double);
#endif

#define PI 3.141592653589793

static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double lesser(double a, double b) { return a < b ? a : b; }
static inline i64 ilarger(i64 a, i64 b) { return a > b ? a : b; }
static inline i64 ilesser(i64 a, i64 b) { return a < b ? a : b; }

/* Python's conventions, as in torch. */
static double s_remainder(double x, double y) {
    double rest = fmod(x, y);
    return rest != 0 && (y < 0) != (rest < 0) ? rest + y : rest;
}
static double s_floor_divide(double x, double y) {
    if (y == 0) return x / y;
    double rest = fmod(x, y), quotient = (x - rest) / y - (rest != 0 && (y < 0) != (rest < 0));
    return quotient == 0 ? copysign(0.0, x / y) : floor(quotient) + (quotient - floor(quotient) > 0.5);
}

/* Dividing by 0, or the least integer by -1, would end the process. */
static i64 s_iquotient(i64 x, i64 y) { return y == 0 ? 0 : y == -1 ? -x : x / y; }
static i64 s_ifmod(i64 x, i64 y) { return x - y * s_iquotient(x, y); }
static i64 s_ifloor_divide(i64 x, i64 y) { return s_iquotient(x, y) - (s_ifmod(x, y) && (x < 0) != (y < 0)); }
static i64 s_iremainder(i64 x, i64 y) { return x - y * s_ifloor_divide(x, y); }
static i64 s_ipow(i64 x, i64 y) {
    if (y < 0) return x == 1 ? 1 : x == -1 ? (y & 1 ? -1 : 1) : 0;
    i64 result = 1;
    for (; y; y >>= 1, x *= x) result *= y & 1 ? x : 1;
    return result;
}

/* Names a stream of random numbers. Each chain, draw, step of a loop and operation has its own. */
typedef struct { u64 first, second; } Key;

/* Stafford's variant 13 of the MurmurHash3 finaliser, in place, for numbers and for vectors. */
#define MIX(z) (z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9ULL, z = (z ^ z >> 27) * 0x94d049bb133111ebULL, z ^= z >> 31)
#define GOLDEN 0x9e3779b97f4a7c15ULL
/* Turns a counter into random bits, in place. They are a hash of it and the key, so a stream needs no state. */
#define HASH(key, z) (z = z * GOLDEN + key.first, MIX(z), z ^= key.second, MIX(z))

static Key derived(Key key, u64 number) {
    Key made = {key.first + (number + 1) * GOLDEN, 0};
    MIX(made.first);
    made.second = made.first ^= key.second;
    MIX(made.second);
    made.second += key.first;
    return made;
}

/* For one element's rejection sampler. It is never 0 or 1. */
typedef struct { Key key; u64 used; } Stream;
static double next(Stream *stream) {
    u64 bits = stream->used++;
    HASH(stream->key, bits);
    return ((double)(i64)(bits >> 12) + 0.5) * 0x1p-52;
}

/* Means below this are drawn by inversion, and others by rejection. */
#define INVERTED 64.0

/* The log-probability of k under a Poisson distribution, in Loader's form: nothing large cancels, whatever the mean. */
static double log_poisson(double k, double mean) {
    if (k < 32) return k * log(mean) - mean - lgamma(k + 1);
    double gap = k - mean, square = 1 / (k * k);
    double stirling = (1. / 12 - (1. / 360 - (1. / 1260 - square / 1680) * square) * square) / k;
    return gap - k * log1p(gap / mean) - 0.5 * log(2 * PI * k) - stirling;
}

/* Hörmann's transformed rejection with squeeze, PTRS. */
static double large_poisson(Stream *stream, double mean) {
    double b = 0.931 + 2.53 * sqrt(mean), a = -0.059 + 0.02483 * b, whole = floor(mean);
    for (;;) {
        double u = next(stream) - 0.5, v = next(stream), edge = 0.5 - fabs(u);
        double k = whole + floor((2 * a / edge + b) * u + (mean - whole) + 0.43);
        if (edge >= 0.07 && v <= 0.9277 - 3.6224 / (b - 2)) return k;
        if (k < 0 || (edge < 0.013 && v > edge)) continue;
        if (log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)) <= log_poisson(k, mean)) return k;
    }
}

/* Hörmann's BTRS, for a probability of at most a half. Two Poisson counts, given their sum, are binomial. */
static double large_binomial(Stream *stream, double n, double p) {
    double mean = n * p, rest = n - mean, spread = sqrt(mean * (1 - p)), whole = floor(mean);
    double b = 1.15 + 2.53 * spread, a = -0.0873 + 0.0248 * b + 0.01 * p, mode = floor(mean + p);
    for (;;) {
        double u = next(stream) - 0.5, v = next(stream), edge = 0.5 - fabs(u);
        double k = whole + floor((2 * a / edge + b) * u + (mean - whole) + 0.5);
        if (k < 0 || k > n) continue;
        if (edge >= 0.07 && v <= 0.92 - 4.2 / b) return k;
        double ratio = log_poisson(k, mean) - log_poisson(mode, mean) + log_poisson(n - k, rest) - log_poisson(n - mode, rest);
        if (log(v * (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b)) <= ratio) return k;
    }
}
