// A dense, strictly convex quadratic program, by an active-set method on its dual.
//
//   minimise d'H d / 2 + g'd + sum_i price_i (how far a_i'd lies outside [lower_i, upper_i])
//
// An infinite price makes a hard limit. With H = L L' and m_i = L^-1 a_i, the solution is
// L'd = -L^-1 g - sum_i y_i m_i, where each multiplier y_i is zero, at its price, or in the working
// set, whose rows are held on their limits. The first n rows are the variables themselves.
#pragma once

#include <algorithm>

#include "kalmanac/optimize/program.hpp"

namespace kalmanac::optimize {

class QuadraticSolver {
 public:
  QuadraticSolver(int variables, int rows, Memory<double>& memory)
      : n_(variables),
        count_(variables + rows),
        most_working_(std::min(count_, 2 * n_ + 1)),
        working_(memory.take_as<int>(most_working_)),
        roles_(memory.take_as<Role>(count_)),
        L_(memory.take(n_ * n_)),
        M_(memory.take(count_ * n_)),
        factor_(memory.take(most_working_ * most_working_)),
        target_(memory.take(most_working_)) {
    for (double** vector : {&lower, &upper, &price, &y, &lengths_, &sides_})
      *vector = memory.take(count_);
    for (double** vector : {&d, &free_, &v_}) *vector = memory.take(n_);
  }

  double *lower, *upper, *price;
  double *d, *y;  // the multipliers also start the next solve; y > 0 at an upper limit

  // H and A are row-major. Returns false if H is not finite or the hard limits conflict.
  bool solve(const double* H, const double* g, const double* A) {
    A_ = A;
    if (!factor_hessian(H)) return false;
    for (int i = 0; i < n_; ++i) free_[i] = -g[i];
    forward(L_, n_, n_, free_);
    begin();
    for (int round = 0; round < 10 * count_ + 10; ++round) {
      if (!settle_working_set()) continue;
      const int worst = most_wrong();
      if (worst < 0) return all_finite(d, n_);
      if (!enter(worst)) return false;
    }
    return false;
  }

  double row_times(int i, const double* x) const {
    return i < n_ ? x[i] : dot(A_ + (i - n_) * n_, x, n_);
  }

 private:
  enum class Role : char { idle, working, paying };

  // Dependent rows may enter the working set: with this on the diagonal, the multipliers then run
  // off along their null space until one of them leaves.
  static constexpr double kSlack = 1e-13;

  // Solves L x = b in place, for the first n rows of L.
  static void forward(const double* L, int stride, int n, double* b) {
    for (int i = 0; i < n; ++i) b[i] = (b[i] - dot(L + i * stride, b, i)) * L[i * stride + i];
  }

  static void backward(const double* L, int stride, int n, double* b) {
    for (int i = n - 1; i >= 0; --i)
      add_multiple(-(b[i] *= L[i * stride + i]), L + i * stride, i, b);
  }

  // Row i of a Cholesky factor from that of its matrix. The diagonal is kept as its reciprocal.
  static void complete_row(double* L, int stride, int i, double least) {
    double* row = L + i * stride;
    forward(L, stride, i, row);
    row[i] = 1 / std::sqrt(max(row[i] - dot(row, row, i), least));
  }

  bool factor_hessian(const double* H) {
    for (int i = 0; i < n_; ++i) {
      copy(H + i * n_, i + 1, L_ + i * n_);
      complete_row(L_, n_, i, H[i * n_ + i] > 0 ? 1e-13 * H[i * n_ + i] : 1);
    }
    return all_finite(L_, n_ * n_);
  }

  // Sets m_i, scaled to unit length.
  void whiten(int i) {
    if (lengths_[i] >= 0) return;
    double* m = M_ + i * n_;
    for (int k = 0; k < n_; ++k) m[k] = i < n_ ? k == i : A_[(i - n_) * n_ + k];
    forward(L_, n_, n_, m);
    lengths_[i] = length(m, n_);
    for (int k = 0; k < n_ && lengths_[i] > 0; ++k) m[k] /= lengths_[i];
  }

  double limit(int i) const { return sides_[i] > 0 ? upper[i] : lower[i]; }

  void begin() {
    fill(lengths_, count_, -1.0);
    size_ = factored_ = 0;
    for (int i = 0; i < count_; ++i) {
      roles_[i] = Role::idle;
      sides_[i] = y[i] > 0 ? 1 : -1;
      y[i] = is_finite(limit(i) + y[i]) ? std::clamp(y[i], -price[i], price[i]) : 0;
      if (y[i] != 0 && (size_ >= n_ || !enter(i))) y[i] = 0;
    }
  }

  bool enter(int i) {
    whiten(i);
    if (lengths_[i] == 0) {  // no variable can help it
      roles_[i] = Role::paying;
      y[i] = sides_[i] * price[i];
      return is_finite(y[i]);
    }
    if (size_ == most_working_) return false;
    roles_[working_[size_++] = i] = Role::working;
    return true;
  }

  // Moves the working multipliers towards those that hold their rows on the limits. Returns false
  // if one reached zero or its price first, and left.
  bool settle_working_set() {
    copy(free_, n_, v_);
    for (int i = 0; i < count_; ++i) {
      if (roles_[i] == Role::paying) add_multiple(-y[i] * lengths_[i], M_ + i * n_, n_, v_);
    }
    for (; factored_ < size_; ++factored_) {
      double* row = factor_ + factored_ * most_working_;
      for (int k = 0; k < factored_; ++k) row[k] = dot(unit(k), unit(factored_), n_);
      row[factored_] = 1 + kSlack;
      complete_row(factor_, most_working_, factored_, kSlack);
    }
    for (int k = 0; k < size_; ++k) {
      target_[k] = dot(unit(k), v_, n_) - limit(working_[k]) / lengths_[working_[k]];
    }
    forward(factor_, most_working_, size_, target_);
    backward(factor_, most_working_, size_, target_);

    double share = 1, stop = 0;
    int blocking = -1;
    for (int k = 0; k < size_; ++k) {
      const int i = working_[k];
      const double now = sides_[i] * y[i], wanted = sides_[i] * target_[k] / lengths_[i];
      const double allowed = std::clamp(wanted, 0.0, price[i]);
      if (allowed != wanted && (allowed - now) / (wanted - now) <= share) {
        share = (allowed - now) / (wanted - now), stop = allowed, blocking = k;
      }
    }
    for (int k = 0; k < size_; ++k) {
      const int i = working_[k];
      y[i] += share * (target_[k] / lengths_[i] - y[i]);
      add_multiple(-target_[k], unit(k), n_, v_);
    }
    if (blocking < 0) return true;
    const int leaving = working_[blocking];
    y[leaving] = sides_[leaving] * stop;
    roles_[leaving] = stop == 0 ? Role::idle : Role::paying;
    std::copy(working_ + blocking + 1, working_ + size_--, working_ + blocking);
    factored_ = blocking;
    return false;
  }

  // Sets d, and finds the row that is most out of its role: idle but violated, or paying but not.
  int most_wrong() {
    copy(v_, n_, d);
    backward(L_, n_, n_, d);
    int worst = -1;
    double most = 1e-11 * (length(v_, n_) + length(free_, n_));
    for (int i = 0; i < count_; ++i) {
      if (roles_[i] == Role::working) continue;
      const double value = row_times(i, d);
      if (roles_[i] == Role::idle) sides_[i] = value > upper[i] ? 1 : -1;
      const double beyond = sides_[i] * (value - limit(i));
      const double wrong = roles_[i] == Role::idle ? beyond : -beyond;
      if (!(wrong > 0)) continue;
      whiten(i);
      if (wrong > most * lengths_[i] && lengths_[i] > 0) most = wrong / lengths_[i], worst = i;
    }
    return worst;
  }

  const double* unit(int k) const { return M_ + working_[k] * n_; }

  int n_, count_, most_working_, size_ = 0, factored_ = 0;
  int* working_;
  Role* roles_;
  const double* A_ = nullptr;
  double *L_, *M_, *factor_, *target_, *lengths_, *sides_, *free_, *v_;
};

}  // namespace kalmanac::optimize
