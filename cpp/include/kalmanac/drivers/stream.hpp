// What every streaming filter shares: its clock, its last input, and its checks.
#pragma once

#include <algorithm>

#include "kalmanac/drivers/archive.hpp"
#include "kalmanac/drivers/clock.hpp"
#include "kalmanac/filters/moments.hpp"
#include "kalmanac/filters/recursions.hpp"

namespace kalmanac {

// What a stream shows of its last measurement.
struct LastUpdate {
  std::vector<double> innovation;
  double nis = not_a_number<double>();
  bool rejected = false;

  void set(const Entry<double>* entries, int size, double its_nis, bool was_rejected) {
    innovation.resize(static_cast<std::size_t>(size));
    for (int j = 0; j < size; ++j) innovation[static_cast<std::size_t>(j)] = entries[j].innovation;
    nis = its_nis;
    rejected = was_rejected;
  }
};

// The Core is the filter itself: see GaussianCore. The specs must outlive the stream.
template <class Core>
class FilterStream final : public Stream {
  using Call = StreamClock::Call;

 public:
  FilterStream(const ModelSpec& model, const FilterSpec& spec, int lag)
      : model_(model), core_(model, spec, lag), u_(static_cast<std::size_t>(model.inputs)) {
    last_.innovation.assign(static_cast<std::size_t>(model.measurements), not_a_number<double>());
  }

  Status step(const double* y, const double* u, double t) override {
    const bool stamped = !is_nan(t), advances = clock_.measured;
    const double dt = stamped ? t - clock_.t : model_.dt;
    Status status =
        check_update(Call::step, y, model_.measurements, u, clock_.sample + advances, true);
    if (status == Status::ok) status = advances ? check_predict(nullptr, dt) : check_stamp(t);
    if (status != Status::ok) return status;
    const Sample<double> from{clock_.sample, u_.data(), clock_.t, dt, false, y};
    const Sample<double> at{clock_.sample + advances, u,
                            stamped    ? t
                            : advances ? clock_.t + dt
                                       : clock_.t};
    if (!advances || !core_.step_at_once(from, y)) {
      core_.remember();
      if (advances) core_.predict(from);
      if (core_.status() == Status::ok) core_.update(y, at, nullptr);
      if (core_.status() != Status::ok) return core_.undo();
    }
    clock_.sample = at.step;
    clock_.anchored = true;
    return commit(Call::step, u, at.t);
  }

  Status predict(const double* u, double dt) override {
    if (is_nan(dt)) dt = model_.dt;
    if (const Status status = check_predict(u, dt); status != Status::ok) return status;
    core_.remember();
    core_.predict({clock_.sample, u ? u : u_.data(), clock_.t, dt});
    if (core_.status() != Status::ok) return core_.undo();
    ++clock_.sample;
    clock_.interval = dt;
    return commit(Call::predict, u, clock_.t + dt);
  }

  Status update(const double* y, const double* u, const SensorSpec* sensor) override {
    const int size = sensor ? sensor->size : model_.measurements;
    const double* input = u || !clock_.has_input ? u : u_.data();
    const Status status =
        check_update(Call::update, y, size, u, clock_.sample, !sensor || !sensor->H);
    if (status != Status::ok) return status;
    core_.remember();
    core_.update(y, {clock_.sample, input, clock_.t}, sensor);
    return core_.status() == Status::ok ? commit(Call::update, u, clock_.t) : core_.undo();
  }

  void resume(const Positions<const double, const Index>& start, FormId form) override {
    core_.resume(start, form);
    u_.assign(start.u, start.u + model_.inputs);
    clock_ = {};
    clock_.commit(Call::step, !u_.empty() && !is_nan(u_[0]), *start.t);
    clock_.sample = *start.step;
    clock_.anchored = true;
    if (!clock_.has_input) std::fill(u_.begin(), u_.end(), 0.0);
  }

  bool exchange(SavedStream& saved, bool loading) override {
    Archive archive(saved, loading);
    archive.number("sample", clock_.sample);
    archive.number("t", clock_.t);
    archive.number("interval", clock_.interval);
    archive.number("measured", clock_.measured);
    archive.number("anchored", clock_.anchored);
    archive.number("has_input", clock_.has_input);
    archive.number("rejections", rejections_);
    archive.number("nis", last_.nis);
    archive.number("rejected", last_.rejected);
    archive.vector("innovation", last_.innovation);
    archive.array("u", u_.data(), model_.inputs);
    core_.exchange(archive, clock_.sample);
    return archive.intact();
  }

  void moments(double* mean, double* cov) override { core_.moments(mean, cov); }
  bool rejected() const override { return last_.rejected; }
  Index failed_sample() const override { return failed_sample_; }
  int window_size() const override { return core_.window_size(); }

  StreamReport report() const override {
    return {clock_.sample, rejections_,    clock_.t,        core_.loglik(),
            last_.nis,     last_.rejected, clock_.anchored, last_.innovation};
  }

  Status smooth_window(double* means, double* covs) override {
    failed_sample_ = clock_.sample;
    return core_.smooth_window(means, covs);
  }

 private:
  struct StampedClock : StreamClock {
    Index sample = 0;
    double interval = 0;    // of the last explicit prediction
    bool anchored = false;  // whether a `step` has fixed the origin of t
  };

  Status check_update(Call call, const double* y, int size, const double* u, Index sample,
                      bool own_matrix) {
    failed_sample_ = sample;
    for (int j = 0; j < size; ++j) {
      if (abs(y[j]) == infinity<double>()) return Status::infinite_measurement;
    }
    if (!own_matrix) return Status::ok;
    const Status status = clock_.check_update(model_, call, u != nullptr);
    return status != Status::ok || sample < model_.samples ? status : Status::out_of_matrices;
  }

  Status check_predict(const double* u, double dt) {
    failed_sample_ = clock_.sample + 1;
    const Status status = clock_.check_predict(model_, u != nullptr, dt);
    return status != Status::ok || failed_sample_ < model_.reach ? status : Status::out_of_matrices;
  }

  // A `step` straight after `predict` does not move, so its stamp must be where that arrived.
  Status check_stamp(double t) const {
    if (is_nan(t) || !model_.uses_time || !clock_.anchored) return Status::ok;
    const double slack = 1e-6 * clock_.interval + 64 * kEpsilon<double> * abs(t);
    return abs(t - clock_.t) <= slack ? Status::ok : Status::time_mismatch;
  }

  Status commit(Call call, const double* u, double t) {
    if (u) copy(u, model_.inputs, u_.data());
    clock_.commit(call, u != nullptr, t);
    if (clock_.measured) {
      core_.describe(last_);
      rejections_ += last_.rejected;
    }
    return Status::ok;
  }

  const ModelSpec& model_;
  Core core_;
  std::vector<double> u_;
  StampedClock clock_;
  LastUpdate last_;
  Index rejections_ = 0, failed_sample_ = 0;
};

}  // namespace kalmanac
