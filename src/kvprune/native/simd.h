// What the kernels share, above all vectors of floats. The compiler maps those onto AVX2, AVX-512 or NEON.

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT
#endif
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("clang loop unroll(full)")
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define VECTOR(type, lanes) type __attribute__((ext_vector_type(lanes), aligned(1), may_alias))
#define OVERLOADED INLINE __attribute__((overloadable))

typedef long long size;
typedef VECTOR(float, 4) f4;
typedef VECTOR(float, 8) f8;
typedef VECTOR(int, 8) i8;
typedef VECTOR(float, 16) f16;
typedef VECTOR(int, 16) i16;

// The widest registers there are.
#if !defined(LANES) && defined(__AVX512F__)
#define LANES 16
#elif !defined(LANES)
#define LANES 8
#endif
typedef VECTOR(float, LANES) wide;
typedef VECTOR(int, LANES) wide_int;

// AVX2 has just enough registers for twelve sums. Left to reorder their updates, the compiler spills one.
#if defined(__AVX2__) && !defined(__AVX512F__) && LANES == 8
#define IN_ORDER(sum) __asm__ volatile("" : "+x"(sum))
#else
#define IN_ORDER(sum)
#endif

INLINE size take_ticket(size *counter) { return __atomic_fetch_add(counter, 1, __ATOMIC_RELAXED); }

#define HIDDEN -1e30f
#define UNLIMITED 2147483647

// e**x for x up to 60, to a few units in the last place. Adding 1.5 * 2**23 rounds to a whole number and
// leaves it in the low bits. With it go the exponent's bias and 32 more, taken off again last, so that tiny
// results fade out as they do in torch.
#define DEFINE_EXP(floats, ints)                                                              \
    OVERLOADED floats exp_of(floats x) {                                                      \
        const float round = 12582912.0f + 127 + 32;                                           \
        x = -105.0f > x ? (floats)-105.0f : x;                                                \
        floats shifted = x * 1.4426950408889634f + round, twos = shifted - round;             \
        floats r = twos * -0.693147181f + x;                                                  \
        floats series = (r * 0.00829030804f + 0.0418979645f) * r + 0.166676365f;              \
        series = ((series * r + 0.499991493f) * r + 0.999999707f) * r + 1.0f;                 \
        return series * (floats)((ints)shifted << 23) * 0x1p-32f;                             \
    }                                                                                         \
    OVERLOADED floats capped(floats x, float cap) {                                           \
        floats doubled = x * (2 / cap);                                                       \
        return cap - 2 * cap / (exp_of(doubled > 30.0f ? (floats)30.0f : doubled) + 1.0f);    \
    }
DEFINE_EXP(f8, i8)

INLINE float exp1(float x) { return exp_of((f8)x).x; }

// For x from 1e-20 up. The bits give a first guess, which Newton's method refines.
INLINE float log1(float x) {
    float y = (__builtin_bit_cast(int, x) - 0x3f7a68c7) * 0x1p-23f * 0.693147f;
    for (int i = 0; i < 3; i++) y += x * exp1(-y) - 1;
    return y;
}

// Products of tiny weights would be denormal, which stalls many processors. This rounds those below 1e-25 to 0.
// A comparison would become a masked store, which is slow on AMD's.
#define FLUSHED(weights) ((weights) + 1e-18f - 1e-18f)

OVERLOADED float sum_of(f8 x) {
    f4 half = x.lo + x.hi;
    return (half.x + half.z) + (half.y + half.w);
}

OVERLOADED float max_of(f8 x) {
    f4 half = x.lo > x.hi ? x.lo : x.hi;
    return MAX(MAX(half.x, half.z), MAX(half.y, half.w));
}

// Within each four lanes: the sums of a's two pairs, and then of b's.
OVERLOADED f8 add_neighbours(f8 a, f8 b) {
    return __builtin_shufflevector(a, b, 0, 2, 8, 10, 4, 6, 12, 14) +
           __builtin_shufflevector(a, b, 1, 3, 9, 11, 5, 7, 13, 15);
}

#define FOUR_SUMS(x) add_neighbours(add_neighbours((x)[0], (x)[1]), add_neighbours((x)[2], (x)[3]))

// Lane i of the result is the sum of x[i].
OVERLOADED f8 sum_each(const f8 x[8]) {
    f8 a = FOUR_SUMS(x), b = FOUR_SUMS(x + 4);
    return __builtin_shufflevector(a, b, 0, 1, 2, 3, 8, 9, 10, 11) +
           __builtin_shufflevector(a, b, 4, 5, 6, 7, 12, 13, 14, 15);
}

#if LANES == 16
DEFINE_EXP(f16, i16)

OVERLOADED float sum_of(f16 x) { return sum_of(x.lo + x.hi); }

OVERLOADED float max_of(f16 x) { return max_of(x.lo > x.hi ? x.lo : x.hi); }

OVERLOADED f16 add_neighbours(f16 a, f16 b) {
    return __builtin_shufflevector(a, b, 0, 2, 16, 18, 4, 6, 20, 22, 8, 10, 24, 26, 12, 14, 28, 30) +
           __builtin_shufflevector(a, b, 1, 3, 17, 19, 5, 7, 21, 23, 9, 11, 25, 27, 13, 15, 29, 31);
}

// The same, of groups of four lanes.
INLINE f16 add_neighbouring_fours(f16 a, f16 b) {
    return __builtin_shufflevector(a, b, 0, 1, 2, 3, 8, 9, 10, 11, 16, 17, 18, 19, 24, 25, 26, 27) +
           __builtin_shufflevector(a, b, 4, 5, 6, 7, 12, 13, 14, 15, 20, 21, 22, 23, 28, 29, 30, 31);
}

OVERLOADED f16 sum_each(const f16 x[16]) {
    return add_neighbouring_fours(add_neighbouring_fours(FOUR_SUMS(x), FOUR_SUMS(x + 4)),
                                  add_neighbouring_fours(FOUR_SUMS(x + 8), FOUR_SUMS(x + 12)));
}
#endif
