// The scalar types that kernels are templated on: float, double, and SIMD lanes of either.
//
// Lanes are the compiler's own vector types, so arithmetic, comparisons and `mask ? a : b` are
// spelled as they are for a double. This header adds the few operations that are not.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

namespace kalmanac {

using Index = std::int64_t;

namespace detail {

template <class E, int W>
struct VectorOf {
  typedef E type __attribute__((vector_size(W * sizeof(E))));
  typedef E unaligned __attribute__((vector_size(W * sizeof(E)), aligned(alignof(E))));
};

template <class E>
struct VectorOf<E, 1> {
  using type = E;
  using unaligned = E;
};

template <class T>
auto first_element(T value) {
  if constexpr (std::is_arithmetic_v<T>) {
    return value;
  } else {
    return +value[0];
  }
}

}  // namespace detail

template <class E, int W>
using Lanes = typename detail::VectorOf<E, W>::type;

template <class T>
using Element = decltype(detail::first_element(T{}));

template <class T>
inline constexpr int kLanes = sizeof(T) / sizeof(Element<T>);

template <class T>
using Mask = decltype(T{} < T{});

// Unsigned integers with the size and lane count of T.
template <class T>
using Bits =
    Lanes<std::conditional_t<sizeof(Element<T>) == 8, std::uint64_t, std::uint32_t>, kLanes<T>>;

template <class T>
inline constexpr Element<T> kEpsilon = std::numeric_limits<Element<T>>::epsilon();

// The least number whose reciprocal is safe. Variances below it count as zero.
template <class T>
inline constexpr Element<T> kTiny = std::numeric_limits<Element<T>>::min();

template <class T, class V>
T splat(V value) {
  return static_cast<Element<T>>(value) - T{};
}

template <class T>
T not_a_number() {
  return splat<T>(std::numeric_limits<Element<T>>::quiet_NaN());
}

template <class T>
T infinity() {
  return splat<T>(std::numeric_limits<Element<T>>::infinity());
}

template <class T>
Mask<T> every_lane() {
  return T{} == T{};
}

template <class To, class From>
To bit_cast(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

template <class T>
auto lane(const T& value, [[maybe_unused]] int i) {
  if constexpr (std::is_arithmetic_v<T>) {
    return value;
  } else {
    return +value[i];
  }
}

namespace detail {
template <class T, class F, int... I>
T from_lanes(F value_of, std::integer_sequence<int, I...>) {
  return T{static_cast<Element<T>>(value_of(I))...};
}
}  // namespace detail

// The value whose lane i is value_of(i).
template <class T, class F>
T from_lanes(F value_of) {
  return detail::from_lanes<T>(value_of, std::make_integer_sequence<int, kLanes<T>>{});
}

template <class M>
bool any(M mask) {
  if constexpr (std::is_arithmetic_v<M>) {
    return mask != 0;
#if defined(__AVX512F__)
  } else if constexpr (sizeof(M) == 64) {
    return _mm512_test_epi64_mask(bit_cast<__m512i>(mask), bit_cast<__m512i>(mask)) != 0;
#endif
#if defined(__AVX__)
  } else if constexpr (sizeof(M) == 32) {
    return _mm256_movemask_ps(bit_cast<__m256>(mask)) != 0;
#endif
  } else {
    Element<M> seen = 0;
    for (int i = 0; i < kLanes<M>; ++i) seen |= mask[i];
    return seen != 0;
  }
}

template <class M>
bool all(M mask) {
  return !any(!mask);
}

template <class T>
T sqrt(T x) {
  if constexpr (std::is_arithmetic_v<T>) {
    return std::sqrt(x);
#if defined(__AVX512F__)
  } else if constexpr (std::is_same_v<T, Lanes<double, 8>>) {
    return _mm512_maskz_sqrt_pd(0xFF, x);
#endif
#if defined(__AVX__)
  } else if constexpr (std::is_same_v<T, Lanes<double, 4>>) {
    return _mm256_sqrt_pd(x);
#endif
#if defined(__SSE2__)
  } else if constexpr (std::is_same_v<T, Lanes<double, 2>>) {
    return _mm_sqrt_pd(x);
#endif
  } else {
    return from_lanes<T>([&](int i) { return std::sqrt(x[i]); });
  }
}

template <class T>
T abs(T x) {
  if constexpr (std::is_arithmetic_v<T>) {
    return std::abs(x);
  } else {
    return bit_cast<T>(bit_cast<Bits<T>>(x) << 1 >> 1);
  }
}

// Keeps a NaN in `a`.
template <class T>
T max(T a, T b) {
  return a < b ? b : a;
}

template <class T>
T square(T x) {
  return x * x;
}

template <class T>
Mask<T> is_finite(T x) {
  return abs(x) < infinity<T>();
}

template <class T>
Mask<T> is_nan(T x) {
  return x != x;
}

// 1 / x, or 0 where x counts as zero.
template <class T>
T reciprocal_or_zero(T x) {
  return x <= kTiny<T> ? T{} : 1 / x;
}

// Sum of the lanes.
template <class T>
Element<T> horizontal_sum(T x) {
  if constexpr (kLanes<T> == 4) {
    return (x[0] + x[2]) + (x[1] + x[3]);
  } else {
    Element<T> sum = lane(x, 0);
    for (int i = 1; i < kLanes<T>; ++i) sum += lane(x, i);
    return sum;
  }
}

template <class T>
void copy(const T* from, int count, T* to) {
  std::memcpy(to, from, sizeof(T) * static_cast<std::size_t>(count));
}

template <class T>
void fill(T* to, int count, T value) {
  for (int i = 0; i < count; ++i) to[i] = value;
}

// Copies the lanes in `mask` and leaves the others.
template <class T>
void copy_where(Mask<T> mask, const T* from, int count, T* to) {
  for (int i = 0; i < count; ++i) to[i] = mask ? from[i] : to[i];
}

}  // namespace kalmanac
