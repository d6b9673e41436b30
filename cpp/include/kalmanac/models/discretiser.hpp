// The exact discrete step of dx = (A x + B u) dt + dw, with u held and w of spectral density Qc:
//
//   F = exp(A t),   Bd = integral exp(A s) B ds,   Q = integral exp(A s) Qc exp(A s)' ds.
//
// All three are summed as Taylor series over a short interval, which is then doubled. Van Loan's
// block exponential would overflow for a stiff plant, since it holds exp(-A t); and a Pade
// approximant is accurate only in norm, which loses entries of Q such as t^7 / 252.
#pragma once

#include <initializer_list>

#include "kalmanac/core/memory.hpp"

namespace kalmanac {

// E is float or double. Matrices are row-major.
template <class E>
class Discretiser {
 public:
  template <class T>
  Discretiser(int n, int inputs, Memory<T>& memory)
      : B(memory.template take_as<E>(n * inputs)), n_(n), inputs_(inputs) {
    for (E** matrix : {&F, &Q, &A_, &term_, &noise_term_, &product_, &integral_}) {
      *matrix = memory.template take_as<E>(n * n);
    }
  }

  E *F, *B, *Q;

  // `input_gain` may be null.
  template <class Given>
  void compute(const Given* drift, const Given* input_gain, const Given* density, E t) {
    E norm = 0;
    each([&](int k) { A_[k] = static_cast<E>(drift[k]) * t; });
    for (int i = 0; i < n_; ++i) {
      E row = 0, column = 0;
      for (int j = 0; j < n_; ++j) row += abs(A_[i * n_ + j]), column += abs(A_[j * n_ + i]);
      norm = max(norm, max(row, column));
    }
    const int doublings = is_finite(norm) && norm > E(0.5) ? std::ilogb(norm) + 2 : 0;
    const E shrink = std::ldexp(E(1), -doublings);
    each([&](int k) {
      A_[k] *= shrink;
      Q[k] = noise_term_[k] = static_cast<E>(density[k]) * (t * shrink);
    });
    sum_series(t * shrink);
    for (int i = 0; i < doublings; ++i) double_interval();
    add_identity(F, 1);
    if (input_gain) multiply(integral_, input_gain, inputs_, B);
  }

 private:
  template <class Visit>
  void each(Visit visit) const {
    for (int k = 0; k < n_ * n_; ++k) visit(k);
  }

  void add_identity(E* matrix, E multiple) const {
    for (int i = 0; i < n_; ++i) matrix[i * n_ + i] += multiple;
  }

  template <class Given>
  void multiply(const E* a, const Given* b, int columns, E* __restrict out) const {
    fill(out, n_ * columns, E(0));
    for (int i = 0; i < n_; ++i, out += columns) {
      for (int k = 0; k < n_; ++k) {
        const E entry = a[i * n_ + k];
        for (int j = 0; entry != 0 && j < columns; ++j)
          out[j] += entry * static_cast<E>(b[k * columns + j]);
      }
    }
  }

  // out = share (product + its transpose)
  void symmetrise(E share, E* out) const {
    for (int i = 0; i < n_; ++i) {
      for (int j = 0; j < n_; ++j)
        out[i * n_ + j] = (product_[i * n_ + j] + product_[j * n_ + i]) * share;
    }
  }

  // F holds exp(A t) - I until the end, so that a slow mode beside a fast one keeps its digits.
  void sum_series(E t) {
    each([&](int k) { F[k] = term_[k] = integral_[k] = 0; });
    add_identity(term_, 1);
    add_identity(integral_, t);
    // A chain of n integrators first reaches a corner of Q at term 2 n - 2.
    bool settled = false;
    for (int order = 1; order <= 2 * n_ + 20 && !settled; ++order) {
      const E share = 1 / static_cast<E>(order), next_share = 1 / static_cast<E>(order + 1);
      multiply(A_, noise_term_, n_, product_);
      symmetrise(next_share, noise_term_);
      multiply(A_, term_, n_, product_);
      settled = true;
      each([&](int k) {
        F[k] += term_[k] = product_[k] * share;
        integral_[k] += term_[k] * (t * next_share);
        Q[k] += noise_term_[k];
        settled &= abs(term_[k]) <= kEpsilon<E> * abs(F[k]) &&
                   abs(noise_term_[k]) <= kEpsilon<E> * abs(Q[k]);
      });
    }
  }

  // With X = exp(A t):  Q <- X Q X' + Q,  integral <- X integral + integral,  X <- X X.
  void double_interval() {
    copy(F, n_ * n_, term_);
    add_identity(term_, 1);
    multiply(term_, Q, n_, product_);
    each([&](int k) { noise_term_[k] = product_[k % n_ * n_ + k / n_]; });
    multiply(term_, noise_term_, n_, product_);
    symmetrise(E(0.5), noise_term_);
    multiply(term_, integral_, n_, product_);
    each([&](int k) { Q[k] += noise_term_[k], integral_[k] += product_[k]; });
    multiply(F, F, n_, product_);
    each([&](int k) { F[k] = 2 * F[k] + product_[k]; });
  }

  int n_, inputs_;
  E *A_, *term_, *noise_term_, *product_, *integral_;
};

}  // namespace kalmanac
