/* Functions of vectors. No lane's result depends on another lane, whose content may be left over. */

static Table M;
#define SLOW __attribute__((noinline, cold))
#define FOR_LANES for (int lane = 0; lane < W; lane++)

static inline int any(vi mask) {
#if W == 8
    return __builtin_ia32_cvtq2mask512(mask) != 0;
#elif defined(__AVX2__)
    return __builtin_ia32_movmskpd256((vf)mask) != 0;
#elif W == 4
    mask |= __builtin_shufflevector(mask, mask, 2, 3, 0, 1);
    return (mask[0] | mask[1]) != 0;
#else
    return (mask[0] | mask[1]) != 0;
#endif
}

/* Coefficients from the highest power down, an even number of them. Pairs of pairs shorten the wait. */
static inline __attribute__((always_inline)) vf polynomial(vf x, const double *c, int count) {
    vf square = x * x, fourth = square * square, total = c[0] * x + c[1];
    if (count % 4 == 0) total = total * square + (c[2] * x + c[3]);
    _Pragma("GCC unroll 6") for (int i = 4 - count % 4; i < count; i += 4)
        total = total * fourth + ((c[i] * x + c[i + 1]) * square + (c[i + 2] * x + c[i + 3]));
    return total;
}

/* Those that models seldom use go lane by lane to the C library. */
static __attribute__((noinline)) vf each(double (*f)(double), vf x) {
    FOR_LANES x[lane] = f(x[lane]);
    return x;
}
static __attribute__((noinline)) vf each_pair(double (*f)(double, double), vf x, vf y) {
    FOR_LANES x[lane] = f(x[lane], y[lane]);
    return x;
}
static __attribute__((noinline)) vi each_integer(i64 (*f)(i64, i64), vi x, vi y) {
    FOR_LANES x[lane] = f(x[lane], y[lane]);
    return x;
}
#define FROM_C(name) double name(double); static vf v_##name(vf x) { return each(name, x); }
FROM_C(erf) FROM_C(erfc) FROM_C(tan) FROM_C(asin) FROM_C(acos) FROM_C(sinh) FROM_C(cosh) FROM_C(asinh)
FROM_C(acosh) FROM_C(atanh) FROM_C(log2) FROM_C(log10)
#define IN_LANES(name) static vf v_##name(vf x) { FOR_LANES x[lane] = name(x[lane]); return x; }
IN_LANES(sqrt) IN_LANES(floor) IN_LANES(ceil) IN_LANES(trunc) IN_LANES(rint)

typedef float singles __attribute__((vector_size(4 * W)));
static vf v_single(vf x) { return __builtin_convertvector(__builtin_convertvector(x, singles), vf); }

#define OF_PAIR(name, f) static vf v_##name(vf x, vf y) { return each_pair(f, x, y); }
OF_PAIR(atan2, atan2) OF_PAIR(hypot, hypot) OF_PAIR(fmod, fmod)
OF_PAIR(remainder, s_remainder) OF_PAIR(floor_divide, s_floor_divide)

#define INTEGRAL(name) static vi v_##name(vi x, vi y) { return each_integer(s_##name, x, y); }
OF_INTEGERS(INTEGRAL)

#define LN2 0.6931471805599453
#define LN2_HIGH 0x1.62e42fee00000p-1
#define LN2_LOW 0x1.a39ef35793c76p-33
/* Adding it rounds to a whole number, which then stands in the low bits. */
#define ROUNDER 0x1.8p52

/* e^r - 1 for |r| <= log(2) / 2, by Taylor's series. */
static inline vf small_expm1(vf r) {
    static const double c[] = {1. / 6227020800, 1. / 479001600, 1. / 39916800, 1. / 3628800, 1. / 362880,
                               1. / 40320, 1. / 5040, 1. / 720, 1. / 120, 1. / 24, 1. / 6, 1. / 2};
    return r + r * r * polynomial(r, c, 12);
}

#if W == 8
/* These processors look a vector up in a table of 16 at once, and have instructions for exponents. */
static double powers[16], inverses[16], logs[16];
static inline vf looked_up(const double *table, vi index) {
    vf result = ATF(table);
    __asm__("vpermt2pd %2, %1, %0" : "+v"(result) : "v"(index), "v"((vf)ATF(table + 8)));
    return result;
}

/* `rounded` has a multiple k of 1/16 in its low bits. Gives 2^k e^r, for |r| <= log(2) / 32. */
static inline vf scaled_exp(vf rounded, vf k, vf r, vi zero) {
    static const double c[] = {1. / 5040, 1. / 720, 1. / 120, 1. / 24, 1. / 6, 1. / 2};
    vf power = (vf)((vi)looked_up(powers, (vi)rounded) & ~zero);
    return OF_PAIR_BY(vf, "vscalefpd", power + power * (r + r * r * polynomial(r, c, 6)), k);
}

/* The instructions for the least and the greatest hand on a NaN in their second argument. */
#define CLAMPED(x) OF_PAIR_BY(vf, "vmaxpd", ALLF(-1100.0), OF_PAIR_BY(vf, "vminpd", ALLF(1100.0), x))

static vf v_exp(vf x) {
    vf y = CLAMPED(x), rounded = y * (1 / LN2) + ROUNDER / 16, k = rounded - ROUNDER / 16;
    return scaled_exp(rounded, k, y - k * LN2_HIGH - k * LN2_LOW, (vi)(x < -746.0));
}

static vf v_exp2(vf x) {
    vf y = CLAMPED(x), rounded = y + ROUNDER / 16, k = rounded - ROUNDER / 16;
    return scaled_exp(rounded, k, (y - k) * LN2, (vi)(x < -1076.0));
}

/* With x = 2^k m and m in [3/4, 3/2), a table has a number near 1 / m. The two beside 1 are 1 itself. */
static vf v_log(vf x) {
    static const double c[] = {1. / 13, -1. / 12, 1. / 11, -1. / 10, 1. / 9, -1. / 8,
                               1. / 7, -1. / 6, 1. / 5, -1. / 4, 1. / 3, -1. / 2};
    vf m = INSTRUCTION("vgetmantpd $11,", x), k = INSTRUCTION("vgetexppd", x) - INSTRUCTION("vgetexppd", m);
    vi index = (vi)m >> 48;
    vf r = __builtin_ia32_vfmaddpd512_mask(m, looked_up(inverses, index), ALLF(-1.0), -1, 4);
    return k * LN2 + looked_up(logs, index) + (r + r * r * polynomial(r, c, 12));
}

static void log_all(double *to, const double *from, i64 size) {
    for (i64 i = 0; i < size; i += W) ATF(to + i) = v_log(ATF(from + i));
}

static void fill_tables(void) {
    for (int i = 0; i < 16; i++) {
        powers[i] = pow(2, i / 16.);
        inverses[i] = i == 0 || i == 15 ? 1 : (i < 8 ? 1 : 2) / (1 + (i + 0.5) / 16);
        logs[i] = -log(inverses[i]);
    }
}
#else
static void fill_tables(void) {}

/* 2^k e^r. The power is applied in two halves, so that subnormal results and overflow come out right. */
static inline vf scaled_exp(vf k, vf r) {
    vf half = k * 0.5 + ROUNDER, rest = k - (half - ROUNDER) + ROUNDER;
    return (small_expm1(r) + 1.0) * (vf)(((vu)half + 1023) << 52) * (vf)(((vu)rest + 1023) << 52);
}

static vf v_exp(vf x) {
    /* Zero weights are common, and some processors are slow where a product underflows. */
    vi zero = (vi)(x < -746.0);
    x = IFF(x > 710.0, ALLF(710.0), (vi)x & ~zero);
    vf k = x * (1 / LN2) + ROUNDER - ROUNDER;
    return (vf)((vi)scaled_exp(k, x - k * LN2_HIGH - k * LN2_LOW) & ~zero);
}

static vf v_exp2(vf x) {
    vi zero = (vi)(x < -1076.0);
    x = IFF(x > 1025.0, ALLF(1025.0), (vi)x & ~zero);
    vf k = x + ROUNDER - ROUNDER;
    return (vf)((vi)scaled_exp(k, (x - k) * LN2) & ~zero);
}

/* With x = 2^k (1 + f) and s = f / (2 + f), log(1 + f) = 2 atanh(s). This serves positive normal numbers. */
typedef struct { vf k, f, s; } Reduced;
static inline Reduced reduced(vf x) {
    const u64 root_half = 0x3fe6a09e667f3bcdULL;
    vu bits = (vu)x + (0x3ff0000000000000ULL - root_half);
    vf f = (vf)((bits & 0xfffffffffffffULL) + root_half) - 1.0;
    return (Reduced){(vf)(bits >> 52 | 0x4330000000000000ULL) - (0x1p52 + 1023), f, f / (f + 2.0)};
}

static inline __attribute__((always_inline)) vf reduced_log(vf k, vf f, vf s) {
    static const double c[] = {2. / 21, 2. / 19, 2. / 17, 2. / 15, 2. / 13, 2. / 11, 2. / 9, 2. / 7, 2. / 5, 2. / 3};
    vf z = s * s;
    return k * LN2_HIGH + (f - (s * (f - z * polynomial(z, c, 10)) - k * LN2_LOW));
}

#define UNUSUAL(x) ~((vi)(x >= 0x1p-1022) & (vi)(x < INF))
static __attribute__((noinline)) vf unusual_log(vf x) {
    vi tiny = (vi)(x > 0.0) & (vi)(x < 0x1p-1022);
    vf result = IFF(x == 0.0, ALLF(-INF), IFF(x < 0.0, ALLF(NOT_A_NUMBER), x));
    if (any(tiny)) FOR_LANES if (tiny[lane]) result[lane] = log(x[lane]);
    return result;
}

static vf v_log(vf x) {
    Reduced r = reduced(x);
    vf result = reduced_log(r.k, r.f, r.s);
    return any(UNUSUAL(x)) ? IFF(UNUSUAL(x), unusual_log(x), result) : result;
}

/* In two passes the processor overlaps many vectors' divisions, which is twice as fast. */
static __attribute__((noinline)) void log_all(double *to, const double *from, i64 size) {
    enum { BLOCK = 32 };
    Reduced r[BLOCK];
    for (; size > 0; size -= BLOCK * W, to += BLOCK * W, from += BLOCK * W) {
        i64 count = size < BLOCK * W ? (size + W - 1) / W : BLOCK;
        for (i64 i = 0; i < count; i++) r[i] = reduced(ATF(from + i * W));
        for (i64 i = 0; i < count; i++) {
            vf x = ATF(from + i * W), result = reduced_log(r[i].k, r[i].f, r[i].s);
            ATF(to + i * W) = any(UNUSUAL(x)) ? IFF(UNUSUAL(x), unusual_log(x), result) : result;
        }
    }
}
#endif

static vf v_expm1(vf x) { return IFF(ABS(x) < LN2 / 2, small_expm1(x), v_exp(x) - 1.0); }

/* Whole exponents go to the C library, whose results for them are exact where they can be. So do extreme ones. */
static vf v_pow(vf x, vf y) {
    vf exponent = y * v_log(x), result = v_exp(exponent);
    vi unusual = ~((vi)(ABS(exponent) < 50.0) & (vi)(y + y != RINT(y + y)));
    if (any(unusual)) FOR_LANES if (unusual[lane]) result[lane] = pow(x[lane], y[lane]);
    return result;
}

static vf v_tanh(vf x) {
    vf grown = v_expm1(IFF(ABS(x) > 20.0, ALLF(40.0), ABS(x) * 2.0));
    return COPYSIGN(grown / (grown + 2.0), x);
}

/* What the logarithm loses when 1 + x is rounded. */
static inline vf lost_in_sum(vf x) {
    vf sum = x + 1.0;
    return (vf)((vi)((x - (sum - 1.0)) / sum) & (vi)(sum > 0.0) & (vi)(sum < INF));
}

static vf v_log1p(vf x) { return v_log(x + 1.0) + lost_in_sum(x); }

static SLOW vf far_wave(vf x, i64 quarters, vf result) {
    FOR_LANES if (fabs(x[lane]) > 1e6) result[lane] = quarters ? cos(x[lane]) : sin(x[lane]);
    return result;
}

/* sin(x + quarters pi / 2). Pi / 2 is in three parts, and the first two have exact products with k. */
static __attribute__((noinline)) vf wave(vf x, i64 quarters) {
    static const double odd[] = {1. / 355687428096000, -1. / 1307674368000, 1. / 6227020800, -1. / 39916800,
                                 1. / 362880, -1. / 5040, 1. / 120, -1. / 6};
    static const double even[] = {1. / 20922789888000, -1. / 87178291200, 1. / 479001600, -1. / 3628800,
                                  1. / 40320, -1. / 720, 1. / 24, -1. / 2};
    vf rounded = x * (2 / PI) + ROUNDER, k = rounded - ROUNDER;
    vf r = x - k * 0x1.921fb544p0 - k * 0x1.0b4611a6p-34 - k * 0x1.3198a2e037073p-69, z = r * r;
    vu turns = (vu)rounded + (u64)quarters;
    vf size = IFF((vi)((turns & 1) != 0), 1.0 + z * polynomial(z, even, 8), r * (1.0 + z * polynomial(z, odd, 8)));
    vf result = (vf)((vu)size ^ (turns & 2) << 62);
    return any((vi)(ABS(x) > 1e6)) ? far_wave(x, quarters, result) : result;
}
static vf v_sin(vf x) { return wave(x, 0); }
static vf v_cos(vf x) { return wave(x, 1); }

/* Taylor's series about the nearest of the angles 0, pi / 4 and pi / 2. */
static vf v_atan(vf x) {
    static const double c[] = {1. / 41, -1. / 39, 1. / 37, -1. / 35, 1. / 33, -1. / 31, 1. / 29, -1. / 27, 1. / 25, -1. / 23,
                               1. / 21, -1. / 19, 1. / 17, -1. / 15, 1. / 13, -1. / 11, 1. / 9, -1. / 7, 1. / 5, -1. / 3};
    vf a = ABS(x), one = ALLF(1.0);
    vi high = (vi)(a > 2.414213562373095), low = (vi)(a < 0.41421356237309503);
    vf t = IFF(low, a, IFF(high, -one, a - 1.0)) / IFF(low, one, IFF(high, a, a + 1.0)), z = t * t;
    vf angle = IFF(low, ALLF(0.0), IFF(high, ALLF(PI / 2), ALLF(PI / 4)));
    return COPYSIGN(angle + (t + t * z * polynomial(z, c, 20)), x);
}

enum { TABULATED = 8192 };
static double lgammas[TABULATED];

static SLOW vf reflected_lgamma(vf x, vf result) {
    FOR_LANES if (x[lane] < 0) result[lane] = lgamma(x[lane]);
    return result;
}

/* Counts come from a table. Others come from Stirling's series, ten steps up if they are small. */
static vf v_lgamma(vf x) {
    static const double c[] = {-3617. / 122400, 1. / 156, -691. / 360360, 1. / 1188,
                               -1. / 1680, 1. / 1260, -1. / 360, 1. / 12};
    vi listed = (vi)(x == FLOOR(x)) & (vi)(x < (double)TABULATED);
    vi index = (vi)(x + ROUNDER) & (TABULATED - 1) & listed & (vi)(x > 0.0);
#define LISTED(lane) lgammas[index[lane]]
    vf known = EACH(LISTED);
    if (!any(~listed)) return known;
    vi small = (vi)(x < 10.0) & ~listed;
    vf up = x + (vf)(small & (vi)ALLF(10.0)), inverse = 1.0 / up;
    vf result = (up - 0.5) * (v_log(up) - 1.0) + 0.4189385332046727 + inverse * polynomial(inverse * inverse, c, 8);
    if (any(small)) {
        vf y = x * (x + 9.0), steps = y * (y + 8.0) * ((y + 14.0) * (y + 18.0)) * (y + 20.0);
        result = IFF(small, result - v_log(steps), result);
        if (any(small & (vi)(x < 0.0))) result = reflected_lgamma(x, result);
    }
    return IFF(listed, known, result);
}

static SLOW vf reflected_digamma(vf x, vf result) {
    FOR_LANES {
        double part = x[lane] - trunc(x[lane]);
        if (x[lane] < 0) result[lane] = part == 0 ? NOT_A_NUMBER : result[lane] - PI / tan(PI * part);
    }
    return result;
}

static vf v_digamma(vf x) {
    static const double c[] = {-3617. / 8160, 1. / 12, -691. / 32760, 1. / 132, -1. / 240, 1. / 252, -1. / 120, 1. / 12};
    vf y = IFF(x < 0.0, 1.0 - x, x), steps = {0};
    vi small = (vi)(y < 10.0);
    if (any(small)) {
        /* The reciprocals of y + 1 to y + 9, as one fraction. */
        vf above = ALLF(1.0), below = y + 1.0;
        for (double i = 2; i < 10; i++) above = above * (y + i) + below, below *= y + i;
        steps = (vf)(small & (vi)(1.0 / y + above / below));
        y += (vf)(small & (vi)ALLF(10.0));
    }
    vf inverse = 1.0 / y, square = inverse * inverse;
    vf result = v_log(y) - 0.5 * inverse - square * polynomial(square, c, 8) - steps;
    return any((vi)(x < 0.0)) ? reflected_digamma(x, result) : result;
}

/* erfinv(x) / x is smooth in w = -log(1 - x^2), and in its root in the tails. These are Chebyshev fits. */
static SLOW vf tail_of_erfinv(vf w) {
    static const double near[] = {
        -1.5102695423335065e-08, 6.969241977629694e-10, 1.3104351499972014e-07, -2.713451105439456e-07,
        -2.7004219280868947e-08, 1.4987130784186127e-06, -3.986084395214756e-06, 2.9257291901789823e-06,
        1.2465167157087251e-05, -4.731898412011245e-05, 6.828708654753377e-05, 2.4031257015092525e-05,
        -0.00035503780975963814, 0.0009532893637435638, -0.0016882755357337071, 0.0024914420969817607,
        -0.003751208508215561, 0.00537091455357168, 1.0052589676941652, 3.0838856104922208};
    static const double far[] = {
        2.7520836691204922e-11, 9.251194941591488e-13, -3.803325230413569e-10, 1.2063669627543017e-09,
        -2.6436500138368226e-09, 5.629926273472595e-09, -1.1194623916256623e-08, 2.193600376020932e-08,
        -5.4939464203837277e-08, 2.0157555719899256e-07, -9.070835471023614e-07, 4.193863060707981e-06,
        -1.8374536573707365e-05, 7.1240314425356e-05, -0.00020031200664603828, -0.00016985809145229853,
        1.0102850175977713, 4.90042105144364};
    vf root = SQRT(w);
    return IFF(w == INF, w, IFF(root < 4.0, polynomial(root - 3.25, near, 20), polynomial(root - 5.05, far, 18)));
}

static vf v_erfinv(vf x) {
    static const double c[] = {
        3.240704459379902e-21, -1.113483769832702e-21, -3.4996044354754177e-19, 1.150022252066253e-18,
        1.557432024623325e-17, -1.3016928016796445e-16, -4.0282154327661744e-17, 6.596407712420834e-15,
        -4.001237735091896e-14, -8.118399443074353e-14, 2.6304834740560442e-12, -1.2976885526532075e-11,
        -5.414287198084716e-11, 1.0512181539804126e-09, -4.11266082002324e-09, -2.9070382262927266e-08,
        4.234788173782339e-07, -1.3654691850603575e-06, -1.3882523394405316e-05, 0.00018673420802464837,
        -0.000740702534154477, -0.00603367087142785, 0.2401581824255883, 1.6536545626831027};
    vf w = -v_log((1.0 - x) * (1.0 + x)), ratio = polynomial(w - 3.125, c, 24);
    vi tail = (vi)(w > 6.25);
    return x * (any(tail) ? IFF(tail, tail_of_erfinv(w), ratio) : ratio);
}

/* Lanes past the `left` that a row still has read its first element again. */
static vi v_strided(const i64 *from, i64 stride, i64 left) {
#define WHOLE(lane) from[lane * stride]
#define PARTIAL(lane) from[(lane < left) * lane * stride]
#define EVEN(lane) from[2 * lane]
    if (stride == 2 && left >= W) return (vi)EACH(EVEN);
    return left >= W ? (vi)EACH(WHOLE) : (vi)EACH(PARTIAL);
}

/* An index out of range reads the `last` element. */
static vi v_gather(const i64 *from, i64 stride, i64 left, vi index, i64 step, i64 last) {
    vi at = IFI((vu)index > (u64)last, ALLI(last), index);
#define GATHERED(lane) from[at[lane] * step + (lane < left) * lane * stride]
    return (vi)EACH(GATHERED);
}

#if W == 8
#define FOLDED(f) f(f(f(x[0], x[4]), f(x[2], x[6])), f(f(x[1], x[5]), f(x[3], x[7])))
#elif W == 4
#define FOLDED(f) f(f(x[0], x[2]), f(x[1], x[3]))
#else
#define FOLDED(f) f(x[0], x[1])
#endif
#define PLUS(a, b) (a + b)
#define BY(a, b) (a * b)
static double v_total(vf x) { return FOLDED(PLUS); }
static double v_product(vf x) { return FOLDED(BY); }
static double v_largest(vf x) { return any((vi)(x != x)) ? NOT_A_NUMBER : FOLDED(larger); }
static double v_least(vf x) { return any((vi)(x != x)) ? NOT_A_NUMBER : FOLDED(lesser); }
static i64 v_itotal(vi x) { return FOLDED(PLUS); }
static i64 v_iproduct(vi x) { return FOLDED(BY); }
static i64 v_ilargest(vi x) { return FOLDED(ilarger); }
static i64 v_ileast(vi x) { return FOLDED(ilesser); }

static void prepare(void) {
    for (int i = 0; i < TABULATED; i++) lgammas[i] = lgamma(i);
    fill_tables();
}
