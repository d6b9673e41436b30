// The exact discrete step of dx = (A x + B u) dt + dw, with u held and w of spectral density Qc:
//
//   F = exp(A t),   Bd = integral exp(A s) B ds,   Q = integral exp(A s) Qc exp(A s)' ds.
//
// All three are summed as Taylor series over a short interval, which is then doubled. Van Loan's
// block exponential would overflow for a stiff plant, since it holds exp(-A t); and a Pade
// approximant is accurate only in norm, which loses entries of Q such as t^7 / 252.
#pragma once

#include <Eigen/Core>

#include "kalmanac/core/scalar.hpp"

namespace kalmanac {

// Allocates when constructed, and never in `compute`.
class Discretiser {
 public:
  using Matrix = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

  Discretiser(int n, int inputs)
      : F(n, n),
        B(n, inputs),
        Q(n, n),
        A_(n, n),
        term_(n, n),
        noise_term_(n, n),
        product_(n, n),
        integral_(n, n) {}

  Matrix F, B, Q;

  // The arguments are row-major; `input_gain` may be null.
  void compute(const double* drift, const double* input_gain, const double* density, double t) {
    const Eigen::Index n = F.rows();
    A_ = View(drift, n, n) * t;
    const double norm = std::max(A_.cwiseAbs().rowwise().sum().maxCoeff(),
                                 A_.cwiseAbs().colwise().sum().maxCoeff());
    const int doublings = std::isfinite(norm) && norm > 0.5 ? std::ilogb(norm) + 2 : 0;
    A_ *= std::ldexp(1.0, -doublings);
    sum_series(View(density, n, n), std::ldexp(t, -doublings));
    for (int i = 0; i < doublings; ++i) double_interval();
    F.diagonal().array() += 1;
    if (input_gain) B.noalias() = integral_.lazyProduct(View(input_gain, n, B.cols()));
  }

 private:
  using View = Eigen::Map<const Matrix>;

  static bool negligible(const Matrix& term, const Matrix& sum) {
    return (term.array().abs() <= kEpsilon<double> * sum.array().abs()).all();
  }

  // F holds exp(A t) - I until the end, so that a slow mode beside a fast one keeps its digits.
  void sum_series(const View& density, double t) {
    term_.setIdentity();
    F.setZero();
    integral_ = term_ * t;
    Q = noise_term_ = density * t;
    // A chain of n integrators first reaches a corner of Q at term 2 n - 2.
    const Eigen::Index most_terms = 2 * F.rows() + 20;
    for (Eigen::Index k = 1; k <= most_terms; ++k) {
      const double order = static_cast<double>(k);
      product_.noalias() = A_.lazyProduct(term_);
      term_ = product_ * (1 / order);
      F += term_;
      integral_ += term_ * (t / (order + 1));
      product_.noalias() = A_.lazyProduct(noise_term_);
      noise_term_ = (product_ + product_.transpose()) * (1 / (order + 1));
      Q += noise_term_;
      if (negligible(term_, F) && negligible(noise_term_, Q)) break;
    }
  }

  // With E = exp(A t):  Q <- E Q E' + Q,  integral <- E integral + integral,  E <- E E.
  void double_interval() {
    term_ = F;
    term_.diagonal().array() += 1;
    product_.noalias() = term_.lazyProduct(Q);
    noise_term_.noalias() = product_.lazyProduct(term_.transpose());
    Q += 0.5 * (noise_term_ + noise_term_.transpose());
    product_.noalias() = term_.lazyProduct(integral_);
    integral_ += product_;
    product_.noalias() = F.lazyProduct(F);
    F = 2 * F + product_;
  }

  Matrix A_, term_, noise_term_, product_, integral_;
};

}  // namespace kalmanac
