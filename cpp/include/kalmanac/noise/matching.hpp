// Rules that match the noise to the innovations e, or to the corrections d = K e.
#pragma once

#include "kalmanac/core/jacobi.hpp"
#include "kalmanac/noise/rule.hpp"

namespace kalmanac {

// Q = d d', smoothed.
template <class T>
class InnovationRule final : public Rule<T> {
 public:
  using Rule<T>::Rule;

  void learn(const Evidence<T>& evidence, const T& elapsed, Health<T>&) override {
    this->take_correction(evidence);
    fill(this->estimate_, square(this->k_), T{});
    this->add_outer(this->estimate_, splat<T>(1));
    this->blend(evidence.lanes, this->spec_.weight, elapsed);
  }
};

// Scheffer's 7.42: Q_i = q0_i e'e.
template <class T>
class SquaredErrorRule final : public Rule<T> {
 public:
  using Rule<T>::Rule;

  void learn(const Evidence<T>& evidence, const T& elapsed, Health<T>&) override {
    T squares{};
    for (int j = 0; j < this->m_; ++j) {
      squares += only_where(!is_nan(evidence.y[j]), square(evidence.entries[j].innovation));
    }
    for (int i = 0; i < this->k_; ++i) {
      this->estimate_[i * this->k_ + i] = squares * this->spec_.scales[i];
    }
    this->blend(evidence.lanes, this->spec_.weight, elapsed);
  }
};

// Scheffer's 7.43, Q_i = sum_j H_ji^2 E_jj, and 7.44, Q = K E K', where E is the smoothed e e' - R
// without its negative part.
template <class T>
class ExcessRule final : public Rule<T> {
 public:
  explicit ExcessRule(const RuleContext<T>& context)
      : Rule<T>(context),
        gain_(context),
        scaled_(context.memory.take((2 * this->m_ + 1) * this->m_)) {}

  void learn(const Evidence<T>& evidence, const T& elapsed, Health<T>&) override {
    const int m = this->m_;
    const Observation<T>& sensor = evidence.observation;
    T* E = this->memory_;
    for (int j = 0; j < m; ++j) {
      for (int i = 0; i < m; ++i) {
        const T excess = evidence.entries[i].innovation * evidence.entries[j].innovation -
                         sensor.R[j * sensor.noise_stride + i];
        const Mask<T> seen = evidence.lanes & !is_nan(evidence.y[i] + evidence.y[j]);
        E[j * m + i] += only_where(seen, (excess - E[j * m + i]) * this->spec_.weight);
        scaled_[j * m + i] = only_where(seen, E[j * m + i]);
      }
    }
    fill(this->estimate_, square(this->k_), T{});
    this->spec_.kind == RuleKind::slope_excess ? through_slopes(sensor) : through_gain(evidence);
    this->blend(evidence.lanes, 1, elapsed);
  }

 private:
  void through_slopes(const Observation<T>& sensor) {
    for (int i = 0; i < this->k_; ++i) {
      for (int j = 0; j < this->m_; ++j) {
        const T slope = sensor.Ht[j * this->kernels_.stride + this->chosen_[i]];
        this->estimate_[i * this->k_ + i] += square(slope) * max(scaled_[j * this->m_ + j], T{});
      }
    }
  }

  // The eigenvalues are taken in units of the sensor's deviations.
  void through_gain(const Evidence<T>& evidence) {
    const int m = this->m_;
    const Observation<T>& sensor = evidence.observation;
    T *V = scaled_ + m * m, *unit = V + m * m;
    for (int j = 0; j < m; ++j) {
      const T variance = sensor.R[j * sensor.noise_stride + j], own = scaled_[j * m + j];
      unit[j] = sqrt(select(variance > 0, variance, select(own > 0, own, splat<T>(1))));
    }
    for (int j = 0; j < m; ++j) {
      for (int i = 0; i < m; ++i) {
        scaled_[j * m + i] /= unit[i] * unit[j];
        V[j * m + i] = splat<T>(i == j);
      }
    }
    diagonalise(m, scaled_, V);
    gain_.compute(evidence);
    for (int j = 0; j < m; ++j) {
      for (int i = 0; i < m; ++i) V[j * m + i] *= unit[i];
      gain_.apply(V + j * m, this->vector_);
      this->add_outer(this->estimate_, max(scaled_[j * m + j], T{}));
    }
  }

  ChosenGain<T> gain_;
  T* scaled_;
};

// The last values of a residual, and of the variance that it would have without the noise sought.
template <class T>
class MatchingWindow {
 public:
  // Window number `index` among those at `first`.
  MatchingWindow(const NoiseRule& spec, T* first, int index)
      : length_(spec.window),
        centred_(spec.centred),
        values_(first + index * LearnedLayout::window_size(length_)),
        explained_(values_ + length_) {}

  Mask<T> full() const { return explained_[length_] >= length_; }

  // Until the window is full its oldest place is free, and holds a number until the next push.
  T& spare() { return explained_[length_ - 1]; }

  void push(const Mask<T>& lanes, const T& value, const T& explained) {
    for (int i = length_ - 1; i >= 0; --i) {
      values_[i] = select(lanes, i ? values_[i - 1] : value, values_[i]);
      explained_[i] = select(lanes, i ? explained_[i - 1] : explained, explained_[i]);
    }
    explained_[length_] += only_where(lanes & !full(), splat<T>(1));
  }

  // |the residual's variance - the mean of what is explained|
  T unexplained() const {
    T mean{}, explained{}, squares{};
    for (int i = 0; centred_ && i < length_; ++i) mean += values_[i] * (1.0 / length_);
    for (int i = 0; i < length_; ++i) {
      squares += square(values_[i] - mean);
      explained += explained_[i];
    }
    return abs(squares * (1.0 / (length_ - centred_)) - explained * (1.0 / length_));
  }

 private:
  int length_;
  bool centred_;
  T *values_, *explained_;  // and then their count
};

// Myers and Tapley: Q = diag |variance of d - mean of (F P F' - P after the update)|.
template <class T>
class MyersTapleyRule final : public Rule<T> {
 public:
  using Rule<T>::Rule;

  // F P F' is the prior less the noise that was added, so this sums that noise's excess over Q dt.
  void keep_own_noise(const Mask<T>& lanes, const Mask<T>& first, const Transition<T>& step,
                      const T& dt) override {
    for (int i = 0; i < this->k_; ++i) {
      MatchingWindow<T> window(this->spec_, this->memory_, i);
      const T excess = step.Q[this->chosen_[i] * (this->kernels_.stride + 1)] -
                       this->Q_[i * (this->k_ + 1)] * dt;
      T& sum = window.spare();
      sum = select(lanes & !window.full(), only_where(!first, sum) + excess, sum);
    }
  }

  void learn(const Evidence<T>& evidence, const T& elapsed, Health<T>&) override {
    const int k = this->k_;
    T *before = this->root_, *after = before + this->kernels_.stride;
    this->kernels_.variances(this->n_, evidence.prior.cov(), before);
    this->kernels_.variances(this->n_, evidence.posterior.cov(), after);
    this->take_correction(evidence);
    Mask<T> full{};
    for (int i = 0; i < k; ++i) {
      const int state = this->chosen_[i];
      MatchingWindow<T> window(this->spec_, this->memory_, i);
      const T excess = only_where(!window.full(), window.spare());
      window.push(evidence.lanes, this->vector_[i] / sqrt(elapsed),
                  (before[state] - after[state] - excess) / elapsed - this->Q_[i * k + i]);
      this->estimate_[i * k + i] = window.unexplained();
      full = window.full();
    }
    this->blend(evidence.lanes & full, 1, splat<T>(1));
  }
};

// Adds (1 / weight - 1) F P F'.
template <class T>
class FadingRule final : public Rule<T> {
 public:
  using Rule<T>::Rule;

  bool adds() const override { return true; }

  void arrive(const Belief<T>& belief, const Transition<T>& step) override {
    this->take_root(belief);
    fill(this->Q_, square(this->k_), T{});
    for (int j = 0; j < this->n_; ++j) {
      for (int i = 0; i < this->k_; ++i)
        this->vector_[i] = this->carried_root(step.F, this->chosen_[i], j);
      this->add_outer(this->Q_, splat<T>(1 / this->spec_.weight - 1));
    }
  }
};

}  // namespace kalmanac
