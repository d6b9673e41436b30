// How many eigenvalues of a symmetric matrix are positive, by Bunch and Parlett's L D L'.
// Eigen's LDLT has no 2 by 2 pivots, without which a KKT matrix's zero block defeats it.
#pragma once

#include <utility>

#include "kalmanac/optimize/program.hpp"

namespace kalmanac::optimize {

// Reads and destroys the lower triangle of the row-major A, whose entries are at most about 1.
// `work` has 2 n entries.
inline int count_positive(int n, double* A, double* work) {
  const auto at = [&](int i, int j) -> double& { return i < j ? A[j * n + i] : A[i * n + j]; };
  // Each pivot moves to the end, and the matrix shrinks.
  int positive = 0, size = n;
  const auto exchange = [&](int p, int last) {
    std::swap(at(p, p), at(last, last));
    for (int k = 0; k < size && p != last; ++k) {
      if (k != p && k != last) std::swap(at(p, k), at(last, k));
    }
  };
  while (size > 0) {
    int diagonal = 0, row = 0, column = 0;
    double off = 0;
    for (int i = 0; i < size; ++i) {
      if (abs(A[i * n + i]) > abs(A[diagonal * n + diagonal])) diagonal = i;
      for (int j = 0; j < i; ++j) {
        if (abs(A[i * n + j]) > off) off = abs(A[(row = i) * n + (column = j)]);
      }
    }
    const double pivot = at(diagonal, diagonal);
    if (!(max(abs(pivot), off) > 1e-14)) break;
    if (abs(pivot) >= 0.64 * off) {
      exchange(diagonal, size - 1);
      --size;
      positive += pivot > 0;
      const double* last = A + size * n;
      for (int i = 0; i < size; ++i) add_multiple(-last[i] / pivot, last, i + 1, A + i * n);
      continue;
    }
    exchange(row, size - 1);
    exchange(column, size - 2);
    size -= 2;
    ++positive;  // the block's determinant is negative
    const double *u = A + size * n, *v = u + n, a = u[size], b = v[size], c = v[size + 1];
    for (int i = 0; i < size; ++i) {
      work[i] = (c * u[i] - b * v[i]) / (b * b - a * c);
      work[n + i] = (a * v[i] - b * u[i]) / (b * b - a * c);
    }
    for (int i = 0; i < size; ++i) {
      add_multiple(work[i], u, i + 1, A + i * n);
      add_multiple(work[n + i], v, i + 1, A + i * n);
    }
  }
  return positive;
}

}  // namespace kalmanac::optimize
