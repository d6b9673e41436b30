// A Gaussian filter as the core of a stream, with the window of the fixed-lag smoother.
#pragma once

#include "kalmanac/drivers/assembly.hpp"
#include "kalmanac/drivers/stream.hpp"
#include "kalmanac/filters/smoother.hpp"
#include "kalmanac/models/gather.hpp"
#include "kalmanac/models/limits.hpp"

namespace kalmanac {

// S is a Shape of double. A change is `remember`, then predictions or updates, and `undo` if
// `status` shows that one failed.
template <class S>
class GaussianCore final : Guide<double> {
 public:
  GaussianCore(const ModelSpec& model, const FilterSpec& spec, int lag)
      : model_(model),
        parts_(model, spec),
        filter_(parts_.filter),
        learner_(parts_.moments->learner),
        smoother_(parts_.kernels, *parts_.moments, filter_, parts_.memory),
        past_(static_cast<std::size_t>(lag) + 1) {
    for (Past& past : past_) {
      past = {
          take_belief(), {}, parts_.memory.take(model.inputs), parts_.memory.take(learned_size())};
    }
    filter_.begin({});
    make_room();
  }

  Status status() const { return filter_.health.status(); }
  double loglik() const { return filter_.likelihood.value(); }
  void moments(double* mean, double* cov) { filter_.moments(mean, cov); }

  void resume(const Positions<const double, const Index>& start, FormId form) {
    parts_.resume(&start.snapshot, &start.diffuse, form);
    make_room();
    if (start.learned) parts_.restore_learned(&start.learned);
  }

  void describe(LastUpdate& last) const {
    last.set(used_->entries, used_->size, used_->nis, used_->rejected);
  }

  // The common case: a complete row, and no window to keep. Returns false if it changed nothing.
  bool step_at_once(const Sample<double>& from, const double* y) {
    Channel<double>& channel = parts_.channel;
    const int m = channel.size;
    if (past_.size() > 1 || !filter_.ordinary(channel) || std::any_of(y, y + m, is_nan<double>)) {
      return false;
    }
    leaving_ = &from;
    used_ = &channel;
    Steps<double> steps;
    steps.guide = this;
    steps.nis = &channel.nis;
    filter_.health.reset();
    return filter_.run_ordinary(steps, y, nullptr, m, channel);
  }

  // The slot for the next advance is outside the window, so it doubles as the copy to go back to.
  void remember() {
    slot(advances_).belief.assign(filter_.belief);
    if (learner_) copy(learner_->state, learner_->size, slot(advances_).learned);
    remembered_ = {filter_.likelihood, advances_};
    filter_.health.reset();
  }

  Status undo() {
    std::tie(filter_.likelihood, advances_) = remembered_;
    filter_.belief.assign(slot(advances_).belief);
    recall(slot(advances_));
    return status();
  }

  void predict(const Sample<double>& from) {
    Past& past = slot(advances_++);
    std::copy_n(from.u, model_.inputs, past.u);
    past.from = {from.step, past.u, from.t, from.dt};
    filter_.predict([&]() -> auto& { return from; });
  }

  void update(const double* y, const Sample<double>& at, const SensorSpec* sensor) {
    if (!sensor) {
      used_ = &parts_.channel;
      return filter_.update(y, [&]() -> auto& { return at; }, parts_.channel);
    }
    Guest& guest = guest_for(*sensor);
    used_ = &guest.channel;
    filter_.update_with(y, observe_with(*sensor, guest, y, at), guest.channel);
  }

  int window_size() const {
    return static_cast<int>(std::min(advances_ + 1, static_cast<Index>(past_.size())));
  }

  Status smooth_window(double* means, double* covs) {
    const int n = model_.states, newest = window_size() - 1;
    if (newest == 0) return moments(means, covs), Status::ok;
    remember();
    smoother_.clear();
    smoother_.begin(true, filter_.belief);
    for (int row = newest; row >= 0 && status() == Status::ok; --row) {
      if (row < newest) {
        const Past& past = slot(advances_ - (newest - row));
        recall(past);
        smoother_.step(past.belief, [&]() -> auto& { return past.from; });
      }
      smoother_.moments(means + Index{row} * n, covs + Index{row} * n * n);
    }
    return undo();
  }

  // The window is listed oldest first, and its last belief is the current one.
  void exchange(Archive& archive, Index sample) {
    Likelihood<double>& likelihood = filter_.likelihood;
    double sums[] = {likelihood.count, likelihood.squares, likelihood.product,
                     static_cast<double>(static_cast<Index>(likelihood.exponent))};
    archive.array("likelihood", sums, 4);
    archive.require(abs(sums[3]) < 0x1p62);
    Index kept = window_size() - 1;
    archive.number("window", kept);
    archive.require(kept < static_cast<Index>(past_.size()) && kept <= sample);
    if (!archive.intact()) return;
    likelihood = {sums[0], sums[1], sums[2],
                  static_cast<std::uint64_t>(static_cast<Index>(sums[3]))};
    if (archive.loading()) advances_ = kept;

    const Index size = parts_.snapshot_size(model_.states), p = model_.inputs;
    std::vector<double> beliefs((kept + 1) * size), times(2 * kept), inputs(kept * p);
    const auto belief = [&](Index k) -> auto& {
      return k < kept ? slot(advances_ - kept + k).belief : filter_.belief;
    };
    const std::size_t start_size = parts_.start_size(model_.states);
    std::vector<double> starts;  // of the diffuse beliefs, which come first
    const auto start = [&](Index k) {
      return (k + 1) * start_size <= starts.size() ? &starts[k * start_size] : nullptr;
    };
    for (Index k = 0; !archive.loading() && k <= kept; ++k) {
      if (belief(k).diffuse) starts.resize((k + 1) * start_size);
      parts_.snapshot(belief(k), 0, &beliefs[k * size], start(k));
      if (k == kept) break;
      const Past& past = slot(advances_ - kept + k);
      times[2 * k] = past.from.t;
      times[2 * k + 1] = past.from.dt;
      std::copy_n(past.u, p, inputs.begin() + k * p);
    }
    archive.array("beliefs", beliefs.data(), (kept + 1) * size);
    archive.vector("diffuse", starts);
    archive.require(starts.size() % start_size == 0);
    for (Index k = 0; start(k); ++k) {
      archive.require(k <= kept && Belief<double>::Start(start(k), model_.states).is_sound() &&
                      *start(k) != 0);
    }
    archive.array("window_times", times.data(), 2 * kept);
    archive.array("window_u", inputs.data(), kept * p);
    for (Index k = 0; archive.loading() && archive.intact() && k <= kept; ++k) {
      const double *snapshot = &beliefs[k * size], *its_start = start(k);
      parts_.restore(&snapshot, &its_start, belief(k));
      if (k == kept) break;
      Past& past = slot(k);
      std::copy_n(inputs.begin() + k * p, p, past.u);
      past.from = {sample - kept + k, past.u, times[2 * k], times[2 * k + 1]};
    }
    make_room();
    if (learner_) exchange_learned(archive, kept);
  }

 private:
  // A belief that was left by a prediction, and that prediction's sample.
  struct Past {
    Belief<double> belief;
    Sample<double> from;
    double *u, *learned;
  };

  struct Guest {
    Observation<double> observation;
    Channel<double> channel;
    double* moments;  // room for the state's mean and covariance, if it has angles
  };

  const Transition<double>& transition(int) override {
    return parts_.moments->transition(filter_.belief, *leaving_, filter_.health);
  }

  // For a diffuse start, if the filter has been given one.
  void make_room() {
    if (!filter_.belief.starts) return;
    for (Past& past : past_) past.belief.admit_diffuse(parts_.memory);
    if (past_.size() > 1) smoother_.admit_diffuse(parts_.memory);
  }

  int learned_size() const { return learner_ ? learner_->size : 0; }

  void recall(const Past& past) {
    if (learner_) copy(past.learned, learner_->size, learner_->state);
  }

  void exchange_learned(Archive& archive, Index kept) {
    const int size = learner_->in_force;
    const auto noise = [&](Index k) { return slot(advances_ - kept + k).learned; };
    std::vector<double> noises(kept * size);
    for (Index k = 0; k < kept; ++k) std::copy_n(noise(k), size, noises.begin() + k * size);
    archive.array("learned", learner_->state, learner_->size);
    archive.array("window_noise", noises.data(), kept * size);
    for (Index k = 0; k < kept; ++k) std::copy_n(noises.begin() + k * size, size, noise(k));
  }

  Belief<double> take_belief() {
    return Belief<double>::take(parts_.memory, model_.states, parts_.kernels.stride);
  }

  Past& slot(Index advance) {
    return past_[past_.size() == 1 ? 0 : static_cast<std::size_t>(advance) % past_.size()];
  }

  // Allocates the first time that it sees a size.
  Guest& guest_for(const SensorSpec& sensor) {
    auto found = guests_.find(sensor.size);
    if (found == guests_.end()) {
      const int n = model_.states;
      Guest guest{Observation<double>::take(parts_.memory, sensor.size, parts_.kernels.stride),
                  Channel<double>(parts_.kernels, sensor.size, nullptr, parts_.memory),
                  parts_.memory.take(model_.state_angles.count > 0 ? (n + 1) * n : 0)};
      found = guests_.emplace(sensor.size, guest).first;
    }
    found->second.channel.gate = sensor.gate;
    return found->second;
  }

  const Observation<double>& observe_with(const SensorSpec& sensor, Guest& guest, const double* y,
                                          const Sample<double>& at) {
    const int n = model_.states, m = sensor.size, stride = parts_.kernels.stride;
    Observation<double>& observation = guest.observation;
    copy(sensor.R, m * m, observation.R);
    if (sensor.H) {
      gather(&sensor.H, 1, m, n, observation.Ht, stride, 1);
      parts_.kernels.measure(n, observation.Ht, m, filter_.belief.mean(), observation.mean);
      bool known = false;
      const auto covariance = [&] {
        if (!std::exchange(known, true)) filter_.moments(guest.moments, guest.moments + n);
        return guest.moments + n;
      };
      for (int j = 0; model_.state_angles.count > 0 && j < m; ++j) {
        const double units =
            units_per_radian(model_, sensor.H + j * n, sensor.R[j * m + j], covariance);
        observation.mean[j] += whole_turns(y[j] - observation.mean[j], units);
      }
    } else {
      const Observation<double>& own = filter_.observe(at, y);
      copy(own.Ht, m * stride, observation.Ht);
      copy(own.mean, m, observation.mean);
      parts_.moments->align(y, observation.mean);
      for (int k = 0; own.sensor_noise && k < m * m; ++k)
        observation.R[k] += own.R[k] - own.sensor_noise[k];
    }
    observation.noise_version = ++observation.matrix_version;
    return observation;
  }

  const ModelSpec& model_;
  Assembly<S> parts_;
  GaussianFilter<S>& filter_;
  Learner<double>* learner_;
  const Channel<double>* used_ = nullptr;
  const Sample<double>* leaving_ = nullptr;
  Smoother<S> smoother_;
  std::vector<Past> past_;
  std::map<int, Guest> guests_;
  Index advances_ = 0;  // since this stream began
  std::pair<Likelihood<double>, Index> remembered_;
};

}  // namespace kalmanac
