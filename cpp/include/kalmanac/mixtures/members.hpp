// The members of a mixture that share one set of lanes.
#pragma once

#include "kalmanac/drivers/assembly.hpp"

namespace kalmanac {

// `mean` and `cov` hold what was last asked for, a state or a measurement, as the mixture lays it
// out. A state that these members lack is zero.
template <class S>
class MemberGroup {
 public:
  using T = typename S::Scalar;

  MemberGroup(const ModelSpec& mixture, const MemberSet& set, Index first_of_set,
              Index first_member)
      : parts(*set.model, *set.filter),
        filter(parts.filter),
        first(first_member),
        size(static_cast<int>(std::min<Index>(kLanes<T>, set.count - first_of_set))),
        mean(parts.memory.take(std::max(mixture.states, mixture.measurements))),
        cov(parts.memory.take(square(std::max(mixture.states, mixture.measurements)))),
        position_(set.position),
        n_(set.model->states),
        states_(mixture.states),
        start_size_(set.model->starts_diffuse() ? parts.start_size(n_) : 0),
        first_of_set_(first_of_set),
        learner_(parts.moments->learner),
        learned_size_(learner_ ? learner_->size : 0),
        own_(parts.memory.take(n_ + n_ * n_)),
        padded_(parts.memory.take(n_ * parts.kernels.stride + work_size(n_, parts.kernels.stride))),
        saved_(Belief<T>::take(parts.memory, n_, parts.kernels.stride)),
        saved_learned_(parts.memory.take(learned_size_)) {
    if (start_size_ > 0) saved_.admit_diffuse(parts.memory);
  }

  Assembly<S> parts;
  GaussianFilter<S>& filter;
  Index first;  // the member in lane 0
  int size;
  T log_weight{}, weight{};
  T *mean, *cov;

  void begin(Index first_step) {
    Runs<T> runs;
    for (int i = 0; i < kLanes<T>; ++i) runs.index[i] = first_of_set_ + std::min(i, size - 1);
    fill(runs.first_step, kLanes<T>, first_step);
    filter.begin(runs);
  }

  // One value for each member, and `spare` in the lanes that have none.
  T in_lanes(const double* values, double spare, Index stride = 1) const {
    return from_lanes<T>([&](int i) { return i < size ? values[(first + i) * stride] : spare; });
  }

  void write(const T* values, int count, double* by_member) const {
    for (int i = 0; i < size; ++i) {
      for (int j = 0; j < count; ++j) by_member[(first + i) * count + j] = lane(values[j], i);
    }
  }

  void take_state(bool with_cov) {
    filter.moments(own_, with_cov ? own_ + n_ : nullptr);
    if (n_ < states_) fill(mean, states_, T{});
    if (n_ < states_) fill(cov, states_ * states_, T{});
    for (int j = 0; j < n_; ++j) {
      mean[position_[j]] = own_[j];
      for (int i = 0; with_cov && i < n_; ++i) {
        cov[position_[j] * states_ + position_[i]] = own_[n_ + j * n_ + i];
      }
    }
  }

  // An entry that y lacks may be undefined. That is left to show, except in the `ruled_out` lanes.
  void take_measurement(const Sample<T>& at, const T* y, const Mask<T>& ruled_out) {
    const Observation<T>& observation = filter.observe(at, y);
    const int m = observation.size;
    filter.measurement_mean(observation, mean);
    filter.measurement_covariance(observation, cov);
    if (!observation.undefined) return;
    for (int j = 0; j < m; ++j) mean[j] = only_where(is_finite(mean[j]) | !ruled_out, mean[j]);
    for (int j = 0; j < m * m; ++j) cov[j] = only_where(is_finite(cov[j]) | !ruled_out, cov[j]);
  }

  // Gives lane i its own states from those of the mixture. `settle` then puts them into effect.
  void restart(int i, const double* mixed_mean, const double* mixed_cov) {
    for (int j = 0; j < n_; ++j) {
      set_lane(filter.belief.mean()[j], i, mixed_mean[position_[j]]);
      for (int k = 0; k < n_; ++k) {
        set_lane(padded_[j * parts.kernels.stride + k], i,
                 mixed_cov[position_[j] * states_ + position_[k]]);
      }
    }
  }

  void settle() {
    parts.kernels.assign(n_, filter.belief.cov(), padded_, padded_ + n_ * parts.kernels.stride);
    parts.moments->constrain(filter.belief.mean(), nullptr);
  }

  void remember() {
    saved_.assign(filter.belief);
    saved_log_weight_ = log_weight;
    if (learner_) copy(learner_->state, learned_size_, saved_learned_);
  }

  void undo() {
    filter.belief.assign(saved_);
    log_weight = saved_log_weight_;
    if (learner_) copy(saved_learned_, learned_size_, learner_->state);
  }

  // Each member's belief, and then what it has learned.
  Index snapshot_size() const { return size * member_size(); }

  // Each member's start, if its model has a diffuse one.
  Index starts_size() const { return Index{size} * start_size_; }

  void snapshot(double* out, double* starts) const {
    std::fill_n(starts, starts_size(), 0.0);
    for (int i = 0; i < size; ++i) {
      parts.snapshot(filter.belief, i, out, starts + Index{i} * start_size_);
      out += parts.snapshot_size(n_);
      for (int j = 0; j < learned_size_; ++j) *out++ = lane(learner_->state[j], i);
    }
  }

  // Returns false if the numbers are not possible ones.
  bool resume(const double* snapshot, const double* starts) {
    const double *at[kLanes<T>], *its_start[kLanes<T>] = {};
    for (int i = 0; i < kLanes<T>; ++i) {
      const Index member = std::min(i, size - 1);
      at[i] = snapshot + member * member_size();
      if (start_size_ > 0) its_start[i] = starts + member * start_size_;
    }
    parts.restore(at, its_start, filter.belief);
    for (const double*& member : at) member += parts.snapshot_size(n_);
    if (learner_) parts.restore_learned(at);
    bool sound = true;
    filter.belief.each_start([&](int, const auto& start) { sound = sound && start.is_sound(); });
    return sound;
  }

 private:
  Index member_size() const { return parts.snapshot_size(n_) + learned_size_; }

  const int* position_;
  int n_, states_, start_size_;
  Index first_of_set_;
  Learner<T>* learner_;
  int learned_size_;
  T *own_, *padded_;
  Belief<T> saved_;
  T* saved_learned_;
  T saved_log_weight_{};
};

}  // namespace kalmanac
