// K entries of a column that each fill a register already, used like one pack.
#pragma once

#include "kalmanac/core/simd.hpp"

namespace kalmanac {

template <class T, int K>
struct Bundle {
  T part[K];

  // Entry k is entry(k).
  template <class F>
  KALMANAC_INLINE static Bundle of(F entry) {
    KALMANAC_PARTS(Bundle, entry(k));
  }

  KALMANAC_INLINE static Bundle load(const T* at) { KALMANAC_PARTS(Bundle, at[k]); }

  KALMANAC_INLINE void store(T* at, int step = 1) const {
#pragma GCC unroll 4
    for (int k = 0; k < K; ++k) at[k * step] = part[k];
  }

  KALMANAC_INLINE Bundle operator+(const Bundle& b) const {
    KALMANAC_PARTS(Bundle, part[k] + b.part[k]);
  }
  KALMANAC_INLINE Bundle operator-(const Bundle& b) const {
    KALMANAC_PARTS(Bundle, part[k] - b.part[k]);
  }
  KALMANAC_INLINE Bundle operator*(const Bundle& b) const {
    KALMANAC_PARTS(Bundle, part[k] * b.part[k]);
  }
  KALMANAC_INLINE Bundle operator*(const T& factor) const {
    KALMANAC_PARTS(Bundle, part[k] * factor);
  }
  KALMANAC_INLINE Bundle& operator+=(const Bundle& b) { return *this = *this + b; }
};

}  // namespace kalmanac
