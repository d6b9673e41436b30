// A Jacobian by central differences, whose stencil stays inside bounds.
#pragma once

#include "kalmanac/core/memory.hpp"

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
      T step = std::cbrt(kEpsilon<T>) * select(size > kTiny<T> / kEpsilon<T>, size, splat<T>(1));
      T ahead = step, behind = -step;
      if (lower_) {  // near a bound, both points go to the other side
        const T quarter = splat<T>((upper_[j] - lower_[j]) / 4);
        step = select(step > quarter, quarter, step);
        const Mask<T> low =
            x[j] - step<splat<T>(lower_[j]), high = x[j] + step> splat<T>(upper_[j]);
        ahead = select(high, -2 * step, step);
        behind = select(low, 2 * step, -step);
      }
      const T a = probe(evaluate, x, j, ahead, first_), b = probe(evaluate, x, j, behind, second_);
      point_[j] = x[j];
      // The slope at x of the parabola through the three points.
      const T first_weight = b / (b - a) / a, second_weight = a / (a - b) / b;
      for (int i = 0; i < outputs_; ++i) {
        J[i * output_step + j * input_step] =
            first_weight * (first_[i] - value[i]) + second_weight * (second_[i] - value[i]);
      }
    }
  }

 private:
  // Returns the step that was really taken, once x + step has been rounded.
  template <class Evaluate>
  T probe(Evaluate& evaluate, const T* x, int j, const T& step, T* out) {
    point_[j] = x[j] + step;
    evaluate(point_, out);
    return point_[j] - x[j];
  }

  int n_, outputs_;
  const double *lower_, *upper_;
  T *point_, *first_, *second_;
};

}  // namespace kalmanac
