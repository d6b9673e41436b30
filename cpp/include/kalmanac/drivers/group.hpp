// A group is the runs that share one set of lanes. These classes move its rows in and out.
#pragma once

#include <algorithm>

#include "kalmanac/drivers/jobs.hpp"
#include "kalmanac/drivers/scatter.hpp"
#include "kalmanac/models/gather.hpp"

namespace kalmanac {

template <class T>
struct Group {
  static constexpr int kWidth = kLanes<T>;

  // Lanes past the last run repeat it, and are never written out.
  Group(const Log& log, Index number) : Group(log, number, log.runs) {}

  Group(const Log& log, Index number, Index end_of_runs)
      : size(static_cast<int>(std::min<Index>(kWidth, end_of_runs - number * kWidth))) {
    for (int i = 0; i < kWidth; ++i) {
      runs.index[i] = number * kWidth + std::min(i, size - 1);
      length[i] = log.lengths ? log.lengths[runs.index[i]] : log.steps;
    }
    shortest = *std::min_element(length, length + kWidth);
    longest = *std::max_element(length, length + kWidth);
  }

  static Index count(const Log& log) { return (log.runs + kWidth - 1) / kWidth; }

  // The next sample, from `step` on, that is the last of some run.
  Index next_end(Index step) const {
    Index end = step < shortest ? shortest : longest;
    for (int i = 0; step >= shortest && i < kWidth; ++i) {
      if (length[i] > step) end = std::min(end, length[i]);
    }
    return end - 1;
  }

  Mask<T> ends_at(Index step) const {
    return from_lanes<T>([&](int i) { return length[i] - 1 == step; }) != 0;
  }

  // Reads one row. A run that has ended repeats its last one.
  void read(const Source& source, Index step, int entries, T* out) const {
    const double* at[kWidth];
    for (int i = 0; i < kWidth; ++i) {
      const Index row = step < shortest ? step : std::min(step, length[i] - 1);
      at[i] = source.data + runs.index[i] * source.run_stride + row * source.step_stride;
    }
    for (int j = 0; j < entries; ++j) {
      out[j] = from_lanes<T>([&](int i) { return at[i][j * source.entry_stride]; });
    }
  }

  // Writes `count` rows of an array with `steps` rows a run.
  template <class Number>
  void write(const T* __restrict values, int entries, Number* array, Index steps, Index step,
             int count = 1) const {
    Number* __restrict row = array + (runs.index[0] * steps + step) * entries;
    scatter(values, entries * count, size, row, steps * entries);
  }

  // Records each lane's first failure.
  void judge(const Health<T>& health, Index step, const Verdicts& verdicts) const {
    for (int i = 0; i < size; ++i) {
      const Index run = runs.index[i];
      if (health.status(i) == Status::ok || verdicts.status[run] != Status::ok) continue;
      verdicts.status[run] = health.status(i);
      verdicts.sample[run] = step;
    }
  }

  int size;
  Runs<T> runs;
  Index length[kWidth];
  Index shortest, longest;
};

// Reads rows in order from a source that has all of them for every run.
template <class T>
class RowReader {
 public:
  RowReader(const Source& source, const Group<T>& group, int entries)
      : source_(source), entries_(entries) {
    for (int i = 0; i < kLanes<T>; ++i) first_[i] = source.at(group.runs.index[i], 0);
  }

  // `count` rows, in `buffer` unless they can be used where they are.
  const T* read(Index step, int count, T* __restrict buffer) const {
    const Index first = step * source_.step_stride, span = count * source_.step_stride;
    if constexpr (kLanes<T> == 1) {
      const bool contiguous = (source_.entry_stride == 1 || entries_ == 1) &&
                              (source_.step_stride == entries_ || count == 1);
      if (contiguous) return first_[0] + first;
    } else {
      for (const double* run : first_) prefetch<false>(run, first + span + 8, count * entries_);
    }
    for (int k = 0; k < count; ++k) {
      for (int j = 0; j < entries_; ++j) {
        const Index at = first + k * source_.step_stride + j * source_.entry_stride;
        buffer[k * entries_ + j] = from_lanes<T>([&](int i) { return first_[i][at]; });
      }
    }
    return buffer;
  }

 private:
  Source source_;
  int entries_;
  const double* first_[kLanes<T>];
};

// The inputs and times of a group's samples.
template <class T>
class Timeline {
 public:
  Timeline(const ModelSpec& model, const Log& log, Memory<T>& memory)
      : model_(model),
        log_(log),
        u_(memory.take(model.inputs)),
        start_u_(memory.take(model.inputs)) {}

  // The first sample is the first of its run.
  void begin(const Group<T>& group) {
    group_ = &group;
    origin_ = T{};
    lead_ = 0;
  }

  // The first sample follows `start`, which becomes sample -1.
  void begin(const Group<T>& group, const Positions<const double, const Index>& start) {
    group_ = &group;
    const int p = model_.inputs;
    group.read(Source{start.u, p}, 0, p, start_u_);
    group.read(Source{start.t, 1}, 0, 1, &origin_);
    lead_ = 1;
  }

  T time(Index step) const {
    if (step < 0) return origin_;
    if (!log_.t) {
      const Index last = step < group_->shortest ? step : -1;
      const T count = last >= 0 ? splat<T>(step + lead_) : from_lanes<T>([&](int i) {
        return std::min(step, group_->length[i] - 1) + lead_;
      });
      return select(count == 0, origin_, origin_ + count * model_.dt);
    }
    T t;
    group_->read(log_.t, step, 1, &t);
    return t;
  }

  // These two last until the next call of either.
  [[gnu::noinline]] const Sample<T>& at(Index step) {
    sample_.step = step;
    sample_.u = step < 0 ? start_u_ : u_;
    if (step >= 0 && log_.u) group_->read(log_.u, step, model_.inputs, u_);
    sample_.t = time(step);
    return sample_;
  }

  [[gnu::noinline]] const Sample<T>& leaving(Index step, const T* next_y = nullptr) {
    at(step);
    sample_.next_y = next_y;
    sample_.dt = log_.t ? time(step + 1) - sample_.t : splat<T>(model_.dt);
    return sample_;
  }

  // For a stretch, which looks for NaN at its end.
  const Sample<T>& leaving_unchecked(Index step) {
    if (model_.uses_time || model_.inputs > 0) hurried_ = leaving(step);
    hurried_.step = step;
    hurried_.unchecked = true;
    return hurried_;
  }

 private:
  const ModelSpec& model_;
  const Log& log_;
  const Group<T>* group_ = nullptr;
  T *u_, *start_u_;
  T origin_{};
  Index lead_ = 0;
  Sample<T> sample_, hurried_;
};

}  // namespace kalmanac
