// The time loop for whole logs: forward for the filter, then backward for the smoother.
#pragma once

#include "kalmanac/drivers/history.hpp"
#include "kalmanac/drivers/parallel.hpp"
#include "kalmanac/drivers/recorder.hpp"
#include "kalmanac/filters/smoother.hpp"

namespace kalmanac {

// One thread's filter, used for one group after another.
template <class S>
class SeriesWorker final : Guide<typename S::Scalar> {
 public:
  using T = typename S::Scalar;

  SeriesWorker(const ModelSpec& model, const FilterSpec& spec, const SeriesJob& job,
               Crew::Shift& shift)
      : model_(model),
        job_(job),
        shift_(shift),
        parts_(model, spec),
        timeline_(model, job.log, parts_.memory),
        recorder_(model, spec, job, parts_),
        smooths_(job.smooth && recorder_.wants_belief()),
        history_(parts_.filter.belief, parts_.moments->learner, smooths_ ? job.log.steps : 0),
        y_(parts_.memory.take(model.measurements * std::max(recorder_.longest_stretch(), 1))) {
    if (smooths_) smoother_.emplace(parts_.kernels, *parts_.moments, parts_.filter, parts_.memory);
  }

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
    const double *snapshots[kLanes<T>], *starts[kLanes<T>] = {};
    for (int i = 0; i < kLanes<T>; ++i) {
      const Index run = group.runs.index[i];
      group.runs.first_step[i] = job_.start.step[run] + 1;
      snapshots[i] = job_.start.snapshot + run * parts_.snapshot_size(model_.states);
      if (job_.start.diffuse)
        starts[i] = job_.start.diffuse + run * parts_.start_size(model_.states);
    }
    parts_.filter.begin(group.runs);
    parts_.resume(snapshots, starts, job_.start_form);
    timeline_.begin(group, job_.start);
    if (!job_.start.learned) return;
    for (int i = 0; i < kLanes<T>; ++i) {
      snapshots[i] = job_.start.learned + group.runs.index[i] * parts_.moments->learner->size;
    }
    parts_.restore_learned(snapshots);
  }

  // Returns whether any run reached its end. Ordinary samples go to the kernel in stretches; the
  // rest, and any stretch that met trouble, go one at a time.
  bool forward(const Group<T>& group) {
    const RowReader<T> measurements(job_.log.y, group, model_.measurements);
    const int m = model_.measurements, longest = recorder_.longest_stretch();
    for (Index k = 0; k < group.longest;) {
      const int count =
          static_cast<int>(std::clamp<Index>(group.next_end(k) + 1 - k, 1, std::max(longest, 1)));
      const T* y = measurements.read(k, count, y_);
      for (const Index end = k + count; k < end;) {
        T observed{};
        const bool eligible = longest > 0 && k > 0 && parts_.filter.ordinary(parts_.channel);
        const int whole =
            eligible ? parts_.filter.count_whole_rows(y, m, static_cast<int>(end - k), observed)
                     : 0;
        const bool done = whole > 0 && stretch(group, k, whole, y, observed);
        for (int i = 0; !done && i < std::max(whole, 1); ++i) {
          if (!single_step(group, k + i, y + i * m) || !shift_.tick()) return false;
        }
        if (done && !shift_.tick(whole)) return false;
        k += std::max(whole, 1);
        y += std::max(whole, 1) * m;
      }
      if (k >= group.shortest && any(group.ends_at(k - 1))) {
        recorder_.finish(group, timeline_.at(k - 1));
        parts_.filter.health.retire(group.ends_at(k - 1));
      }
    }
    return true;
  }

  bool stretch(const Group<T>& group, Index first, int count, const T* y, const T& observed) {
    Steps<T> steps;
    steps.count = count;
    steps.guide = this;
    steps.heads = smooths_ ? history_.head(first) : nullptr;
    stretch_start_ = first;
    Entry<T>* entries = recorder_.begin_stretch(group, first, steps);
    if (!parts_.filter.run_ordinary(steps, y, entries, observed, parts_.channel)) return false;
    recorder_.end_stretch(group, first, count);
    return true;
  }

  const Transition<T>& transition(int i) override {
    const Sample<T>& from = timeline_.leaving_unchecked(stretch_start_ + i - 1);
    return parts_.moments->transition(parts_.filter.belief, from, parts_.filter.health);
  }

  bool single_step(const Group<T>& group, Index k, const T* y) {
    GaussianFilter<S>& filter = parts_.filter;
    if (k > 0 || job_.start.snapshot)
      filter.predict([&]() -> auto& { return timeline_.leaving(k - 1, y); });
    if (recorder_.wants_expectation())
      recorder_.expectation(group, k, filter.observe(timeline_.at(k), y));
    filter.update(y, [&]() -> auto& { return timeline_.at(k); }, parts_.channel);
    if (!survives(group, k)) return false;
    recorder_.update(group, k, parts_.channel);
    if (!job_.smooth) recorder_.belief(group, k, filter);
    if (smooths_) history_.store(k, filter.belief);
    return true;
  }

  void backward(const Group<T>& group) {
    GaussianFilter<S>& filter = parts_.filter;
    Smoother<S>& smoother = *smoother_;
    if (history_.at(0).diffuse) smoother.admit_diffuse(parts_.memory);
    smoother.clear();
    for (Index k = group.longest - 1; k >= 0; --k) {
      if constexpr (kLanes<T> == 1) {  // the hardware follows descending streams poorly
        const int size = filter.belief.head_size();
        prefetch<false>(history_.head(k), -6 * size, std::min(size, 64));
        recorder_.prefetch_before(group, k);
      }
      if (k + 1 < group.longest) {
        T* gain = recorder_.gain_room();
        history_.restore_noise(k);
        smoother.step(history_.at(k), [&]() -> auto& { return timeline_.leaving(k); }, gain);
        if (gain) recorder_.gain(group, k, parts_.kernels.stride);
      }
      if (k + 1 >= group.shortest && any(group.ends_at(k))) {
        const T healthy =
            from_lanes<T>([&](int i) { return filter.health.status(i) == Status::ok; });
        smoother.begin(group.ends_at(k) & (healthy != 0), history_.at(k));
        filter.health.revive(group.ends_at(k) & (healthy != 0));
      }
      if (!survives(group, k) || !shift_.tick()) return;
      recorder_.belief(group, k, smoother);
    }
  }

  // Records new failures. Returns false if every lane has failed.
  KALMANAC_INLINE bool survives(const Group<T>& group, Index step) {
    const Health<T>& health = parts_.filter.health;
    if (health.failures() != failures_) {
      failures_ = health.failures();
      group.judge(health, step, job_.verdicts);
    }
    return failures_ < kLanes<T>;
  }

  const ModelSpec& model_;
  const SeriesJob& job_;
  Crew::Shift& shift_;
  Assembly<S> parts_;
  Timeline<T> timeline_;
  Recorder<S> recorder_;
  bool smooths_;
  History<T> history_;
  std::optional<Smoother<S>> smoother_;
  T* y_;
  Index stretch_start_ = 0;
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
