// Writes a group's results into the arrays of a SeriesJob.
#pragma once

#include "kalmanac/drivers/assembly.hpp"
#include "kalmanac/drivers/group.hpp"
#include "kalmanac/drivers/parallel.hpp"

namespace kalmanac {

// Overwrites with NaN whatever follows the end of a run or its failure.
inline void blank_the_rest(const ModelSpec& model, const FilterSpec& spec, const SeriesJob& job,
                           Index snapshot_size, Index run, Index length) {
  const auto blank = [run](auto* array, Index entries, Index steps, Index from) {
    using Number = std::remove_pointer_t<decltype(array)>;
    if (!array) return;
    std::fill(array + (run * steps + from) * entries, array + (run + 1) * steps * entries,
              std::numeric_limits<Number>::quiet_NaN());  // false for flags
  };
  const Records& out = job.records;
  const Index n = model.states, m = model.measurements, steps = job.log.steps;
  const bool failed = job.verdicts.status[run] != Status::ok;
  const Index good = failed ? job.verdicts.sample[run] : length;
  if (good == steps) return;
  const Index good_beliefs = failed && job.smooth ? 0 : good;
  blank(out.mean, n, steps, good_beliefs);
  blank(out.cov, n * n, steps, good_beliefs);
  blank(out.std, n, steps, good_beliefs);
  for (double* array : {out.innovation, out.whitened, out.y_mean}) blank(array, m, steps, good);
  for (double* array : {out.nis, out.ess}) blank(array, 1, steps, good);
  blank(out.y_cov, m * m, steps, good);
  blank(out.rejected, 1, steps, good);
  blank(out.log_weights, spec.members, steps, good);
  blank(out.Q, square(spec.process_rule.chosen.count), steps, good);
  blank(out.R, spec.measurement_rule.chosen.count, steps, good);
  if (!failed) return;
  blank(job.final_mean, n, 1, 0);
  blank(job.final_cov, n * n, 1, 0);
  blank(job.final.snapshot, snapshot_size, 1, 0);
  blank(job.loglik, 1, 1, 0);
}

template <class S>
class Recorder {
 public:
  using T = typename S::Scalar;

  Recorder(const ModelSpec& model, const FilterSpec& spec, const SeriesJob& job, Assembly<S>& parts)
      : model_(model),
        spec_(spec),
        job_(job),
        out_(job.records),
        steps_(job.log.steps),
        filter_(parts.filter),
        learner_(parts.moments->learner),
        n_(model.states),
        m_(model.measurements),
        p_(model.inputs),
        stretch_(choose_stretch()),
        buffer_(
            parts.memory.take(std::max({(n_ + 1) * parts.kernels.stride, m_ * m_, stretch_ * m_}))),
        means_(parts.memory.take(kLanes<T> > 1 && out_.mean ? stretch_ * n_ : 0)),
        covs_(parts.memory.take(kLanes<T> > 1 && out_.cov ? stretch_ * n_ * n_ : 0)),
        nis_(parts.memory.take(stretch_)),
        entries_(parts.memory.template take_as<Entry<T>>(stretch_ * m_)) {}

  bool wants_expectation() const { return out_.y_mean || out_.y_cov; }
  bool wants_update() const {
    return out_.innovation || out_.nis || out_.whitened || out_.rejected;
  }
  bool wants_belief() const { return out_.mean || out_.cov || out_.std; }

  void expectation(const Group<T>& group, Index step, const Observation<T>& observation) {
    if (out_.y_mean) {
      filter_.measurement_mean(observation, buffer_);
      group.write(buffer_, m_, out_.y_mean, steps_, step);
    }
    if (!out_.y_cov) return;
    filter_.measurement_covariance(observation, buffer_);
    group.write(buffer_, m_ * m_, out_.y_cov, steps_, step);
  }

  void update(const Group<T>& group, Index step, const Channel<T>& channel) {
    updates(group, step, 1, channel.entries, &channel.nis);
    if (out_.Q) group.write(learner_->state, learner_->in_force, out_.Q, steps_, step);
    if (out_.R) {
      group.write(learner_->state + learner_->in_force, spec_.measurement_rule.chosen.count, out_.R,
                  steps_, step);
    }
    if (!out_.rejected) return;
    const T rejected = only_where(channel.rejected, splat<T>(1));
    group.write(&rejected, 1, out_.rejected, steps_, step);
  }

  // That of the filter or of the smoother.
  template <class Estimator>
  KALMANAC_INLINE void belief(const Group<T>& group, Index step, Estimator& estimator) {
    estimator.moments(target(group, step, out_.mean, n_, means_),
                      target(group, step, out_.cov, n_ * n_, covs_));
    beliefs(group, step, 1);
    if (!out_.std) return;
    estimator.deviations(buffer_);
    group.write(buffer_, n_, out_.std, steps_, step);
  }

  // Where the smoother should leave its gain, if anywhere; `gain` then records it.
  T* gain_room() const { return out_.gain ? buffer_ : nullptr; }

  void gain(const Group<T>& group, Index step, int stride) {
    for (int j = 1; j < n_; ++j) {
      for (int i = 0; i < n_; ++i) buffer_[j * n_ + i] = buffer_[j * stride + i];
    }
    group.write(buffer_, n_ * n_, out_.gain, steps_, step);
  }

  void prefetch_before(const Group<T>& group, Index step) const {
    const Index row = group.runs.index[0] * steps_ + step - 6;
    if (out_.mean) prefetch<true>(out_.mean, row * n_, 1);
    if (out_.cov) prefetch<true>(out_.cov, row * n_ * n_, std::min(n_ * n_, 64));
  }

  // How many steps one stretch may have; 0 if some field is not one that the kernel writes.
  int longest_stretch() const {
    return wants_expectation() || (out_.std && !job_.smooth) ? 0 : stretch_;
  }

  // Points the kernel at the places for a stretch, and returns that for its entries, if wanted.
  Entry<T>* begin_stretch(const Group<T>& group, Index step, Steps<T>& steps) const {
    if (!job_.smooth) {
      steps.means = target(group, step, out_.mean, n_, means_);
      steps.covs = target(group, step, out_.cov, n_ * n_, covs_);
    }
    steps.nis = out_.nis ? nis_ : nullptr;
    return out_.innovation || out_.whitened ? entries_ : nullptr;
  }

  void end_stretch(const Group<T>& group, Index step, int count) {
    if (!job_.smooth) beliefs(group, step, count);
    updates(group, step, count, entries_, nis_);
  }

  // Writes the final state of the runs that end at this sample.
  [[gnu::noinline]] void finish(const Group<T>& group, const Sample<T>& sample) {
    filter_.moments(buffer_ + n_ * n_, buffer_);
    for (int i = 0; i < group.size; ++i) {
      if (group.length[i] - 1 != sample.step) continue;
      const Index run = group.runs.index[i];
      const auto put = [&](const T* values, int count, double* array) {
        for (int j = 0; j < count; ++j) array[run * count + j] = lane(values[j], i);
      };
      put(buffer_ + n_ * n_, n_, job_.final_mean);
      put(buffer_, n_ * n_, job_.final_cov);
      put(sample.u, p_, job_.final.u);
      put(&sample.t, 1, job_.final.t);
      if (learner_) put(learner_->state, learner_->size, job_.final.learned);
      job_.final.step[run] = group.runs.first_step[i] + sample.step;
      job_.loglik[run] = filter_.likelihood.value(i);
      double* start = job_.final.diffuse;
      Assembly<S>::snapshot(filter_.belief, i, job_.final.snapshot + run * snapshot_size(),
                            start ? start + run * Assembly<S>::start_size(n_) : nullptr);
    }
  }

  void blank_the_rest(const Group<T>& group) const {
    for (int i = 0; i < group.size; ++i) {
      kalmanac::blank_the_rest(model_, spec_, job_, snapshot_size(), group.runs.index[i],
                               group.length[i]);
    }
  }

 private:
  // Long enough to write each run in bursts, and short enough to stage it in the cache.
  int choose_stretch() const {
    const bool staged_beliefs = kLanes<T> > 1 && !job_.smooth && wants_belief();
    const int staged =
        3 * m_ + (wants_update() ? 5 * m_ : 0) + (staged_beliefs ? n_ * (n_ + 1) : 0);
    const int brief = static_cast<int>(1e7 / step_cost(model_));  // Ctrl-C waits for a stretch
    const int longest = std::max(1, std::min(512 / n_, brief));
    return std::clamp(65536 / static_cast<int>(sizeof(T)) / staged, 1, longest);
  }

  // One run is written in place; lanes are staged and then transposed.
  T* target([[maybe_unused]] const Group<T>& group, [[maybe_unused]] Index step, double* array,
            [[maybe_unused]] int entries, [[maybe_unused]] T* staged) const {
    if constexpr (kLanes<T> == 1) {
      return array ? array + (group.runs.index[0] * steps_ + step) * entries : nullptr;
    } else {
      return array ? staged : nullptr;
    }
  }

  void beliefs(const Group<T>& group, Index step, int count) {
    if constexpr (kLanes<T> > 1) {
      if (out_.mean) group.write(means_, n_, out_.mean, steps_, step, count);
      if (out_.cov) group.write(covs_, n_ * n_, out_.cov, steps_, step, count);
    }
  }

  void updates(const Group<T>& group, Index step, int count, const Entry<T>* entries,
               const T* nis) {
    if (out_.nis) group.write(nis, 1, out_.nis, steps_, step, count);
    if (out_.innovation) {
      for (int j = 0; j < count * m_; ++j) buffer_[j] = entries[j].innovation;
      group.write(buffer_, m_, out_.innovation, steps_, step, count);
    }
    if (out_.whitened) {
      for (int j = 0; j < count * m_; ++j) buffer_[j] = entries[j].whitened();
      group.write(buffer_, m_, out_.whitened, steps_, step, count);
    }
  }

  int snapshot_size() const { return Assembly<S>::snapshot_size(n_); }

  const ModelSpec& model_;
  const FilterSpec& spec_;
  const SeriesJob& job_;
  const Records out_;
  Index steps_;
  GaussianFilter<S>& filter_;
  const Learner<T>* learner_;
  int n_, m_, p_, stretch_;
  T *buffer_, *means_, *covs_, *nis_;
  Entry<T>* entries_;
};

}  // namespace kalmanac
