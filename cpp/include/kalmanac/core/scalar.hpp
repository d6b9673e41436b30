// The scalar types that kernels are templated on: float, double, and SIMD lanes of double.
// Code that sticks to these operations, with `select` in place of branches, serves all three.
#pragma once

#include <cmath>
#include <limits>
#include <utility>

#include "kalmanac/core/simd.hpp"

namespace kalmanac {

using Index = std::int64_t;

namespace detail {

template <class T>
struct Traits {
  using Element = T;
  using Bits = std::conditional_t<sizeof(T) == 8, std::uint64_t, std::uint32_t>;

  template <class F>
  static T from_lanes(F value_of) {
    return static_cast<T>(value_of(0));
  }
};

template <class E, int W, int K>
struct Traits<Simd<E, W, K>> {
  using T = Simd<E, W, K>;
  using Element = E;
  using Bits = Simd<std::uint64_t, W, K>;

  template <class F, int... I>
  KALMANAC_INLINE static auto part(F value_of, int first, std::integer_sequence<int, I...>) {
    return typename T::Value{static_cast<E>(value_of(first + I))...};
  }

  template <class F>
  KALMANAC_INLINE static T from_lanes(F value_of) {
    KALMANAC_PARTS(T, part(value_of, k * W, std::make_integer_sequence<int, W>{}));
  }
};

template <class T>
using IfNumber = std::enable_if_t<std::is_arithmetic_v<T>, T>;

}  // namespace detail

template <class T>
using Element = typename detail::Traits<T>::Element;

// Unsigned integers with the size and lane count of T.
template <class T>
using Bits = typename detail::Traits<T>::Bits;

template <class T>
using Mask = decltype(T{} < T{});

template <class T>
inline constexpr int kLanes = sizeof(T) / sizeof(Element<T>);

template <class T>
inline constexpr Element<T> kEpsilon = std::numeric_limits<Element<T>>::epsilon();

// The least number whose reciprocal is safe. Variances below it count as zero.
template <class T>
inline constexpr Element<T> kTiny = std::numeric_limits<Element<T>>::min();

// For one number, what simd.hpp has for lanes.

inline bool any(bool mask) { return mask; }
inline void set_lane(double& to, int, double value) { to = value; }
inline void set_lane(float& to, int, float value) { to = value; }

template <class T>
detail::IfNumber<T> select(bool mask, T a, T b) {
  return mask ? a : b;
}

template <class T>
detail::IfNumber<T> only_where(bool mask, T value) {
  return mask ? value : T{};
}

template <class T>
detail::IfNumber<T> lane(T value, int) {
  return value;
}

template <class T>
detail::IfNumber<T> sqrt(T x) {
  return std::sqrt(x);
}

template <class T>
detail::IfNumber<T> abs(T x) {
  return std::abs(x);
}

// For both.

// The value whose lane i is value_of(i).
template <class T, class F>
KALMANAC_INLINE T from_lanes(F value_of) {
  return detail::Traits<T>::from_lanes(value_of);
}

template <class T, class V>
KALMANAC_INLINE T splat(V value) {
  return T(static_cast<Element<T>>(value));
}

template <class T>
T not_a_number() {
  return T(std::numeric_limits<Element<T>>::quiet_NaN());
}

template <class T>
T infinity() {
  return T(std::numeric_limits<Element<T>>::infinity());
}

template <class T>
Mask<T> every_lane() {
  return !Mask<T>{};
}

template <class M>
bool all(const M& mask) {
  return !any(!mask);
}

// Keeps a NaN in `a`.
template <class T>
KALMANAC_INLINE T max(const T& a, const T& b) {
  return select(a < b, b, a);
}

// Keeps a NaN in `a`.
template <class T>
KALMANAC_INLINE T min(const T& a, const T& b) {
  return select(b < a, b, a);
}

template <class T>
KALMANAC_INLINE T square(const T& x) {
  return x * x;
}

template <class T>
KALMANAC_INLINE Mask<T> is_finite(const T& x) {
  return abs(x) < infinity<T>();
}

template <class T>
KALMANAC_INLINE Mask<T> is_nan(const T& x) {
  return x != x;
}

template <class T>
void copy(const T* from, int count, T* to) {
  std::memcpy(to, from, sizeof(T) * static_cast<std::size_t>(count));
}

template <class T>
void fill(T* to, int count, const T& value) {
  for (int i = 0; i < count; ++i) to[i] = value;
}

// Copies the lanes in `mask` and leaves the others.
template <class T>
void copy_where(const Mask<T>& mask, const T* from, int count, T* to) {
  for (int i = 0; i < count; ++i) to[i] = select(mask, from[i], to[i]);
}

}  // namespace kalmanac
