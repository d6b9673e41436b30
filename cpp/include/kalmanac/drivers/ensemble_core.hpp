// An ensemble filter as the core of a stream; see GaussianCore for the contract.
#pragma once

#include "kalmanac/drivers/stream.hpp"
#include "kalmanac/ensembles/ensemble_filter.hpp"

namespace kalmanac {

template <class S>
class EnsembleCore {
  using Sensor = typename EnsembleFilter<S>::Sensor;

 public:
  EnsembleCore(const ModelSpec& model, const FilterSpec& spec, int)
      : filter_(model, spec), snapshot_size_(filter_.snapshot_size(model, spec)) {
    filter_.begin(0, 0);
  }

  Status status() const { return filter_.status(); }
  double loglik() const { return filter_.loglik(); }
  void moments(double* mean, double* cov) { filter_.moments(mean, cov); }
  void resume(const double* snapshot, FormId) { filter_.resume(snapshot); }
  bool step_at_once(const Sample<double>&, const double*) { return false; }
  void remember() { filter_.remember(); }
  void predict(const Sample<double>& from) { filter_.predict(from); }
  int window_size() const { return 1; }

  void describe(LastUpdate& last) const {
    last.set(used_->entries.data(), used_->size, used_->nis, used_->rejected);
  }

  Status undo() {
    filter_.undo();
    return status();
  }

  void update(const double* y, const Sample<double>& at, const SensorSpec* other) {
    used_ = other ? &guest_for(*other) : &filter_.own_sensor();
    filter_.update(y, at, other, *used_);
  }

  Status smooth_window(double* means, double* covs) {
    moments(means, covs);
    return Status::ok;
  }

  void exchange(Archive& archive, Index) {
    double loglik = filter_.loglik();
    std::vector<double> members(static_cast<std::size_t>(snapshot_size_));
    filter_.snapshot(members.data());
    archive.number("loglik", loglik);
    archive.array("members", members.data(), snapshot_size_);
    if (!archive.loading() || !archive.intact()) return;
    filter_.resume(members.data());
    filter_.set_loglik(loglik);
    archive.require(status() == Status::ok);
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
