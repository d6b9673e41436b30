// A SoloFilter as the core of a stream; see GaussianCore for the contract.
#pragma once

#include "kalmanac/drivers/solo_filter.hpp"
#include "kalmanac/drivers/stream.hpp"

namespace kalmanac {

template <class S>
class SoloCore {
 public:
  SoloCore(const ModelSpec& model, const FilterSpec& spec, int)
      : filter_(select_solo_filter<S>(model, spec)) {
    filter_->begin(0, 0);
  }

  Status status() const { return filter_->status(); }
  double loglik() const { return filter_->loglik(); }
  void moments(double* mean, double* cov) { filter_->moments(mean, cov); }
  bool step_at_once(const Sample<double>&, const double*) { return false; }
  void remember() { filter_->remember(); }
  void predict(const Sample<double>& from) { filter_->predict(from); }
  int window_size() const { return 1; }

  void resume(const Positions<const double, const Index>& start, FormId) {
    filter_->resume(start.snapshot);
  }

  void describe(LastUpdate& last) const {
    const Reading reading = filter_->reading();
    last.set(reading.entries, reading.size, reading.nis, reading.rejected);
  }

  Status undo() {
    filter_->undo();
    return status();
  }

  void update(const double* y, const Sample<double>& at, const SensorSpec* other) {
    filter_->update(y, at, other, true);
  }

  Status smooth_window(double* means, double* covs) {
    moments(means, covs);
    return Status::ok;
  }

  void exchange(Archive& archive, Index) {
    double loglik = filter_->loglik();
    std::vector<double> members(static_cast<std::size_t>(filter_->snapshot_size()));
    filter_->snapshot(members.data());
    archive.number("loglik", loglik);
    archive.array("members", members.data(), filter_->snapshot_size());
    if (!archive.loading() || !archive.intact()) return;
    filter_->resume(members.data(), loglik);
    archive.require(status() == Status::ok);
  }

 private:
  std::unique_ptr<SoloFilter> filter_;
};

}  // namespace kalmanac
