/* What the runtime and the generated kernels share. It needs only the vector extensions of GCC and Clang.

   Every element takes 8 bytes: a double, an integer, or a mask of all ones or all zeros. A vector may read and
   write past the end of a row, so every array is followed by spare room. */

typedef long long i64;
typedef unsigned long long u64;

#if defined(__AVX512F__) && defined(__AVX512DQ__)
#define W 8
#define EACH(f) {f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)}
#define TIMES_W(x) {x, x, x, x, x, x, x, x}
/* ARM's registers hold two numbers. Clang keeps a vector of four in a pair, which spreads the cost of each loop
   and call over twice the work. GCC would take such a vector apart in memory. */
#elif defined(__AVX2__) || (defined(__aarch64__) && defined(__clang__))
#define W 4
#define EACH(f) {f(0), f(1), f(2), f(3)}
#define TIMES_W(x) {x, x, x, x}
#else
#define W 2
#define EACH(f) {f(0), f(1)}
#define TIMES_W(x) {x, x}
#endif

typedef double vf __attribute__((vector_size(8 * W)));
typedef i64 vi __attribute__((vector_size(8 * W)));
typedef u64 vu __attribute__((vector_size(8 * W)));
typedef double unaligned_f __attribute__((vector_size(8 * W), aligned(8)));
typedef i64 unaligned_i __attribute__((vector_size(8 * W), aligned(8)));

#if defined(_WIN32)
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

#define INF __builtin_inf()
#define NOT_A_NUMBER __builtin_nan("")
#define SIGN (-0x7fffffffffffffffLL - 1)
#define ITSELF(x) x
#define LANES ((vi)EACH(ITSELF))
#define ALLF(x) ((vf)TIMES_W(x))
#define ALLI(x) ((vi)TIMES_W(x))
#define ATF(p) (*(unaligned_f *)(p))
#define ATI(p) (*(unaligned_i *)(p))
#define IFI(m, a, b) (((vi)(m) & (vi)(a)) | (~(vi)(m) & (vi)(b)))
#define IFF(m, a, b) ((vf)IFI(m, a, b))
#define ABS(x) ((vf)((vi)(x) & ~SIGN))
#define COPYSIGN(x, y) ((vf)((vi)ABS(x) | ((vi)(y) & SIGN)))
/* As in torch, a NaN in either argument wins. */
#define MAXF(a, b) IFF((vi)(a > b) | (vi)(a != a), a, b)
#define MINF(a, b) IFF((vi)(a < b) | (vi)(a != a), a, b)
#define TO_F(x) __builtin_convertvector(x, vf)
#define TO_I(x) __builtin_convertvector(IFF(ABS(x) < 0x1p63, x, ALLF(-0x1p63)), vi)

/* The runtime's functions. Kernels reach them through a table, so that no library links to another.
   library.py fills the slot of each `name` with `v_name` of maths.c, before a kernel that calls it is loaded. */
#define OF_ONE(f) f(exp) f(exp2) f(expm1) f(log) f(log1p) f(lgamma) f(digamma) f(erfinv) f(tanh) f(sqrt) \
    f(floor) f(ceil) f(trunc) f(rint) f(single) f(erf) f(erfc) f(sin) f(cos) f(tan) f(asin) f(acos) f(atan) \
    f(sinh) f(cosh) f(asinh) f(acosh) f(atanh) f(log2) f(log10)
#define OF_TWO(f) f(pow) f(atan2) f(hypot) f(fmod) f(remainder) f(floor_divide)
#define OF_INTEGERS(f) f(ipow) f(iquotient) f(ifmod) f(iremainder) f(ifloor_divide)
#define SLOT_ONE(name) vf (*name)(vf);
#define SLOT_TWO(name) vf (*name)(vf, vf);
#define SLOT_INTEGERS(name) vi (*name)(vi, vi);
typedef struct {
    OF_ONE(SLOT_ONE) OF_TWO(SLOT_TWO) OF_INTEGERS(SLOT_INTEGERS)
    vi (*strided)(const i64 *from, i64 stride, i64 left);
    vi (*gather)(const i64 *from, i64 stride, i64 left, vi index, i64 step, i64 last);
    double (*total)(vf), (*product)(vf), (*largest)(vf), (*least)(vf);
    i64 (*itotal)(vi), (*iproduct)(vi), (*ilargest)(vi), (*ileast)(vi);
} Table;

#if W == 8
#define INSTRUCTION(text, x) ({ vf r_; __asm__(text " %1, %0" : "=v"(r_) : "v"(x)); r_; })
#define OF_PAIR_BY(type, text, x, y) ({ type z_; __asm__(text " %2, %1, %0" : "=v"(z_) : "v"(x), "v"(y)); z_; })
#define ROUNDED(mode, name, x) INSTRUCTION("vrndscalepd $" #mode ",", x)
#define SQRT(x) INSTRUCTION("vsqrtpd", x)
#elif defined(__AVX2__)
#define INSTRUCTION(text, x) ({ vf r_; __asm__(text " %1, %0" : "=x"(r_) : "x"(x)); r_; })
#define ROUNDED(mode, name, x) INSTRUCTION("vroundpd $" #mode ",", x)
#define SQRT(x) INSTRUCTION("vsqrtpd", x)
#elif defined(__aarch64__)
typedef double one_register __attribute__((vector_size(16)));
#define ON_REGISTER(text, x) ({ one_register r_; __asm__(text " %0.2d, %1.2d" : "=w"(r_) : "w"(x)); r_; })
#if W == 4
#define ON_HALF(text, x, first) ON_REGISTER(text, __builtin_shufflevector(x, x, first, first + 1))
#define INSTRUCTION(text, x) __builtin_shufflevector(ON_HALF(text, x, 0), ON_HALF(text, x, 2), 0, 1, 2, 3)
#else
#define INSTRUCTION(text, x) ON_REGISTER(text, x)
#endif
#define ARM_rint "frintn"
#define ARM_floor "frintm"
#define ARM_ceil "frintp"
#define ARM_trunc "frintz"
#define ROUNDED(mode, name, x) INSTRUCTION(ARM_##name, x)
#define SQRT(x) INSTRUCTION("fsqrt", x)
#else
#define ROUNDED(mode, name, x) M.name(x)
#define SQRT(x) M.sqrt(x)
#endif
/* An index out of range reads the `last` element. */
#define PICK(lane) from_[step_ * at_[lane]]
#define PICKED(from, index, step, last) ({ const i64 *from_ = from, step_ = step; \
    vi at_ = IFI((vu)index > (u64)last, ALLI(last), index); (vi)EACH(PICK); })
/* The same for indices in memory that are known to be in range. */
#define PICK_LISTED(lane) from_[list_[lane]]
#define LISTED_AT(from, list) ({ const i64 *from_ = from, *list_ = list; (vi)EACH(PICK_LISTED); })
/* Both again, for a table of up to 16 words, in which AVX-512 looks all lanes up at once. */
#if W == 8
#define PERMUTED(from, index, last) ({ const i64 *from_ = from; vi r_ = ATI(from_), next_ = ATI(from_ + ((last) & W)); \
    __asm__("vpermt2q %2, %1, %0" : "+v"(r_) : "v"(index), "v"(next_)); r_; })
#define PICKED_OF_FEW(from, index, step, last) \
    PERMUTED(from, OF_PAIR_BY(vi, "vpminuq", index, ALLI(last)) * step, step * last)
#define LISTED_OF_FEW(from, list, last) PERMUTED(from, ATI(list), last)
#define MAXI(a, b) OF_PAIR_BY(vi, "vpmaxsq", a, b)
#define MINI(a, b) OF_PAIR_BY(vi, "vpminsq", a, b)
#else
#define PICKED_OF_FEW PICKED
#define LISTED_OF_FEW(from, list, last) LISTED_AT(from, list)
#define MAXI(a, b) IFI(a > b, a, b)
#define MINI(a, b) IFI(a < b, a, b)
#endif
#define RINT(x) ROUNDED(8, rint, x)
#define FLOOR(x) ROUNDED(9, floor, x)
#define CEIL(x) ROUNDED(10, ceil, x)
#define TRUNC(x) ROUNDED(11, trunc, x)
