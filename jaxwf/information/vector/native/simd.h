// The machine's widest SIMD vectors, and the few functions of them that the kernels need.
// A lane is one sample. The syntax is the vector extension that GCC and Clang share on every processor.
#pragma once

#include <cstdint>
#include <limits>
#include <type_traits>
#include <utility>

#define JAXWF_INLINE inline __attribute__((always_inline))
// For code that must be fast, but whose copies at each call would only lengthen the build.
#define JAXWF_OUTLINE __attribute__((noinline))
// For code outside the loops over channels: compiled once and for size, which shortens the build.
#define JAXWF_COLD __attribute__((cold, noinline))
#define JAXWF_UNROLL _Pragma("GCC unroll 32")

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

#if defined(__AVX512F__) || defined(__aarch64__)
constexpr int kVectorRegisters = 32;
#else
constexpr int kVectorRegisters = 16;
#endif

template <class T, int N>
struct VectorOf {
  typedef T type __attribute__((vector_size(N * sizeof(T))));
};
template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);
template <class T, class Element = T>
using Vector = typename VectorOf<Element, kLanes<T>>::type;  // as many lanes as a vector of T
template <class V>
using Scalar = std::decay_t<decltype(std::declval<V>()[0])>;

// Samples are drawn and summed in blocks of this many vectors. A *row* holds one number for each sample of a
// block. Its vectors give the processor independent work, and share the cost of the loops around them.
constexpr int kBlock = 4;
template <class T>
constexpr int kBlockSamples = kBlock* kLanes<T>;
template <class T>
using Row = Vector<T>[kBlock];
#define JAXWF_EACH_VECTOR(v) \
  JAXWF_UNROLL               \
  for (int v = 0; v < kBlock; ++v)

// The layout of a floating-point number.
template <class T>
struct Format {
  using Bits = Vector<T, std::conditional_t<sizeof(T) == 8, uint64_t, uint32_t>>;
  static constexpr int mantissa = std::numeric_limits<T>::digits - 1;
  static constexpr int bias = std::numeric_limits<T>::max_exponent - 1;
  // Adding this rounds a small number to an integer, and leaves that integer in the lowest bits.
  static constexpr T rounder = T(1.5) * T(uint64_t{1} << mantissa);
};

constexpr double kLn2 = 0.693147180559945309417;
constexpr double kSqrt2 = 1.414213562373095048802;

template <class T>
JAXWF_INLINE Vector<T> splat(T x) {
  return x - Vector<T>{};
}
// 0, 1, 2, …
template <class T>
JAXWF_INLINE Vector<T> lane_numbers() {
  Vector<T> lanes{};
  JAXWF_UNROLL
  for (int i = 0; i < kLanes<T>; ++i) lanes[i] = i;
  return lanes;
}
// An array of vectors as an array of numbers.
template <class V>
JAXWF_INLINE const Scalar<V>* numbers(const V* vectors) {
  return reinterpret_cast<const Scalar<V>*>(vectors);
}
// Hides a constant from GCC, which would otherwise compare and blend where one instruction takes a maximum.
template <class V>
JAXWF_INLINE V opaque(V x) {
#if defined(__SSE2__) && !defined(__clang__)
  asm("" : "+v"(x));
#endif
  return x;
}
// Both give `b` where `a` is NaN.
template <class V>
JAXWF_INLINE V lesser(V a, V b) {
  return a < b ? a : b;
}
template <class V>
JAXWF_INLINE V greater(V a, V b) {
  return a > b ? a : b;
}
template <class V>
JAXWF_INLINE V rounded(V x) {
  return (x + Format<Scalar<V>>::rounder) - Format<Scalar<V>>::rounder;
}

// Calls `body(i)` for each i below `count`. The loop is unrolled only where the compiler knows the count.
template <class Body>
JAXWF_INLINE void repeat(int count, Body body) {
  if (__builtin_constant_p(count)) {
    JAXWF_UNROLL
    for (int i = 0; i < count; ++i) body(i);
  } else {
    for (int i = 0; i < count; ++i) body(i);
  }
}

template <class V>
JAXWF_OUTLINE double lane_sum(V x) {
  double sum = 0;
  JAXWF_UNROLL
  for (int i = 0; i < kLanes<Scalar<V>>; i += 2) sum += double(x[i]) + x[i + 1];
  return sum;
}

// Whether a < b in any lane. This calls the built-ins behind <immintrin.h>, since including that header would
// add a quarter to the build time.
template <class V>
JAXWF_INLINE bool any_less(V a, V b) {
#if defined(__AVX512F__)
  constexpr int less = 17, usual_rounding = 4;
  if constexpr (sizeof(Scalar<V>) == 8)
    return __builtin_ia32_cmppd512_mask(a, b, less, 0xFF, usual_rounding);
  else
    return __builtin_ia32_cmpps512_mask(a, b, less, 0xFFFF, usual_rounding);
#elif defined(__AVX2__)
  return __builtin_ia32_movmskps256((Vector<float>)(a < b));
#else
  const auto halves = (Vector<uint64_t>)(a < b);
  return halves[0] | halves[1];
#endif
}

// Evaluates a polynomial whose constant term comes first. Horner's rule runs on the even and the odd terms
// separately, which halves the chain of dependent instructions.
template <int kTerms, class V>
JAXWF_INLINE V polynomial(const double* coefficients, V x) {
  using T = Scalar<V>;
  static_assert(kTerms % 2 == 0);
  const V square = x * x;
  V even = splat(T(coefficients[kTerms - 2])), odd = splat(T(coefficients[kTerms - 1]));
  JAXWF_UNROLL
  for (int k = kTerms - 4; k >= 0; k -= 2)
    even = even * square + T(coefficients[k]), odd = odd * square + T(coefficients[k + 1]);
  return even + x * odd;
}

// exp(r), for |r| ≤ ln 2 / 2.
template <class V>
JAXWF_INLINE V exponential_near_zero(V r) {
  static constexpr double taylor[] = {1,          1,           1. / 2,       1. / 6,
                                      1. / 24,    1. / 120,    1. / 720,     1. / 5040,
                                      1. / 40320, 1. / 362880, 1. / 3628800, 1. / 39916800};
  return polynomial < sizeof(Scalar<V>) == 8 ? 12 : 8 > (taylor, r);
}

// 2^n, for a whole number n. It underflows to zero, and must not overflow.
template <class V>
JAXWF_INLINE V power_of_two(V n) {
  using F = Format<Scalar<V>>;
  const V biased =
      greater(n + (F::rounder + F::bias), opaque(splat(F::rounder)));  // 0 is the bit pattern of zero
  return (V)((typename F::Bits)biased << F::mantissa);
}

// exp(x) = 2^n exp(r), with |r| ≤ ln 2 / 2. It underflows to zero, and must not overflow.
template <class V>
JAXWF_INLINE V exponential(V x) {
  using T = Scalar<V>;
  using F = Format<T>;
  constexpr double short_ln2 = 355. / 512;            // so few digits that its product with n is exact
  x = greater(x, opaque(splat(T(-F::bias * kLn2))));  // there 2^n has the bit pattern of zero
  const V biased = x * T(1 / kLn2) + (F::rounder + F::bias), n = biased - (F::rounder + F::bias);
  const V r = (x - n * T(short_ln2)) - n * T(kLn2 - short_ln2);
  return exponential_near_zero(r) * (V)((typename F::Bits)biased << F::mantissa);
}

// log(2^n m) = n ln 2 + 2 artanh((m - 1) / (m + 1)), with √½ ≤ m < √2. For positive normal numbers.
template <class V>
JAXWF_INLINE V logarithm(V x) {
  using T = Scalar<V>;
  using F = Format<T>;
  using Bits = typename F::Bits;
  static constexpr double artanh[] = {1,       1. / 3,  1. / 5,  1. / 7,  1. / 9,
                                      1. / 11, 1. / 13, 1. / 15, 1. / 17, 1. / 19};
  const Bits one = (Bits)splat(T(1));
  const Bits biased = ((Bits)x + (one - (Bits)splat(T(kSqrt2 / 2)))) >> F::mantissa;
  const V m = (V)((Bits)x - (biased << F::mantissa) + one);
  const V n = (V)(biased | (Bits)splat(F::rounder)) - (F::rounder + F::bias);
  const V s = (m - 1) / (m + 1);
  return n * T(kLn2) + 2 * s * polynomial < sizeof(T) == 8 ? 10 : 6 > (artanh, s * s);
}

// Interleaves the lanes of `a` and `b`, starting at lane `kFrom` of each.
template <int kFrom, class V, int... kLane>
JAXWF_INLINE V interleaved(V a, V b, std::integer_sequence<int, kLane...>) {
  constexpr int lanes = sizeof...(kLane);
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (kFrom + kLane / 2 + kLane % 2 * lanes)...);
#else
  return __builtin_shuffle(a, b,
                           typename Format<Scalar<V>>::Bits{(kFrom + kLane / 2 + kLane % 2 * lanes)...});
#endif
}

// Transpose a square of vectors: log₂(lanes) perfect shuffles.
template <class V>
JAXWF_INLINE void transpose(const V* from, int from_stride, V* to, int to_stride) {
  constexpr int n = kLanes<Scalar<V>>;
  constexpr std::make_integer_sequence<int, n> lanes{};
  V rows[n], next[n];
  JAXWF_UNROLL
  for (int i = 0; i < n; ++i) rows[i] = from[i * from_stride];
  JAXWF_UNROLL
  for (int round = 1; round < n; round *= 2) {
    JAXWF_UNROLL
    for (int i = 0; i < n / 2; ++i) {
      next[2 * i] = interleaved<0>(rows[i], rows[i + n / 2], lanes);
      next[2 * i + 1] = interleaved<n / 2>(rows[i], rows[i + n / 2], lanes);
    }
    JAXWF_UNROLL
    for (int i = 0; i < n; ++i) rows[i] = next[i];
  }
  JAXWF_UNROLL
  for (int i = 0; i < n; ++i) to[i * to_stride] = rows[i];
}
