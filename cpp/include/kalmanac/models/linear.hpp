// The moments of a linear model.
#pragma once

#include "kalmanac/filters/kernels.hpp"
#include "kalmanac/models/gather.hpp"

namespace kalmanac {

// Writes x0 and P0 into a zeroed belief, and a diffuse start if it has room for one. `P` is room
// for a matrix.
template <class T>
void load_prior(const ModelSpec& spec, const Kernels<T>& kernels, const Runs<T>& runs,
                Belief<T>& prior, T* P, T* work) {
  const int n = spec.states;
  gather(spec.x0, runs, 0, n, 1, prior.mean(), 1, 0);
  if (spec.P0) {
    gather(spec.P0, runs, 0, n, n, P, 1, kernels.stride);
    kernels.assign(n, prior.cov(), P, work);
  }
  prior.diffuse = spec.starts_diffuse() && prior.starts;
  if (!prior.diffuse) return;
  fill(prior.starts, prior.starts_size(), Element<T>(0));
  for (int i = 0; i < kLanes<T>; ++i) {
    for (int k = 0; k < (spec.P0 ? spec.diffuse_states.count : n); ++k)
      prior.start(i).add(spec.P0 ? spec.diffuse_states.index[k] : k);
  }
}

// Discrete time. It loads a matrix again only if that varies.
template <class T>
class LinearMoments : public Moments<T> {
 public:
  LinearMoments(const ModelSpec& spec, const Kernels<T>& kernels, Memory<T>& memory)
      : spec_(spec),
        kernels_(kernels),
        work_(memory.take(work_size(kernels.n, kernels.stride))),
        step_(take_step(memory)),
        observation_(Observation<T>::take(memory, spec.measurements, kernels.stride)),
        D_(memory.take(spec.measurements * spec.inputs)) {
    if (!spec.continuous && !spec.B && !transition_varies()) this->fixed_transition = &step_;
    if (!spec.D && !observation_varies()) this->fixed_observation = &observation_;
  }

  void begin(const Runs<T>& runs, Belief<T>& prior) override {
    runs_ = runs;
    load_prior(spec_, kernels_, runs, prior, step_.Q, work_);
    if (!spec_.continuous) load_transition(0, true);
    load_observation(0, true);
  }

  const Transition<T>& transition(const Belief<T>& belief, const Sample<T>& from,
                                  Health<T>&) override {
    if (transition_varies()) load_transition(from.step, false);
    return advance(step_, belief, from);
  }

  const Observation<T>& observation(const Belief<T>& belief, const Sample<T>& at,
                                    Health<T>&) override {
    const int m = spec_.measurements;
    if (observation_varies()) load_observation(at.step, false);
    kernels_.measure(kernels_.n, observation_.Ht, m, belief.mean(), observation_.mean);
    if (spec_.D) add_input(D_, m, at.u, observation_.mean);
    return observation_;
  }

 protected:
  struct Step : Transition<T> {
    T* B;
  };

  Step take_step(Memory<T>& memory) const {
    return {Transition<T>::take(memory, kernels_.n, kernels_.stride),
            memory.take(spec_.states * spec_.inputs)};
  }

  bool transition_varies() const {
    return spec_.F.varies() || spec_.Q.varies() || spec_.B.varies();
  }

  const Transition<T>& advance(Step& step, const Belief<T>& belief, const Sample<T>& from) {
    kernels_.transform(kernels_.n, step.F, belief.mean(), step.mean);
    if (spec_.B) add_input(step.B, spec_.states, from.u, step.mean);
    return step;
  }

  const ModelSpec& spec_;
  const Kernels<T>& kernels_;
  T* work_;
  Runs<T> runs_;
  Index version_ = 0;

 private:
  bool observation_varies() const {
    return spec_.H.varies() || spec_.R.varies() || spec_.D.varies();
  }

  void add_input(const T* gain, int rows, const T* u, T* out) const {
    for (int i = 0; i < rows; ++i) {
      for (int k = 0; k < spec_.inputs; ++k) out[i] += gain[i * spec_.inputs + k] * u[k];
    }
  }

  [[gnu::noinline]] void load_transition(Index step, bool everything) {
    const int n = spec_.states, p = spec_.inputs, stride = kernels_.stride;
    if (everything || spec_.F.varies()) {
      gather(spec_.F, runs_, step, n, n, step_.F, 1, stride);
      step_.find_zeros(n, stride);
      step_.matrix_version = ++version_;
    }
    if (everything || spec_.Q.varies()) {
      gather(spec_.Q, runs_, step, n, n, step_.Q, 1, stride);
      kernels_.assign(n, step_.noise, step_.Q, work_);
      step_.noise_version = ++version_;
    }
    if (spec_.B && (everything || spec_.B.varies()))
      gather(spec_.B, runs_, step, n, p, step_.B, p, 1);
  }

  [[gnu::noinline]] void load_observation(Index step, bool everything) {
    const int n = spec_.states, m = spec_.measurements, p = spec_.inputs;
    if (everything || spec_.H.varies()) {
      gather(spec_.H, runs_, step, m, n, observation_.Ht, kernels_.stride, 1);
      observation_.matrix_version = ++version_;
    }
    if (everything || spec_.R.varies()) {
      gather(spec_.R, runs_, step, m, m, observation_.R, 1, m);
      observation_.noise_version = ++version_;
    }
    if (spec_.D && (everything || spec_.D.varies())) gather(spec_.D, runs_, step, m, p, D_, p, 1);
  }

  Step step_;
  Observation<T> observation_;
  T* D_;
};

}  // namespace kalmanac
