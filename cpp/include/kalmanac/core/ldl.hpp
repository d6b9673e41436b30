// A = L D L' for a positive semidefinite matrix.
#pragma once

#include "kalmanac/core/scalar.hpp"

namespace kalmanac {

// Reads the lower triangle of A. Writes the lower triangle of the unit factor L, the diagonal d,
// and row j of L^-1 to the top of column j of `inverse`. All columns are `stride` apart.
//
// Pivot j is w'Aw for row w of L^-1, so its rounding error is about eps * sum(w_i^2 A_ii). A pivot
// within that is zero, whatever the units. Returns the lanes in which A is clearly indefinite.
template <class T>
Mask<T> factor_ldl(int n, int stride, const T* __restrict A, T* __restrict L, T* __restrict d,
                   T* __restrict inverse) {
  Mask<T> indefinite{};
  for (int j = 0; j < n; ++j) {
    T* w = inverse + j * stride;
    T* column = L + j * stride;
    T bound = abs(A[j * stride + j]);
    w[j] = splat<T>(1);
    for (int i = j; i < n; ++i) column[i] = A[j * stride + i];
    int k = 0;
    for (; k + 1 < j; k += 2) {  // two at a time halves the stores
      const T *first = L + k * stride, *second = first + stride;
      const T *above = inverse + k * stride, *below = above + stride;
      const T a = first[j], b = second[j], weight_a = a * d[k], weight_b = b * d[k + 1];
      for (int i = 0; i < k; ++i) w[i] = w[i] - a * above[i] - b * below[i];
      w[k] = -a - b * below[k];
      w[k + 1] = -b;
      for (int i = j; i < n; ++i)
        column[i] = column[i] - first[i] * weight_a - second[i] * weight_b;
    }
    if (k < j) {
      const T a = L[k * stride + j], weight = a * d[k];
      for (int i = 0; i < k; ++i) w[i] -= a * inverse[k * stride + i];
      w[k] = -a;
      for (int i = j; i < n; ++i) column[i] -= L[k * stride + i] * weight;
    }
    for (int i = 0; i < j; ++i) bound += square(w[i]) * abs(A[i * stride + i]);
    const T pivot = column[j];
    const Mask<T> zero = pivot - 8 * kEpsilon<T> * bound <= kTiny<T>;  // false for NaN
    indefinite = indefinite | (pivot < -std::sqrt(kEpsilon<T>) * bound);
    const T scale = select(zero, T{}, 1 / pivot);
    d[j] = select(zero, T{}, pivot);
    column[j] = splat<T>(1);
    for (int i = j + 1; i < n; ++i) column[i] *= scale;
  }
  return indefinite;
}

}  // namespace kalmanac
