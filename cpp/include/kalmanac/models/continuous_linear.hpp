// The moments of a linear model in continuous time, discretised exactly for each interval.
#pragma once

#include <array>

#include "kalmanac/models/discretiser.hpp"
#include "kalmanac/models/linear.hpp"

namespace kalmanac {

template <class T>
class ContinuousLinearMoments final : public LinearMoments<T> {
  using Base = LinearMoments<T>;

 public:
  ContinuousLinearMoments(const ModelSpec& spec, const Kernels<T>& kernels, Memory<T>& memory)
      : Base(spec, kernels, memory), discretiser_(spec.states, spec.inputs, memory) {
    for (Slot& slot : slots_) slot.step = this->take_step(memory);
  }

  void begin(const Runs<T>& runs, Belief<T>& prior) override {
    Base::begin(runs, prior);
    for (Slot& slot : slots_) slot.dt = not_a_number<T>();
  }

  const Transition<T>& transition(const Belief<T>& belief, const Sample<T>& from,
                                  Health<T>&) override {
    if (!this->transition_varies()) {
      for (Slot& slot : slots_) {
        if (all(slot.dt == from.dt)) return this->advance(slot.step, belief, from);
      }
    }
    Slot& slot = slots_[next_slot_++ % slots_.size()];
    discretise(from, slot.step);
    slot.dt = from.dt;
    return this->advance(slot.step, belief, from);
  }

 private:
  struct Slot {
    T dt;
    typename Base::Step step;
  };

  [[gnu::noinline]] void discretise(const Sample<T>& from, typename Base::Step& step) {
    const ModelSpec& spec = this->spec_;
    const int n = spec.states, p = spec.inputs, stride = this->kernels_.stride;
    std::array<const double*, 3> previous{};
    for (int i = 0; i < kLanes<T>; ++i) {
      const Index run = this->runs_.index[i], k = this->runs_.first_step[i] + from.step;
      const std::array<const double*, 3> given{
          spec.F.at(run, k), spec.B ? spec.B.at(run, k) : nullptr, spec.Q.at(run, k)};
      if (i == 0 || given != previous || lane(from.dt, i) != lane(from.dt, i - 1)) {
        discretiser_.compute(given[0], given[1], given[2], lane(from.dt, i));
      }
      previous = given;
      for (int r = 0; r < n; ++r) {
        for (int c = 0; c < n; ++c) {
          set_lane(step.F[c * stride + r], i, discretiser_.F[r * n + c]);
          set_lane(step.Q[c * stride + r], i, discretiser_.Q[r * n + c]);
        }
      }
      for (int k = 0; spec.B && k < n * p; ++k) set_lane(step.B[k], i, discretiser_.B[k]);
    }
    this->kernels_.assign(n, step.noise, step.Q, this->work_);
    step.find_zeros(n, stride);
    step.matrix_version = step.noise_version = ++this->version_;
  }

  Discretiser<Element<T>> discretiser_;
  // Evenly spaced stamps in floating point differ by two or three distinct intervals.
  std::array<Slot, 4> slots_;
  std::size_t next_slot_ = 0;
};

}  // namespace kalmanac
