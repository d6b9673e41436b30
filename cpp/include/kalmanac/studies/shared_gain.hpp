// A linear filter that meets the same matrices and gaps in every run has the same covariances and
// gains in every run. They are found once, by the ordinary filter, and only the means are run.
#pragma once

#include "kalmanac/studies/contenders.hpp"

namespace kalmanac {

template <class S, int LargestFixed, class T = typename S::Scalar>
class SharedGainContender final : public Contender<T> {
 public:
  SharedGainContender(const Entrant& entrant, const Source& pattern, int stretch)
      : n_(entrant.model->states),
        m_(entrant.model->measurements),
        scored_as_is_(entrant.filter->form == FormId::ud && entrant.own.count == n_),
        parts_(*entrant.model, *entrant.filter),
        filter_(parts_.filter),
        timeline_(*entrant.model, entrant.log, parts_.memory),
        track_(parts_.kernels, parts_.form, stretch, parts_.memory),
        innovations_(parts_.memory.take(m_)),
        table_(static_cast<std::size_t>(entrant.log.steps * entries(n_, m_))) {
    const Group<T> group(entrant.log, 0);
    begin(group);
    Belief<T> predicted = Belief<T>::take(parts_.memory, n_, n_);
    for (Index step = 0; step < entrant.log.steps && any(filter_.health.live()); ++step) {
      fill(filter_.belief.mean(), n_, T{});
      if (step > 0) filter_.predict([&]() -> auto& { return timeline_.leaving(step - 1); });
      predicted.assign(filter_.belief);
      tabulate(step, predicted, pattern ? pattern.at(0, step % pattern.steps) : nullptr);
      if (any(filter_.health.live())) sound_steps_ = step + 1;
    }
  }

  const Track<T>& track() const override { return track_; }

  void begin(const Group<T>& group) override {
    filter_.begin(group.runs);
    timeline_.begin(group);
  }

  void advance(Index first, int count, const T* y, const Mask<T>&) override {
    run<LargestFixed>(first, count, y);
  }

 private:
  // Of the table, for one step: the covariance, then for each measurement its column of the gain
  // and of the whitening matrix.
  static Index entries(Index n, Index m) { return (n + 1) * n + m * (n + m); }

  // The response to a unit innovation in each entry, from a zero mean.
  void tabulate(Index step, const Belief<T>& predicted, const double* taken) {
    double *cov = table_.data() + step * entries(n_, m_), *column = cov + (n_ + 1) * n_;
    const Sample<T> at = timeline_.at(step);
    for (int j = 0; j < m_; ++j, column += n_ + m_) {
      filter_.belief.assign(predicted);
      fill(filter_.belief.mean(), n_, T{});
      const Observation<T>& observation = filter_.observe(at);
      fill(observation.mean, m_, T{});
      for (int k = 0; k < m_; ++k) {
        innovations_[k] = !taken || taken[k] != 0 ? splat<T>(k == j) : not_a_number<T>();
      }
      filter_.update_with(innovations_, observation, parts_.channel);
      for (int i = 0; i < n_; ++i) column[i] = lane(filter_.belief.mean()[i], 0);
      for (int k = 0; k < m_; ++k) {
        const double whitened = lane(parts_.channel.entries[k].whitened(), 0);
        column[n_ + k] = is_nan(whitened) ? 0 : whitened;
      }
    }
    for (int k = 0; k < (n_ + 1) * n_; ++k) cov[k] = lane(filter_.belief.cov()[k], 0);
  }

  template <int N>
  void run(Index first, int count, const T* y) {
    if constexpr (N > 0) {
      if (n_ != N) return run<N - 1>(first, count, y);
    }
    const Shape<T, N> s(n_);
    const int n = s.n(), m = m_;
    Moments<T>& model = *parts_.moments;
    T* __restrict mean = filter_.belief.mean(), * __restrict e = innovations_;
    for (int k = 0; k < count; ++k, y += m) {
      const Index step = first + k;
      const double *cov = table_.data() + step * entries(n, m), *columns = cov + (n + 1) * n;
      T* __restrict head = track_.head(k);
      if (step > 0) predict(s, step, head);
      const Observation<T>* fixed = model.fixed_observation;
      const T* expected = fixed ? nullptr : filter_.observe(timeline_.at(step)).mean;
      T nis{}, freedom{};
      for (int j = 0; j < m; ++j) {
        const T predicted = fixed ? s.dot(s.column(fixed->Ht, j), mean) : expected[j];
        e[j] = only_where(!is_nan(y[j]), y[j] - predicted);
        freedom += only_where(!is_nan(y[j]), splat<T>(1));
        T whitened = e[0] * columns[n + j];
        for (int i = 1; i <= j; ++i) whitened += e[i] * columns[i * (n + m) + n + j];
        nis += square(whitened);
      }
      for (int i = 0; i < n; ++i) {
        T sum = mean[i];
        for (int j = 0; j < m; ++j) sum += e[j] * columns[j * (n + m) + i];
        head[i] = mean[i] = sum;
      }
      for (int i = 0; !scored_as_is_ && i < (n + 1) * n; ++i) head[2 * n + i] = cov[i];
      track_.nis[k] = nis;
      track_.step[k] = {freedom, step < sound_steps_ ? every_lane<T>() : Mask<T>{}, false,
                        scored_as_is_ ? cov : nullptr};
    }
  }

  template <class Sized>
  KALMANAC_INLINE void predict(Sized s, Index step, T* room) {
    Moments<T>& model = *parts_.moments;
    T* mean = filter_.belief.mean();
    const T* next = room;
    if (model.fixed_transition) {
      for (int i = 0; i < s.n(); ++i) room[i] = s.times(model.fixed_transition->F, i, mean);
    } else {
      next = model.transition(filter_.belief, timeline_.leaving(step - 1), filter_.health).mean;
    }
    for (int i = 0; i < s.n(); ++i) mean[i] = next[i];
  }

  int n_, m_;
  bool scored_as_is_;
  Assembly<S> parts_;
  GaussianFilter<S>& filter_;
  Timeline<T> timeline_;
  Track<T> track_;
  T* innovations_;
  std::vector<double> table_;
  Index sound_steps_ = 0;
};

}  // namespace kalmanac
