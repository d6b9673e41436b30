// The infinite part of a covariance, P = P* + kappa A A' as kappa grows without bound.
//
// A measurement that sees A removes one of its directions, and the diffuse phase ends when A is
// zero. To make that exact, a sum that cancels down to the rounding of its own terms is set to
// zero. The test is entry by entry, so it does not depend on the units of the states.
#pragma once

#include "kalmanac/core/memory.hpp"

namespace kalmanac {

template <class T>
class DiffuseAlgebra {
 public:
  DiffuseAlgebra(int n, int stride, Memory<T>& memory)
      : n_(n), stride_(stride), F_(memory.take(n * stride)), column_(memory.take(stride)) {}

  bool any_left(const T* A) const {
    Mask<T> left{};
    for (int i = 0; i < n_ * stride_; ++i) left = left | (abs(A[i]) > 0);
    return any(left);
  }

  // Seasonal models hold cos(pi / 2) and sin(pi) as 1e-16, which would leak A into states that are
  // resolved. Such an entry is small, and so is F_ij F_ji, which has no units.
  void drop_rounded_zeros(const T* F, T* out) const {
    constexpr Element<T> kRounding = 64 * kEpsilon<T>;
    for (int j = 0; j < n_; ++j) {
      for (int i = 0; i < n_; ++i) {
        const T entry = F[j * stride_ + i], loop = abs(entry * F[i * stride_ + j]);
        const Mask<T> rounded = (abs(entry) < kRounding) & (loop > 0) & (loop < square(kRounding));
        out[j * stride_ + i] = select(rounded, T{}, entry);
      }
    }
  }

  // A <- F A
  void transform(const T* F, T* A) {
    drop_rounded_zeros(F, F_);
    for (int k = 0; k < n_; ++k) {
      T* a = A + k * stride_;
      for (int i = 0; i < n_; ++i) column_[i] = product(F_ + i, stride_, a, 1);
      copy(column_, n_, a);
    }
  }

  // Rotates the columns of A so that `direction` gathers all that the row h sees, and takes it out
  // of A. Returns h'direction, whose square is h'AA'h. `bound` holds the size of the terms of h.
  T extract(T* A, int columns, const T* h, const T* bound, Mask<T> active, T* direction) const {
    fill(direction, stride_, T{});
    T seen{};
    for (int k = 0; k < columns; ++k) {
      T* a = A + k * stride_;
      T sum{}, terms{};
      for (int i = 0; i < n_; ++i) {
        sum += h[i] * a[i];
        terms += bound[i] * abs(a[i]);
      }
      const T b = only_where(active, clean(sum, terms));
      const Mask<T> turn = abs(b) > 0;
      if (!any(turn)) continue;
      const T larger = max(seen, abs(b));
      const T length = larger * sqrt(square(seen / larger) + square(b / larger));
      const T cosine = select(turn, seen / length, splat<T>(1)),
              sine = only_where(turn, b / length);
      for (int i = 0; i < n_; ++i) {
        const T old = direction[i];
        direction[i] = clean_sum(cosine * old, sine * a[i]);
        a[i] = clean_sum(cosine * a[i], -sine * old);
      }
      seen = select(turn, length, seen);
    }
    return seen;
  }

  // Writes n columns A with A A' = B B', from the 2 n columns B, which it destroys.
  void compress(T* B, T* A) {
    for (int i = 0; i < n_; ++i) {
      fill(column_, stride_, T{});
      column_[i] = splat<T>(1);
      extract(B, 2 * n_, column_, column_, every_lane<T>(), A + i * stride_);
    }
  }

  // Entry (i, j) of P, given that of P*: infinite if that of A A' is not zero.
  T reveal(const T* A, int i, int j, T finite) const {
    return with_infinity(product(A + i, stride_, A + j, stride_), finite);
  }

  // The same for g'Ph.
  T reveal(const T* A, const T* g, const T* h, T finite) const {
    T sum{}, terms{};
    for (int k = 0; k < n_; ++k) {
      const T term = product(g, 1, A + k * stride_, 1) * product(h, 1, A + k * stride_, 1);
      sum += term;
      terms += abs(term);
    }
    return with_infinity(clean(sum, terms), finite);
  }

 private:
  static T with_infinity(T diffuse, T finite) {
    return select(diffuse == 0, finite, diffuse * infinity<T>());
  }

  // eps^(2/3) leaves room both for rounding that has built up and for nearly collinear rows.
  static T clean(T sum, T terms) {
    return select(abs(sum) <= std::cbrt(square(kEpsilon<T>)) * terms, T{}, sum);
  }

  static T clean_sum(T a, T b) { return clean(a + b, abs(a) + abs(b)); }

  T product(const T* a, int a_step, const T* b, int b_step) const {
    T sum{}, terms{};
    for (int k = 0; k < n_; ++k) {
      const T term = a[k * a_step] * b[k * b_step];
      sum += term;
      terms += abs(term);
    }
    return clean(sum, terms);
  }

  int n_, stride_;
  T *F_, *column_;
};

}  // namespace kalmanac
