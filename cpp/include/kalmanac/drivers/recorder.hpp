// Writes a group's results into the arrays of a SeriesJob.
#pragma once

#include "kalmanac/drivers/assembly.hpp"
#include "kalmanac/drivers/group.hpp"

namespace kalmanac {

template <class S>
class Recorder {
 public:
  using T = typename S::Scalar;

  Recorder(const ModelSpec& model, const SeriesJob& job, Assembly<S>& parts)
      : job_(job),
        out_(job.records),
        steps_(job.log.steps),
        filter_(parts.filter),
        n_(model.states),
        m_(model.measurements),
        p_(model.inputs),
        buffer_(parts.memory.take(std::max(n_ * parts.kernels.stride, m_ * m_))) {}

  bool wants_expectation() const { return out_.y_mean || out_.y_cov; }
  bool wants_update() const { return out_.innovation || out_.nis || out_.whitened || out_.rejected; }
  bool wants_belief() const { return out_.mean || out_.cov || out_.std; }

  void expectation(const Group<T>& group, Index step, const Observation<T>& observation) {
    if (out_.y_mean) group.write(observation.mean, m_, out_.y_mean, steps_, step);
    if (!out_.y_cov) return;
    filter_.measurement_covariance(observation, buffer_);
    group.write(buffer_, m_ * m_, out_.y_cov, steps_, step);
  }

  void update(const Group<T>& group, Index step, const Channel<T>& channel) {
    if (out_.innovation) group.write(channel.innovation, m_, out_.innovation, steps_, step);
    if (out_.nis) group.write(&channel.nis, 1, out_.nis, steps_, step);
    if (out_.whitened) {
      for (int j = 0; j < m_; ++j) buffer_[j] = channel.whitened(j);
      group.write(buffer_, m_, out_.whitened, steps_, step);
    }
    if (out_.rejected) {
      const T rejected = channel.rejected ? splat<T>(1) : T{};
      group.write(&rejected, 1, out_.rejected, steps_, step);
    }
  }

  void belief(const Group<T>& group, Index step, const Belief<T>& belief) {
    if (out_.mean) group.write(belief.mean(), n_, out_.mean, steps_, step);
    if (out_.cov) {
      if constexpr (kLanes<T> == 1) {
        filter_.covariance(belief, out_.cov + (group.runs.index[0] * steps_ + step) * n_ * n_);
      } else {
        filter_.covariance(belief, buffer_);
        group.write(buffer_, n_ * n_, out_.cov, steps_, step);
      }
    }
    if (out_.std) {
      filter_.deviations(belief, buffer_);
      group.write(buffer_, n_, out_.std, steps_, step);
    }
  }

  // Writes the final state of the runs that end at this sample.
  [[gnu::noinline]] void finish(const Group<T>& group, const Sample<T>& sample) {
    filter_.covariance(filter_.belief, buffer_);
    for (int i = 0; i < group.size; ++i) {
      if (group.length[i] - 1 != sample.step) continue;
      const Index run = group.runs.index[i];
      const auto put = [&](const T* values, int count, double* array) {
        for (int j = 0; j < count; ++j) array[run * count + j] = lane(values[j], i);
      };
      put(filter_.belief.mean(), n_, job_.final_mean);
      put(buffer_, n_ * n_, job_.final_cov);
      put(sample.u, p_, job_.final.u);
      put(&sample.t, 1, job_.final.t);
      job_.final.step[run] = group.runs.first_step[i] + sample.step;
      job_.loglik[run] = filter_.likelihood.value(i);
      Assembly<S>::snapshot(filter_.belief, i, job_.final.snapshot + run * snapshot_size());
    }
  }

  // Overwrites with NaN whatever follows the end of a run or its failure.
  void blank_the_rest(const Group<T>& group) const {
    for (int i = 0; i < group.size; ++i) {
      const Index run = group.runs.index[i];
      const bool failed = job_.verdicts.status[run] != Status::ok;
      const Index good = failed ? job_.verdicts.sample[run] : group.length[i];
      const Index good_beliefs = failed && job_.smooth ? 0 : good;
      blank(out_.mean, n_, run, steps_, good_beliefs);
      blank(out_.cov, n_ * n_, run, steps_, good_beliefs);
      blank(out_.std, n_, run, steps_, good_beliefs);
      blank(out_.innovation, m_, run, steps_, good);
      blank(out_.whitened, m_, run, steps_, good);
      blank(out_.nis, 1, run, steps_, good);
      blank(out_.y_mean, m_, run, steps_, good);
      blank(out_.y_cov, m_ * m_, run, steps_, good);
      blank(out_.rejected, 1, run, steps_, good);
      if (!failed) continue;
      blank(job_.final_mean, n_, run, 1, 0);
      blank(job_.final_cov, n_ * n_, run, 1, 0);
      blank(job_.final.snapshot, snapshot_size(), run, 1, 0);
      blank(job_.loglik, 1, run, 1, 0);
    }
  }

 private:
  int snapshot_size() const { return Assembly<S>::snapshot_size(n_); }

  template <class Number>
  static void blank(Number* array, int entries, Index run, Index steps, Index from) {
    if (!array) return;
    std::fill(array + (run * steps + from) * entries, array + (run + 1) * steps * entries,
              std::numeric_limits<Number>::quiet_NaN());  // false for flags
  }

  const SeriesJob& job_;
  const Records out_;
  Index steps_;
  GaussianFilter<S>& filter_;
  int n_, m_, p_;
  T* buffer_;
};

}  // namespace kalmanac
