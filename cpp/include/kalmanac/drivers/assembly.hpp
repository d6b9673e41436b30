// Builds a filter from its description, and moves its belief to and from plain arrays.
#pragma once

#include "kalmanac/drivers/heap_memory.hpp"
#include "kalmanac/drivers/jobs.hpp"
#include "kalmanac/filters/gaussian_filter.hpp"
#include "kalmanac/models/gather.hpp"

namespace kalmanac {

// The drivers call these two, and the program that uses them defines them: it decides which sizes
// and models are compiled. S is a Shape of dynamic size.
template <class S>
Kernels<typename S::Scalar> select_kernels(FormId form, int n);

template <class S>
std::shared_ptr<Moments<typename S::Scalar>> select_moments(
    const ModelSpec& model, const FilterSpec& filter, const Kernels<typename S::Scalar>& kernels,
    Memory<typename S::Scalar>& memory);

template <class S>
struct Assembly {
  using T = typename S::Scalar;

  Assembly(const ModelSpec& model, const FilterSpec& spec)
      : form(spec.form),
        kernels(select_kernels<S>(spec.form, model.states)),
        moments(select_moments<S>(model, spec, kernels, memory)),
        filter(kernels, *moments, model.exact, memory),
        channel(kernels, model.measurements, spec.gate, memory),
        linear_(!model.f) {
    if (model.starts_diffuse()) admit_diffuse();
  }

  Assembly(const Assembly&) = delete;

  void admit_diffuse() { filter.admit_diffuse(memory, linear_, channel.gate != nullptr); }

  static int snapshot_size(int n) { return Belief<T>::columns(n) * n; }
  static int start_size(int n) { return Belief<T>::Start::size(n); }

  // Writes lane i. `start` must be zero to begin with, and may be null if the belief has none.
  static void snapshot(const Belief<T>& belief, int i, double* out, double* start) {
    if (belief.diffuse) belief.start(i).copy_to(start);
    for (int j = 0; j < belief.columns(belief.n); ++j) {
      for (int k = 0; k < belief.n; ++k) *out++ = lane(belief.data[j * belief.stride + k], i);
    }
  }

  // Lane i reads at[i], and starts[i] unless that is null.
  void restore(const double* const* at, const double* const* starts, Belief<T>& belief) {
    const int n = belief.n;
    for (int j = 0; j < belief.columns(n); ++j) {
      for (int k = 0; k < n; ++k) {
        belief.data[j * belief.stride + k] = from_lanes<T>([&](int i) { return at[i][j * n + k]; });
      }
    }
    belief.diffuse =
        std::any_of(starts, starts + kLanes<T>, [](auto* at) { return at && *at != 0; });
    if (!belief.diffuse) return;
    admit_diffuse();
    belief.admit_diffuse(memory);
    for (int i = 0; i < kLanes<T>; ++i) copy(starts[i], start_size(n), belief.start(i).data());
  }

  // Lane i reads at[i].
  void restore_learned(const double* const* at) {
    gather(at, 1, moments->learner->size, 1, moments->learner->state, 1, 0);
  }

  // Makes snapshots taken in the form `given` the filter's belief.
  void resume(const double* const* at, const double* const* starts, FormId given) {
    restore(at, starts, filter.belief);
    if (given != form) convert(given);
    filter.take_over();
  }

  FormId form;
  HeapMemory<T> memory;
  Kernels<T> kernels;
  std::shared_ptr<Moments<T>> moments;
  GaussianFilter<S> filter;
  Channel<T> channel;

 private:
  void convert(FormId given) {
    const int n = kernels.n, stride = kernels.stride;
    HeapMemory<T> temporary;
    T *dense = temporary.take(n * n), *P = temporary.take(n * stride);
    T* work = temporary.take(work_size(n, stride));
    select_kernels<S>(given, n).moments(n, filter.belief.data, nullptr, dense, work);
    for (int j = 0; j < n; ++j) copy(dense + j * n, n, P + j * stride);
    fill(filter.belief.cov(), filter.belief.cov_size(), T{});
    kernels.assign(n, filter.belief.cov(), P, work);
  }

  bool linear_;
};

}  // namespace kalmanac
