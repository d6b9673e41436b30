// The scales on which the error of a step in a continuous model's moments is judged. They are each
// state's deviation and range, which do not grow with a distant origin.
#pragma once

#include "kalmanac/core/memory.hpp"

namespace kalmanac {

// The largest of some errors, each as a multiple of what is allowed. A NaN is kept.
template <class T>
struct WorstRatio {
  T tolerance, value{};

  void add(const T& error, const T& scale, const T& floor = T{}) {
    const T ratio = abs(error) / (tolerance * scale + floor + kTiny<T>);
    value = select(is_nan(ratio) | (ratio > value), ratio, value);
  }
};

// A point z, or its error, is m, then F, then Q, with no padding.
template <class T>
class ErrorScales {
  using E = Element<T>;

 public:
  ErrorScales(int n, int stride, Memory<T>& memory)
      : n_(n),
        stride_(stride),
        first_mean_(memory.take(stride)),
        start_deviations_(memory.take(stride)),
        largest_move_(memory.take(stride)),
        largest_deviation_(memory.take(stride)),
        rounding_(memory.take(stride)) {}

  void begin_run(const T* x0) { copy(x0, n_, first_mean_); }

  // `mean` must last until the interval ends.
  void begin_interval(const T* mean, const T* deviations) {
    start_mean_ = mean;
    for (int i = 0; i < n_; ++i) {
      largest_move_[i] = T{};
      largest_deviation_[i] = start_deviations_[i] = deviations[i];
    }
  }

  // These lanes have stepped to z, where the states have these deviations.
  void accept(const Mask<T>& lanes, const T* z, const T* deviations) {
    for (int i = 0; i < n_; ++i) {
      largest_move_[i] = max(largest_move_[i], abs(z[i] - start_mean_[i]));
      largest_deviation_[i] = max(largest_deviation_[i], only_where(lanes, deviations[i]));
    }
  }

  // Finds the error that the mean of a step from z has from the rounding of x alone. A state
  // inherits that of the states that drive it, for as long as the step or its own response lasts.
  // A sweep each way follows a chain of states in either order. `lasting` is room for n entries.
  void measure_rounding(const T* A, const T* z, const T& h, T* lasting) {
    for (int i = 0; i < n_; ++i) {
      T fastest{};
      for (int j = 0; j < n_; ++j)
        fastest = max(fastest, abs(A[j * stride_ + i] * A[i * stride_ + j]));
      lasting[i] = h / (1 + h * sqrt(fastest));
      rounding_[i] = 2 * kEpsilon<E> * abs(z[i]);
    }
    for (int k = 1 - n_; k < n_; ++k) {
      const int i = k < 0 ? -k : k;
      T rate{};
      for (int j = 0; j < n_; ++j) rate = max(rate, abs(A[j * stride_ + i]) * rounding_[j]);
      const T inherited = rate * lasting[i];
      rounding_[i] = max(rounding_[i], only_where(is_finite(inherited), inherited));
    }
  }

  // Adds each entry of the error of a step from z to `next`, which has these deviations.
  //
  // A jump that no break point marks can outweigh all earlier movement at any step. So in the lanes
  // whose step is already `tiny`, a state's own size counts too, and one at rest does not count.
  void compare(const T* error, const T* z, const T* next, const T* deviations, const Mask<T>& tiny,
               WorstRatio<T>& worst) const {
    const T *of_F = error + n_, *of_Q = of_F + n_ * n_;
    const auto deviation = [&](int i) {
      return max(deviations[i], E(1e-6) * largest_deviation_[i]);
    };
    for (int i = 0; i < n_; ++i) {
      const Mask<T> waking = tiny & (largest_move_[i] == 0) & is_finite(error[i]);
      worst.add(only_where(!waking, error[i]),
                range(i, next[i]) + deviation(i) + only_where(tiny, abs(z[i])), rounding_[i]);
      for (int j = 0; j < n_; ++j) {
        worst.add(of_F[j * n_ + i] * start_deviations_[j],
                  max(deviations[i], largest_deviation_[i]));
        worst.add(of_Q[j * n_ + i], deviation(i) * deviation(j));
      }
    }
  }

 private:
  // The distance by which the error in state i is judged, which is at least its move in this
  // interval. A state that is sampled often moves little in each, and would be held to far less
  // than the tolerance over its whole path. So its distance from x0 counts too, though never for
  // more than a thousand moves, since x0 may be a poor guess. A state near zero keeps its own
  // digits.
  T range(int i, const T& next) const {
    const T moved = max(abs(next - start_mean_[i]), largest_move_[i]);
    const T path = min(abs(next - first_mean_[i]) + 10 * moved, 1000 * moved);
    return max(moved, min(path, max(abs(next), abs(start_mean_[i]))));
  }

  int n_, stride_;
  const T* start_mean_ = nullptr;
  T *first_mean_, *start_deviations_, *largest_move_, *largest_deviation_, *rounding_;
};

}  // namespace kalmanac
