// Writes values that are held in lanes out to one row for each run.
#pragma once

#include "kalmanac/core/scalar.hpp"

namespace kalmanac {

// Starts fetching `count` entries from array[first] on, which need not exist. A group reads and
// writes more streams than the hardware follows by itself.
template <bool ForWriting>
KALMANAC_INLINE void prefetch(const double* array, Index first, int count) {
  const auto address =
      reinterpret_cast<std::uintptr_t>(array) + sizeof(double) * static_cast<std::uintptr_t>(first);
  for (int j = 0; j < count; j += 8) {
    __builtin_prefetch(reinterpret_cast<const double*>(address) + j, ForWriting, 2);
  }
}

#if defined(__AVX__)
namespace detail {

// Transposes four entries of four lanes. Entries are `width` apart, and rows `stride`.
KALMANAC_INLINE void scatter_block(const double* from, int width, double* to, Index stride) {
  for (int i = 0; i < 4; i += 2) {
    const __m256d even = _mm256_loadu2_m128d(from + 2 * width + i, from + i);
    const __m256d odd = _mm256_loadu2_m128d(from + 3 * width + i, from + width + i);
    _mm256_storeu_pd(to + i * stride, _mm256_unpacklo_pd(even, odd));
    _mm256_storeu_pd(to + (i + 1) * stride, _mm256_unpackhi_pd(even, odd));
  }
}

}  // namespace detail
#endif

// Lane i of the `entries` values goes to the row at rows + i * stride, for i < lanes.
template <class T, class Number>
KALMANAC_INLINE void scatter(const T* __restrict values, int entries, int lanes,
                             Number* __restrict rows, Index stride) {
  int i = 0;
  if constexpr (kLanes<T> == 1) {
    lanes = 1;
  } else if constexpr (std::is_same_v<Number, double>) {
#if defined(__AVX__)
    const auto* flat = reinterpret_cast<const double*>(values);
    for (; entries >= 4 && i + 4 <= lanes; i += 4) {
      for (int j = 0; j < entries; j += 4) {
        const int at = j + 4 <= entries ? j : entries - 4;  // the last block may overlap
        if (j % 8 == 0) {
          for (int k = i; k < i + 4; ++k) prefetch<true>(rows + k * stride, j + 16, 1);
        }
        detail::scatter_block(flat + at * kLanes<T> + i, kLanes<T>, rows + i * stride + at, stride);
      }
    }
#endif
  }
  for (; i < lanes; ++i) {
    for (int j = 0; j < entries; ++j)
      rows[i * stride + j] = static_cast<Number>(lane(values[j], i));
  }
}

}  // namespace kalmanac
