// The ordinary step of a small filter with a linear sensor, with the kernels inlined on a copy of
// the belief that can stay in registers.
#pragma once

#include "kalmanac/embedded/model.hpp"
#include "kalmanac/filters/gaussian_filter.hpp"

namespace kalmanac::embedded {

// Returns false, having changed nothing, if the general step is needed.
template <class Form, class S, int M, class T>
bool step_on_copy(const Transition<T>& step, bool linear, const Rows<T>& rows, const T* Ht,
                  const T* y, Belief<T>& belief, Channel<T>& channel) {
  constexpr int n = S::kSize, size = Belief<T>::head_columns(n) * n;
  T head[size], *no_work = nullptr;
  Entry<T> entries[M];
  Likelihood<T> unused;

#pragma GCC unroll 128
  for (int i = 0; i < size; ++i) head[i] = belief.data[i];
  predict_step<Form>(S(), head, step, linear, no_work);
  if (noise_is_swamped<Form>(S(), head + 2 * n, rows)) return false;
  const T nis =
      update_step<Form>(S(), head, {&rows, y, nullptr, Ht, entries}, true, unused, no_work);
  if (!is_finite(Form::probe(S(), head + 2 * n) + S().sum(head) + nis)) return false;
#pragma GCC unroll 128
  for (int i = 0; i < size; ++i) belief.data[i] = head[i];
  for (int j = 0; j < M; ++j) channel.entries[j].innovation = entries[j].innovation;
  channel.nis = nis;
  return true;
}

// F, H and a diagonal R as constants, laid out for the kernels.
template <class Model, class T>
struct Constants {
  static constexpr int n = Model::kStates, m = Model::kMeasurements;

  static constexpr bool suffice_for(const ModelSpec& spec) {
    if (!Model::kLinear || Model::kContinuous || spec.B) return false;
    for (int k = 0; k < m * m; ++k) {
      if (k / m != k % m && spec.R.data[k] != 0) return false;
    }
    return true;
  }

  constexpr explicit Constants(const ModelSpec& spec) {
    for (int k = 0; k < n * n; ++k) F[k % n * n + k / n] = static_cast<T>(spec.F.data[k]);
    for (int j = 0; j < m; ++j) {
      r[j] = static_cast<T>(spec.R.data[j * m + j]);
      identity[j * m + j] = 1;
      reach[j] = j > 0 ? reach[j - 1] : 1;
      for (int i = 0; i < n; ++i) {
        const auto h = static_cast<T>(spec.H.data[j * n + i]);
        Ht[j * n + i] = h;
        sharpness[i] += h * h / r[j];
        if (h != 0 && i >= reach[j]) reach[j] = i + 1;
      }
    }
  }

  T F[n * n] = {}, Ht[m * n] = {}, r[m] = {}, identity[m * m] = {}, sharpness[n] = {};
  int reach[m] = {};
};

}  // namespace kalmanac::embedded
