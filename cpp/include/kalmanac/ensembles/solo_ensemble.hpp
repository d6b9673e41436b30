// An ensemble filter with its sensors, as the drivers take it.
#pragma once

#include "kalmanac/drivers/solo_filter.hpp"
#include "kalmanac/ensembles/ensemble_filter.hpp"

namespace kalmanac {

template <class S>
class SoloEnsemble final : public SoloFilter {
  using Sensor = typename EnsembleFilter<S>::Sensor;

 public:
  SoloEnsemble(const ModelSpec& model, const FilterSpec& spec)
      : filter_(model, spec), snapshot_size_(filter_.snapshot_size(model, spec)) {}

  void begin(Index run, Index first_step) override { filter_.begin(run, first_step); }
  void predict(const Sample<double>& from) override { filter_.predict(from); }
  Status status() const override { return filter_.status(); }
  double loglik() const override { return filter_.loglik(); }
  void moments(double* mean, double* cov) override { filter_.moments(mean, cov); }
  Index snapshot_size() const override { return snapshot_size_; }
  void snapshot(double* out) override { filter_.snapshot(out); }
  void remember() override { filter_.remember(); }
  void undo() override { filter_.undo(); }

  void expect(const double* y, const Sample<double>& at, double* mean, double* cov) override {
    Sensor& sensor = filter_.own_sensor();
    filter_.expect(y, at, nullptr, sensor);
    sensor.report(mean, cov);
  }

  void update(const double* y, const Sample<double>& at, const SensorSpec* other, bool) override {
    used_ = other ? &guest_for(*other) : &filter_.own_sensor();
    filter_.update(y, at, other, *used_);
  }

  Reading reading() const override {
    return {used_->size, used_->entries.data(), used_->nis, used_->rejected};
  }

  void record(const Records& out, Index row) override {
    if (out.ess) out.ess[row] = filter_.effective_size();
  }

  void resume(const double* snapshot, double loglik) override {
    filter_.resume(snapshot);
    filter_.set_loglik(loglik);
  }

 private:
  Sensor& guest_for(const SensorSpec& other) {
    const std::pair<int, bool> key{other.size, other.H == nullptr};
    auto found = guests_.find(key);
    if (found == guests_.end())
      found = guests_.emplace(key, filter_.new_sensor(key.first, key.second)).first;
    found->second.gate = other.gate;
    return found->second;
  }

  EnsembleFilter<S> filter_;
  Index snapshot_size_;
  Sensor* used_ = nullptr;
  std::map<std::pair<int, bool>, Sensor> guests_;
};

}  // namespace kalmanac
