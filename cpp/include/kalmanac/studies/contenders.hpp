// The filters of a study, each taken through a few steps at a time.
#pragma once

#include "kalmanac/drivers/group.hpp"
#include "kalmanac/drivers/solo_filter.hpp"
#include "kalmanac/studies/job.hpp"

namespace kalmanac {

// What a filter made of each step of a stretch.
template <class T>
struct Track {
  struct Step {
    T freedom;      // of the NIS
    Mask<T> sound;  // the filter has not failed
    bool diffuse;   // if so, the head holds the deviations in place of its correction
    const double* factors = nullptr;  // if set, every run's L and D, in place of the head's
  };

  Track(const Kernels<T>& of, FormId its_form, int steps, Memory<T>& memory)
      : kernels(of),
        form(its_form),
        head_size(Belief<T>::head_columns(of.n) * of.stride),
        heads(memory.take(steps * head_size)),
        nis(memory.take(steps)),
        step(memory.template take_as<Step>(steps)) {}

  T* head(int k) const { return heads + k * head_size; }

  Kernels<T> kernels;
  FormId form;
  int head_size;
  T *heads, *nis;
  Step* step;
};

template <class T>
class Contender {
 public:
  virtual ~Contender() = default;
  virtual const Track<T>& track() const = 0;
  virtual void begin(const Group<T>& group) = 0;
  // Fills the track from `count` rows of y, for the lanes that are `wanted`.
  virtual void advance(Index first, int count, const T* y, const Mask<T>& wanted) = 0;
};

template <class S, class T = typename S::Scalar>
class GaussianContender final : public Contender<T>, Guide<T> {
 public:
  GaussianContender(const Entrant& entrant, int stretch)
      : model_(*entrant.model),
        parts_(model_, *entrant.filter),
        filter_(parts_.filter),
        timeline_(model_, entrant.log, parts_.memory),
        track_(parts_.kernels, parts_.form, stretch, parts_.memory) {}

  const Track<T>& track() const override { return track_; }

  void begin(const Group<T>& group) override {
    filter_.begin(group.runs);
    timeline_.begin(group);
  }

  void advance(Index first, int count, const T* y, const Mask<T>& wanted) override {
    const int m = model_.measurements;
    filter_.health.retire(!wanted);
    for (int k = 0; k < count;) {
      T observed{};
      const bool eligible = first + k > 0 && filter_.ordinary(parts_.channel);
      const int whole = eligible ? filter_.count_whole_rows(y + k * m, m, count - k, observed) : 0;
      const int end = k + std::max(whole, 1);
      if (whole > 0 && stretch(first, k, whole, y + k * m, observed)) k = end;
      for (; k < end; ++k) single_step(first + k, k, y + k * m);
    }
  }

 private:
  bool stretch(Index first, int from, int count, const T* y, const T& observed) {
    Steps<T> steps;
    steps.count = count;
    steps.guide = this;
    steps.heads = track_.head(from);
    steps.nis = track_.nis + from;
    stretch_start_ = first + from;
    if (!filter_.run_ordinary(steps, y, nullptr, observed, parts_.channel)) return false;
    for (int k = from; k < from + count; ++k) {
      track_.step[k] = {splat<T>(model_.measurements), filter_.health.live(), false};
    }
    return true;
  }

  const Transition<T>& transition(int i) override {
    const Sample<T>& from = timeline_.leaving_unchecked(stretch_start_ + i - 1);
    return parts_.moments->transition(filter_.belief, from, filter_.health);
  }

  void single_step(Index step, int k, const T* y) {
    Channel<T>& channel = parts_.channel;
    if (step > 0) filter_.predict([&]() -> auto& { return timeline_.leaving(step - 1, y); });
    filter_.update(y, [&]() -> auto& { return timeline_.at(step); }, channel);
    T freedom{};
    for (int j = 0; j < channel.size; ++j) {
      const Entry<T>& entry = channel.entries[j];
      freedom += only_where(!is_nan(entry.innovation + entry.residual), splat<T>(1));
    }
    const bool flat = filter_.summarise(track_.head(k));
    if (flat) filter_.deviations(track_.head(k) + parts_.kernels.stride);
    track_.nis[k] = channel.nis;
    track_.step[k] = {freedom, filter_.health.live(), flat};
  }

  const ModelSpec& model_;
  Assembly<S> parts_;
  GaussianFilter<S>& filter_;
  Timeline<T> timeline_;
  Track<T> track_;
  Index stretch_start_ = 0;
};

// Each run has a filter of its own.
template <class S, class T = typename S::Scalar>
class SoloContender final : public Contender<T> {
 public:
  SoloContender(const Entrant& entrant, int stretch)
      : entrant_(entrant),
        n_(entrant.model->states),
        m_(entrant.model->measurements),
        track_(select_kernels<S>(FormId::joseph, n_), FormId::joseph, stretch, memory_),
        timeline_(*entrant.model, entrant.log, plain_),
        y_(plain_.take(m_)),
        mean_(plain_.take(n_)),
        cov_(plain_.take(n_ * n_)) {
    for (int i = 0; i < kLanes<T>; ++i) {
      filters_.push_back(select_solo_filter<S>(*entrant.model, *entrant.filter));
    }
  }

  const Track<T>& track() const override { return track_; }

  void begin(const Group<T>& group) override { runs_ = group.runs; }

  void advance(Index first, int count, const T* y, const Mask<T>& wanted) override {
    for (int k = 0; k < count; ++k) {
      T sound{};
      for (int i = 0; i < kLanes<T>; ++i) {
        if (lane(wanted, i)) set_lane(sound, i, step(i, first + k, k, y + k * m_));
      }
      track_.step[k].sound = sound != 0;
    }
  }

 private:
  bool step(int i, Index at, int k, const T* y) {
    SoloFilter& filter = *filters_[static_cast<std::size_t>(i)];
    const Group<double> run(entrant_.log, runs_.index[i]);
    timeline_.begin(run);
    for (int j = 0; j < m_; ++j) y_[j] = lane(y[j], i);
    at == 0 ? filter.begin(runs_.index[i], 0) : filter.predict(timeline_.leaving(at - 1, y_));
    if (filter.status() == Status::ok) filter.update(y_, timeline_.at(at), nullptr, true);
    if (filter.status() != Status::ok) return false;

    const Reading reading = filter.reading();
    filter.moments(mean_, cov_);
    T* head = track_.head(k);
    for (int j = 0; j < n_; ++j) set_lane(head[j], i, mean_[j]);
    for (int j = 0; j < n_ * n_; ++j) set_lane(head[2 * n_ + j], i, cov_[j]);
    int freedom = 0;
    for (int j = 0; j < m_; ++j) freedom += !is_nan(reading.entries[j].whitened());
    set_lane(track_.step[k].freedom, i, freedom);
    set_lane(track_.nis[k], i, reading.nis);
    return true;
  }

  const Entrant& entrant_;
  int n_, m_;
  HeapMemory<T> memory_;
  HeapMemory<double> plain_;
  Track<T> track_;
  Timeline<double> timeline_;
  double *y_, *mean_, *cov_;
  std::vector<std::unique_ptr<SoloFilter>> filters_;
  Runs<T> runs_;
};

}  // namespace kalmanac
