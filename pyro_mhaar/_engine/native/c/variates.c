/* Random variates. The number for a counter is a hash of that and the key, so it needs no state. */

#define HASHED(key, counter) MIXED(MIXED(counter * GOLDEN + key.first) ^ key.second)

static inline vf uniforms(Key key, i64 first) {
    vu counters = (vu)(LANES + first);
    return (vf)(HASHED(key, counters) >> 12 | 0x3ff0000000000000ULL) - 1.0;
}

/* For one element's rejection sampler. It is never 0 or 1. */
typedef struct { Key key; u64 used; } Stream;
static double next(Stream *stream) {
    u64 counter = stream->used++;
    return ((double)(i64)(HASHED(stream->key, counter) >> 12) + 0.5) * 0x1p-52;
}

/* Each has the arguments: to, its parameters, size, serial. */
ROUTINE(uniform) {
    double *to = (double *)a[0];
    Key key = derived(context->key, a[2]);
    for (i64 i = 0, size = a[1]; i < size; i += W) ATF(to + i) = uniforms(key, i);
}

/* Means below this are drawn by inversion, a vector at a time. */
#define INVERTED 64.0

/* For a law with P(0) = `mass` and P(k + 1) / P(k) = (rise - fall k) / (k + 1). */
static inline vf inverted(vf level, vf mass, vf rise, vf fall, vi wanted) {
    vi count = {0};
    level = IFF(wanted, level, ALLF(-1.0));
    /* The limit is 14 standard deviations out. Only rounding could lead there. */
    for (double k = 1; k < 3 * INVERTED && any(wanted); k += 4) {
        mass = (vf)((vi)mass & wanted);
        _Pragma("GCC unroll 4") for (int j = 0; j < 4; j++) {
            level -= mass;
            count -= wanted = (vi)(level >= 0.0);
            mass *= rise * (1 / (k + j));
            rise -= fall;
        }
    }
    return (vf)(count + (vi)ALLF(ROUNDER)) - ROUNDER;
}

/* The log-probability of k under a Poisson law, in Loader's form: nothing large cancels, whatever the mean. */
static double log_poisson(double k, double mean) {
    if (k < 32) return k * log(mean) - mean - lgammas[(int)k + 1];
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

/* Hörmann's BTRS, for a chance of at most a half. Two Poisson counts, given their sum, are binomial. */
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

/* Parameters are brought into range, NaN too, so that every loop ends. */
static inline vf within(vf x, double most) { return IFF(x > most, ALLF(most), (vi)x & (vi)(x > 0.0)); }

ROUTINE(poisson) {
    double *to = (double *)a[0];
    Key key = derived(context->key, a[3]);
    for (i64 i = 0, size = a[2]; i < size; i += W) {
        vf mean = within(ATF((double *)a[1] + i), 1e15);
        vi used = (vi)(LANES < size - i), large = used & (vi)(mean >= INVERTED);
        ATF(to + i) = inverted(uniforms(key, i), v_exp(-mean), mean, ALLF(0.0), used & ~large);
        if (any(large)) FOR_LANES {
            if (large[lane]) to[i + lane] = large_poisson(&(Stream){derived(key, i + lane), 0}, mean[lane]);
        }
    }
}

ROUTINE(binomial) {
    double *to = (double *)a[0];
    Key key = derived(context->key, a[4]);
    for (i64 i = 0, size = a[3]; i < size; i += W) {
        vf n = within(ATF((double *)a[1] + i), 1e15), chance = within(ATF((double *)a[2] + i), 1.0);
        vi flipped = (vi)(chance > 0.5);
        vf p = IFF(flipped, 1.0 - chance, chance), odds = p / (1.0 - p);
        n = FLOOR(n);
        vi used = (vi)(LANES < size - i), large = used & (vi)(n * p >= INVERTED);
        vf k = inverted(uniforms(key, i), v_exp(n * v_log1p(-p)), n * odds, odds, used & ~large);
        if (any(large)) FOR_LANES {
            if (large[lane]) k[lane] = large_binomial(&(Stream){derived(key, i + lane), 0}, n[lane], p[lane]);
        }
        k = IFF(k > n, n, k);
        ATF(to + i) = IFF(flipped, n - k, k);
    }
}

/* Marsaglia and Tsang's method. A shape below 1 is raised by 1, and the draw then shrunk. */
ROUTINE(standard_gamma) {
    double *to = (double *)a[0];
    Key key = derived(context->key, a[3]);
    for (i64 i = 0, size = a[2]; i < size; i += W) {
        vf shape = within(ATF((double *)a[1] + i), 1e300), result = {0};
        vi low = (vi)(shape < 1.0), waiting = (vi)(LANES < size - i);
        vf d = shape + IFF(low, ALLF(2. / 3), ALLF(-1. / 3)), c = 1.0 / SQRT(9.0 * d);
        for (u64 attempt = 0; any(waiting); attempt += 2) {
            vf x = 1.4142135623730951 * v_erfinv(uniforms(derived(key, attempt), i) * 2.0 - (1 - 0x1p-52));
            vf t = c * x, square = t * t;
            /* For a huge shape the first terms cancel, and what is left of the series takes their place. */
            vf series = square * square * (-0.75 + t * (0.6 + t * (-0.5 + t * (3. / 7))));
            vf bound = d * IFF(square < 1e-6, series, 3.0 * (v_log1p(t) - t) + square * (1.5 - t));
            vi taken = waiting & (vi)(v_log(1.0 - uniforms(derived(key, attempt + 1), i)) <= bound);
            result = IFF(taken, d * (1.0 + t) * (1.0 + t) * (1.0 + t), result);
            waiting &= ~taken;
        }
        if (any(low)) result = IFF(low, result * v_exp(v_log(1.0 - uniforms(key, i)) / shape), result);
        ATF(to + i) = IFF(result > 0x1p-1022, result, ALLF(0x1p-1022));
    }
}
