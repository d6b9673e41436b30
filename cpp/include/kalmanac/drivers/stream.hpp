// The streaming filter: its clock, its last input, and the window of the fixed-lag smoother.
#pragma once

#include <map>

#include "kalmanac/drivers/assembly.hpp"
#include "kalmanac/models/gather.hpp"

namespace kalmanac {

// S is a Shape of double. The specs must outlive the stream.
template <class S>
class FilterStream final : public Stream, Guide<double> {
 public:
  FilterStream(const ModelSpec& model, const FilterSpec& spec, int lag)
      : model_(model),
        parts_(model, spec),
        filter_(parts_.filter),
        last_channel_(&parts_.channel),
        u_(parts_.memory.take(model.inputs)),
        smoothed_(take_belief()),
        past_(static_cast<std::size_t>(lag) + 1) {
    for (Past& past : past_) past = {take_belief(), {}, parts_.memory.take(model.inputs)};
    filter_.begin({});
  }

  Status step(const double* y, const double* u, double t) override {
    const bool stamped = !is_nan(t), advances = clock_.measured;
    const double dt = stamped ? t - clock_.t : model_.dt;
    Status status = check_update(y, model_.measurements, u, clock_.sample + advances, true);
    if (status == Status::ok) status = advances ? check_predict(nullptr, dt) : check_stamp(t);
    if (status != Status::ok) return status;
    if (advances && step_at_once(y, dt)) {
      clock_.t = stamped ? t : clock_.t + dt;
      ++clock_.sample;
      clock_.anchored = true;
      clock_.has_input = false;
      return commit(u, &parts_.channel);
    }
    return attempt(
        [&] {
          if (advances) advance(u_, dt);
          if (stamped) clock_.t = t;
          clock_.anchored = true;
          clock_.has_input = u != nullptr;
          filter_.update(y, [&] { return now(u); }, parts_.channel);
          return &parts_.channel;
        },
        u);
  }

  Status predict(const double* u, double dt) override {
    if (is_nan(dt)) dt = model_.dt;
    if (const Status status = check_predict(u, dt); status != Status::ok) return status;
    return attempt(
        [&]() -> Channel<double>* {
          advance(u ? u : u_, dt);
          return nullptr;
        },
        u);
  }

  Status update(const double* y, const double* u, const SensorSpec* sensor) override {
    const bool own_matrix = !sensor || !sensor->H;
    const int size = sensor ? sensor->size : model_.measurements;
    const double* input = u || !clock_.has_input ? u : u_;
    const Status status = check_update(y, size, input, clock_.sample, own_matrix);
    if (status != Status::ok) return status;
    Guest* guest = sensor ? &guest_for(*sensor) : nullptr;
    return attempt(
        [&] {
          Channel<double>& channel = guest ? guest->channel : parts_.channel;
          if (guest) {
            filter_.update_with(y, observe_with(*sensor, *guest, input), channel);
          } else {
            filter_.update(y, [&] { return now(input); }, channel);
          }
          return &channel;
        },
        u);
  }

  void resume(const Positions<const double, const Index>& start, FormId form) override {
    parts_.resume(&start.snapshot, form);
    copy(start.u, model_.inputs, u_);
    clock_ = {*start.step, *start.t, 0, true, true, model_.inputs > 0 && !is_nan(u_[0])};
  }

  void mean(double* out) const override { copy(filter_.belief.mean(), model_.states, out); }
  void covariance(double* out) override { filter_.moments(filter_.belief, nullptr, out); }
  Index failed_sample() const override { return failed_sample_; }

  StreamReport report() const override {
    const Channel<double>& last = *last_channel_;
    return {clock_.sample, rejections_,   clock_.t,        filter_.likelihood.value(),
            last.nis,      last.rejected, clock_.anchored, last.size};
  }

  double innovation(int j) const override { return last_channel_->entries[j].innovation; }

  int window_size() const override {
    return static_cast<int>(std::min(clock_.advances + 1, static_cast<Index>(past_.size())));
  }

  Status smooth_window(double* means, double* covs) override {
    const int n = model_.states, newest = window_size() - 1;
    filter_.health.reset();
    smoothed_.assign(filter_.belief);
    for (int row = newest; row >= 0; --row) {
      if (row < newest) {
        const Past& past = slot(clock_.advances - (newest - row));
        filter_.smooth(smoothed_, past.belief, [&] { return past.from; });
      }
      filter_.moments(smoothed_, means + Index{row} * n, covs + Index{row} * n * n);
    }
    failed_sample_ = clock_.sample;
    return filter_.health.status();
  }

 private:
  struct Clock {
    Index sample = 0;
    double t = 0;
    Index advances = 0;     // since this stream began
    bool measured = false;  // whether the next `step` predicts first
    bool anchored = false;  // whether a `step` has fixed the origin of t
    bool has_input = false;
  };

  // A belief that was left by a prediction, and that prediction's sample.
  struct Past {
    Belief<double> belief;
    Sample<double> from;
    double* u;
  };

  struct Guest {
    Observation<double> observation;
    Channel<double> channel;
  };

  Belief<double> take_belief() {
    return Belief<double>::take(parts_.memory, model_.states, parts_.kernels.stride);
  }

  Past& slot(Index advance) {
    return past_[past_.size() == 1 ? 0 : static_cast<std::size_t>(advance) % past_.size()];
  }

  Sample<double> now(const double* u) const { return {clock_.sample, u, clock_.t, 0}; }

  Status check_update(const double* y, int size, const double* u, Index sample, bool own_matrix) {
    failed_sample_ = sample;
    for (int j = 0; j < size; ++j) {
      if (abs(y[j]) == infinity<double>()) return Status::infinite_measurement;
    }
    if (!own_matrix) return Status::ok;
    if (model_.observation_uses_input && !u) return Status::input_needed;
    return sample < model_.samples ? Status::ok : Status::out_of_matrices;
  }

  Status check_predict(const double* u, double dt) {
    const Index sample = clock_.sample;
    failed_sample_ = sample + 1;
    if (model_.transition_uses_input && !u && !clock_.has_input) return Status::input_needed;
    if (!is_finite(dt)) return Status::interval_needed;
    if (dt < 0) return Status::time_reversed;
    return sample + 1 < model_.reach ? Status::ok : Status::out_of_matrices;
  }

  // A `step` straight after `predict` does not move, so its stamp must be where that arrived.
  Status check_stamp(double t) const {
    if (is_nan(t) || !model_.continuous || !clock_.anchored) return Status::ok;
    const double slack = 1e-6 * last_interval_ + 64 * kEpsilon<double> * abs(t);
    return abs(t - clock_.t) <= slack ? Status::ok : Status::time_mismatch;
  }

  // The common case: a complete row, and no window to keep. Returns false if it changed nothing.
  bool step_at_once(const double* y, double dt) {
    Channel<double>& channel = parts_.channel;
    const int m = channel.size;
    if (past_.size() > 1 || !filter_.ordinary(channel) || std::any_of(y, y + m, is_nan<double>)) {
      return false;
    }
    past_[0].from = {clock_.sample, u_, clock_.t, dt};
    Steps<double> steps;
    steps.guide = this;
    steps.nis = &channel.nis;
    filter_.health.reset();
    return filter_.run_ordinary(steps, y, nullptr, m, channel);
  }

  const Transition<double>& transition(int) override {
    return parts_.moments->transition(filter_.belief, past_[0].from, filter_.health);
  }

  // The slot for the next advance is outside the window, so it doubles as the copy to go back to.
  // `change` returns the channel that it updated, if any; `u` is kept if it succeeds.
  template <class Change>
  Status attempt(Change change, const double* u) {
    Belief<double>& saved = slot(clock_.advances).belief;
    saved.assign(filter_.belief);
    const Likelihood<double> likelihood = filter_.likelihood;
    const Clock clock = clock_;
    filter_.health.reset();
    const Channel<double>* channel = change();
    if (filter_.health.failures() > 0) {
      filter_.belief.assign(saved);
      filter_.likelihood = likelihood;
      clock_ = clock;
      return filter_.health.status();
    }
    return commit(u, channel);
  }

  Status commit(const double* u, const Channel<double>* channel) {
    if (u) {
      copy(u, model_.inputs, u_);
      clock_.has_input = true;
    }
    clock_.measured = channel != nullptr;
    if (channel) {
      last_channel_ = channel;
      rejections_ += channel->rejected;
    }
    return Status::ok;
  }

  void advance(const double* u, double dt) {
    Past& past = slot(clock_.advances);
    for (int k = 0; k < model_.inputs; ++k) past.u[k] = u[k];
    past.from = {clock_.sample, past.u, clock_.t, dt};
    filter_.predict([&]() -> auto& { return past.from; });
    clock_.t += dt;
    last_interval_ = dt;
    ++clock_.sample;
    ++clock_.advances;
  }

  // Allocates the first time that it sees a size.
  Guest& guest_for(const SensorSpec& sensor) {
    auto found = guests_.find(sensor.size);
    if (found == guests_.end()) {
      Guest guest{Observation<double>::take(parts_.memory, sensor.size, parts_.kernels.stride),
                  Channel<double>(parts_.kernels, sensor.size, nullptr, parts_.memory)};
      found = guests_.emplace(sensor.size, guest).first;
    }
    found->second.channel.gate = sensor.gate;
    return found->second;
  }

  const Observation<double>& observe_with(const SensorSpec& sensor, Guest& guest, const double* u) {
    const int n = model_.states, m = sensor.size, stride = parts_.kernels.stride;
    Observation<double>& observation = guest.observation;
    if (sensor.H) {
      gather(&sensor.H, 1, m, n, observation.Ht, stride, 1);
      parts_.kernels.measure(n, observation.Ht, m, filter_.belief.mean(), observation.mean);
    } else {
      const Observation<double>& own = filter_.observe(now(u));
      copy(own.Ht, m * stride, observation.Ht);
      copy(own.mean, m, observation.mean);
    }
    copy(sensor.R, m * m, observation.R);
    observation.noise_version = ++observation.matrix_version;
    return observation;
  }

  const ModelSpec& model_;
  Assembly<S> parts_;
  GaussianFilter<S>& filter_;
  const Channel<double>* last_channel_;
  double* u_;
  Belief<double> smoothed_;
  std::vector<Past> past_;
  std::map<int, Guest> guests_;
  Clock clock_;
  double last_interval_ = 0;
  Index rejections_ = 0, failed_sample_ = 0;
};

}  // namespace kalmanac
