// A filter's Jacobian by central differences, in any scalar type, with each lane at its own point.
#pragma once

#include "kalmanac/core/memory.hpp"
#include "kalmanac/diff/parabola.hpp"

namespace kalmanac {

template <class T>
class CentralDifferences {
 public:
  // `lower` and `upper` may be null, and may hold infinities.
  CentralDifferences(int n, int outputs, const double* lower, const double* upper,
                     Memory<T>& memory)
      : n_(n),
        outputs_(outputs),
        lower_(lower),
        upper_(upper),
        point_(memory.take(n)),
        first_(memory.take(outputs)),
        second_(memory.take(outputs)) {}

  // evaluate(x, out) is the function and `value` is its value at x. The step for x_j is
  // eps^(1/3) max(|x_j|, scale_j), which balances truncation against rounding; a scale of 1 stands
  // in where both are zero. The derivative of output i goes to J[i * output_step + j * input_step].
  template <class Evaluate>
  void jacobian(Evaluate evaluate, const T* x, const T* value, const T* scale, T* J,
                int output_step, int input_step) {
    copy(x, n_, point_);
    for (int j = 0; j < n_; ++j) {
      const T size = max(abs(x[j]), scale[j]);
      const T step =
          std::cbrt(kEpsilon<T>) * select(size > kTiny<T> / kEpsilon<T>, size, splat<T>(1));
      const auto curve =
          Parabola<T>::around(x[j], step, lower_ ? splat<T>(lower_[j]) : -infinity<T>(),
                              upper_ ? splat<T>(upper_[j]) : infinity<T>());
      point_[j] = x[j] + curve.a;
      evaluate(point_, first_);
      point_[j] = x[j] + curve.b;
      evaluate(point_, second_);
      point_[j] = x[j];
      const T first_weight = curve.weight_a(), second_weight = curve.weight_b();
      for (int i = 0; i < outputs_; ++i) {
        J[i * output_step + j * input_step] =
            first_weight * (first_[i] - value[i]) + second_weight * (second_[i] - value[i]);
      }
    }
  }

 private:
  int n_, outputs_;
  const double *lower_, *upper_;
  T *point_, *first_, *second_;
};

}  // namespace kalmanac
