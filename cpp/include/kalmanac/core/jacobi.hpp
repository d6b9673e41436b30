// Eigenvalues of a small symmetric matrix, for any scalar type.
#pragma once

#include "kalmanac/core/scalar.hpp"

namespace kalmanac {

// Turns the symmetric A into its eigenvalues, by Jacobi's rotations, and turns the rows of V alike.
template <class T>
void diagonalise(int n, T* A, T* V) {
  for (int sweep = 0, turned = 1; turned && sweep < 30; ++sweep) {
    turned = 0;
    for (int p = 0; p < n; ++p) {
      for (int q = p + 1; q < n; ++q) {
        const T a = A[p * n + p], b = A[q * n + q], off = A[p * n + q];
        const Mask<T> large = abs(off) > kEpsilon<T> * (abs(a) + abs(b));
        if (!any(large)) continue;
        turned = 1;
        const T gap = (b - a) * 0.5, radius = sqrt(gap * gap + off * off);
        const T t = only_where(large, off / (gap + select(gap < 0, -radius, radius)));
        const T c = 1 / sqrt(1 + t * t), s = t * c;
        const auto turn = [&](T& x, T& y) {
          const T turned_x = c * x - s * y;
          y = s * x + c * y;
          x = turned_x;
        };
        for (int i = 0; i < n; ++i) turn(A[p * n + i], A[q * n + i]);
        for (int i = 0; i < n; ++i) turn(A[i * n + p], A[i * n + q]);
        for (int i = 0; i < n; ++i) turn(V[p * n + i], V[q * n + i]);
      }
    }
  }
}

}  // namespace kalmanac
