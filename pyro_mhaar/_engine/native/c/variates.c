/* Random variates, a vector at a time. */

static inline vf uniforms(Key key, i64 first) {
    vu bits = (vu)(LANES + first);
    HASH(key, bits);
    return (vf)(bits >> 12 | 0x3ff0000000000000ULL) - 1.0;
}

/* Each has the arguments: to, its parameters, size, serial. */
ROUTINE(uniform) {
    double *to = (double *)a[0];
    Key key = derived(context->key, a[2]);
    for (i64 i = 0, size = a[1]; i < size; i += W) ATF(to + i) = uniforms(key, i);
}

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
