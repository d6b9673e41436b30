// The time loop for whole logs: forward for the filter, then backward for the smoother.
#pragma once

#include "kalmanac/drivers/history.hpp"
#include "kalmanac/drivers/parallel.hpp"
#include "kalmanac/drivers/recorder.hpp"

namespace kalmanac {

// One thread's filter, used for one group after another.
template <class S>
class SeriesWorker {
 public:
  using T = typename S::Scalar;

  SeriesWorker(const ModelSpec& model, const FilterSpec& spec, const SeriesJob& job,
               Crew::Shift& shift)
      : model_(model),
        job_(job),
        shift_(shift),
        parts_(model, spec),
        timeline_(model, job.log, parts_.memory),
        recorder_(model, job, parts_),
        smooths_(job.smooth && recorder_.wants_belief()),
        history_(parts_.filter.belief, smooths_ ? job.log.steps : 0),
        smoothed_(Belief<T>::take(parts_.memory, model.states, parts_.kernels.stride)),
        y_(parts_.memory.take(model.measurements)) {}

  void run(Index number) {
    Group<T> group(job_.log, number);
    begin(group);
    if (forward(group) && smooths_) backward(group);
    recorder_.blank_the_rest(group);
  }

 private:
  void begin(Group<T>& group) {
    history_.clear();
    failures_ = 0;
    if (!job_.start.snapshot) {
      parts_.filter.begin(group.runs);
      return timeline_.begin(group);
    }
    const double* snapshots[kLanes<T>];
    for (int i = 0; i < kLanes<T>; ++i) {
      const Index run = group.runs.index[i];
      group.runs.first_step[i] = job_.start.step[run] + 1;
      snapshots[i] = job_.start.snapshot + run * parts_.snapshot_size(model_.states);
    }
    parts_.filter.begin(group.runs);
    parts_.resume(snapshots, job_.start_form);
    timeline_.begin(group, job_.start);
  }

  // Returns whether any run reached its end.
  bool forward(const Group<T>& group) {
    GaussianFilter<S>& filter = parts_.filter;
    const bool expectations = recorder_.wants_expectation(), updates = recorder_.wants_update();
    const bool beliefs = !job_.smooth && recorder_.wants_belief();
    for (Index k = 0; k < group.longest; ++k) {
      if (k > 0 || job_.start.snapshot) filter.predict(timeline_.leaving(k - 1));
      const Sample<T>& sample = timeline_.at(k);
      read_measurement(group, k);
      const Observation<T>& observation = filter.observe(sample);
      if (expectations) recorder_.expectation(group, k, observation);
      filter.update(y_, observation, parts_.channel);
      if (!survives(group, k)) return false;
      if (updates) recorder_.update(group, k, parts_.channel);
      if (beliefs) recorder_.belief(group, k, filter.belief);
      if (smooths_) history_.store(k, filter.belief);
      if (k + 1 >= group.shortest && any(group.ends_at(k))) {
        recorder_.finish(group, sample);
        filter.health.retire(group.ends_at(k));
      }
    }
    return true;
  }

  void backward(const Group<T>& group) {
    GaussianFilter<S>& filter = parts_.filter;
    smoothed_.diffuse = false;
    for (Index k = group.longest - 1; k >= 0; --k) {
      if (k + 1 < group.longest) filter.smooth(smoothed_, history_.at(k), timeline_.leaving(k));
      if (k + 1 >= group.shortest && any(group.ends_at(k))) {
        const T healthy = from_lanes<T>([&](int i) { return filter.health.status(i) == Status::ok; });
        history_.load_where(group.ends_at(k), k, smoothed_);
        filter.health.revive(group.ends_at(k) & (healthy != 0));
      }
      if (!survives(group, k)) return;
      recorder_.belief(group, k, smoothed_);
    }
  }

  void read_measurement(const Group<T>& group, Index step) {
    group.read(job_.log.y, step, model_.measurements, y_);
    Mask<T> infinite{};
    for (int j = 0; j < model_.measurements; ++j) infinite = infinite | (abs(y_[j]) == infinity<T>());
    parts_.filter.health.fail(infinite, Status::infinite_measurement);
  }

  // Records new failures. Returns false if every lane has failed or the job has been stopped.
  bool survives(const Group<T>& group, Index step) {
    const Health<T>& health = parts_.filter.health;
    if (health.failures() != failures_) {
      failures_ = health.failures();
      group.judge(health, step, job_.verdicts);
    }
    return failures_ < kLanes<T> && shift_.tick();
  }

  const ModelSpec& model_;
  const SeriesJob& job_;
  Crew::Shift& shift_;
  Assembly<S> parts_;
  Timeline<T> timeline_;
  Recorder<S> recorder_;
  bool smooths_;
  History<T> history_;
  Belief<T> smoothed_;
  T* y_;
  int failures_ = 0;
};

template <class S>
void run_series(const ModelSpec& model, const FilterSpec& spec, const SeriesJob& job) {
  Crew crew(job.execution, Group<typename S::Scalar>::count(job.log),
            job.log.steps * (job.smooth ? 2 : 1), step_cost(model));
  crew.run([&](Crew::Shift& shift) {
    SeriesWorker<S> worker(model, spec, job, shift);
    for (Index group; shift.next(group);) worker.run(group);
  });
}

}  // namespace kalmanac
