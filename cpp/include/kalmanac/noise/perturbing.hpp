// Rules that send perturbed states or parameters through the model.
#pragma once

#include "kalmanac/models/limits.hpp"
#include "kalmanac/noise/rule.hpp"
#include "kalmanac/random/normal.hpp"

namespace kalmanac {

// A point is a belief with no variance, so any model takes it. One at which the model fails is
// left out, and a filter fails only if too few remain.
template <class T>
class PerturbingRule : public Rule<T> {
 public:
  explicit PerturbingRule(const RuleContext<T>& context)
      : Rule<T>(context),
        model_(context.model),
        moments_(context.moments),
        point_(Belief<T>::take(context.memory, this->n_, this->kernels_.stride)),
        normals_(context.memory.take(2 * (this->n_ + context.model.parameters))) {}

  void begin(const Runs<T>& runs, Index first_run) override {
    const auto whole = [](Index value) {
      return bit_cast<double>(static_cast<std::uint64_t>(value));
    };
    const auto bits = [&](const Index* values, Index offset) {
      return bit_cast<Bits<T>>(from_lanes<T>([&](int i) { return whole(values[i] + offset); }));
    };
    random_ = {this->spec_.seed, bits(runs.index, first_run)};
    first_step_ = bits(runs.first_step, 0);
  }

 protected:
  // Sets `normals_` to draw number `draw` of a sample, taken again until it is within the bound.
  void draw_normals(Index sample, int draw, int count) {
    const auto pairs = static_cast<std::uint64_t>(count + 1) / 2;
    const Bits<T> block = (first_step_ + static_cast<std::uint64_t>(sample)) * pairs;
    T* trial = normals_ + count;
    Mask<T> wanted = every_lane<T>();
    for (Index attempt = 0; any(wanted); ++attempt) {
      random_.normals(RandomStream::noise_rule, attempt * this->spec_.samples + draw, count, trial,
                      block);
      copy_where(wanted, trial, count, normals_);
      T length{};
      for (int i = 0; i < count; ++i) length += square(trial[i]);
      wanted = wanted & (length > this->spec_.bound);
    }
  }

  // Takes `point_` through one step of the model, in the lanes given.
  void carry(Sample<T> from, const Mask<T>& lanes) {
    from.mean_only = true;
    trial_.reset();
    trial_.retire(!lanes);
    moments_.constrain(point_.mean(), nullptr);
    copy(moments_.transition(point_, from, trial_).mean, this->n_, point_.mean());
  }

  const ModelSpec& model_;
  Moments<T>& moments_;
  Belief<T> point_;
  Health<T> trial_;
  T* normals_;

 private:
  RandomSource<T> random_{};
  Bits<T> first_step_{};
};

// Lu, Martin and Morris, (18) to (21): x_k is drawn from the last posterior, d_k = K (y -
// h(f(x_k))), and Q is their covariance, or their mean square if not `centred`. Without draws it
// takes the limit for a linear model, K H F P F' H' K', plus d d' for the mean.
template <class T>
class MonteCarloRule final : public PerturbingRule<T> {
 public:
  explicit MonteCarloRule(const RuleContext<T>& context)
      : PerturbingRule<T>(context),
        gain_(context),
        mean_(this->memory_),
        factor_(mean_ + this->n_),
        u_(factor_ + this->n_ * this->n_),
        clock_(u_ + context.model.inputs),
        draws_(clock_ + 2),
        error_(context.memory.take(this->m_)),
        centre_(context.memory.take(this->k_)) {}

  // Keeps S for the draws, or F S for the formula.
  void arrive(const Belief<T>& belief, const Transition<T>& step) override {
    const int n = this->n_;
    this->take_root(belief);
    for (int j = 0; j < n; ++j) {
      for (int i = 0; i < n; ++i) {
        factor_[j * n + i] = this->spec_.samples == 0 ? this->carried_root(step.F, i, j)
                             : i < j                  ? T{}
                                                      : this->root_[j * this->kernels_.stride + i];
      }
    }
  }

  void depart(const Belief<T>& belief, const Sample<T>& from, Health<T>&) override {
    copy(belief.mean(), this->n_, mean_);
    if (this->model_.inputs > 0) copy(from.u, this->model_.inputs, u_);
    clock_[0] = from.t;
    clock_[1] = from.dt;
  }

  void learn(const Evidence<T>& evidence, const T& elapsed, Health<T>& health) override {
    gain_.compute(evidence);
    fill(this->estimate_, square(this->k_), T{});
    this->spec_.samples > 0 ? by_draws(evidence, health) : by_formula(evidence);
    if (!this->spec_.centred) this->add_outer(this->estimate_, splat<T>(1));
    this->blend(evidence.lanes, this->spec_.weight, elapsed);
  }

 private:
  // These two add the covariance to the estimate, and leave the mean in `vector_`.

  void by_formula(const Evidence<T>& evidence) {
    for (int j = 0; j < this->n_; ++j) {
      for (int i = 0; i < this->m_; ++i) {
        error_[i] =
            gain_.dot(evidence.observation.Ht + i * this->kernels_.stride, factor_ + j * this->n_);
      }
      gain_.apply(error_, this->vector_);
      this->add_outer(this->estimate_, splat<T>(1));
    }
    this->take_correction(evidence);
  }

  void by_draws(const Evidence<T>& evidence, Health<T>& health) {
    const int k = this->k_, samples = this->spec_.samples;
    T count{};
    fill(centre_, k, T{});
    for (int draw = 0; draw < samples; ++draw) {
      const Mask<T> sound = correct_draw(evidence, draw);
      count += only_where(sound, splat<T>(1));
      for (int i = 0; i < k; ++i) {
        centre_[i] += only_where(sound, this->vector_[i]);
        const T kept = select(sound, this->vector_[i], not_a_number<T>());
        draws_[draw * k + i] = select(evidence.lanes, kept, draws_[draw * k + i]);
      }
    }
    health.fail(evidence.lanes & (2 * count < samples + 2), Status::draws_failed);
    for (int i = 0; i < k; ++i) centre_[i] /= count;
    const T share = 1 / (count - this->spec_.centred);
    for (const T* d = draws_; d < draws_ + samples * k; d += k) {
      for (int i = 0; i < k; ++i) this->vector_[i] = only_where(!is_nan(d[i]), d[i] - centre_[i]);
      this->add_outer(this->estimate_, share);
    }
    copy(centre_, k, this->vector_);
  }

  // Sets `vector_` to d_k, and returns the lanes in which there is one.
  Mask<T> correct_draw(const Evidence<T>& evidence, int draw) {
    const int n = this->n_;
    T* x = this->point_.mean();
    this->draw_normals(evidence.at.step, draw, n);
    copy(mean_, n, x);
    for (int j = 0; j < n; ++j) {
      for (int i = j; i < n; ++i) x[i] += factor_[j * n + i] * this->normals_[j];
    }
    this->carry({evidence.at.step - 1, u_, clock_[0], clock_[1]}, evidence.lanes);
    this->moments_.constrain(x, nullptr);
    Sample<T> at = evidence.at;
    at.y = evidence.y;
    T* expected = this->moments_.observation(this->point_, at, this->trial_).mean;
    this->moments_.align(evidence.y, expected);
    for (int j = 0; j < this->m_; ++j) error_[j] = evidence.y[j] - expected[j];
    gain_.apply(error_, this->vector_);
    return this->trial_.live();
  }

  ChosenGain<T> gain_;
  T *mean_, *factor_, *u_, *clock_, *draws_, *error_, *centre_;
};

// Valappil and Georgakis: adds what the doubt about some constants does to one step. That is J C J'
// for their sensitivities J and variances C, or the covariance of the step over draws of them.
template <class T>
class UncertainConstantsRule final : public PerturbingRule<T> {
 public:
  explicit UncertainConstantsRule(const RuleContext<T>& context)
      : PerturbingRule<T>(context),
        count_(this->spec_.uncertain.count),
        nominal_(context.memory.take(count_)),
        reference_(context.memory.take(this->n_)),
        sums_(context.memory.take(this->k_)) {}

  bool adds() const override { return true; }

  void depart(const Belief<T>& belief, const Sample<T>& from, Health<T>& health) override {
    fill(this->Q_, square(this->k_), T{});
    fill(this->normals_, count_, T{});
    step_from(belief, from, health.live());
    copy(this->point_.mean(), this->n_, reference_);
    const Mask<T> lanes = this->trial_.live();  // the model's own transition reports the others
    health.fail(lanes & !(this->spec_.samples > 0 ? by_draws(belief, from, lanes)
                                                  : by_slopes(belief, from, lanes)),
                Status::draws_failed);
  }

 private:
  static constexpr double kStep = 1e-3;  // of a central difference, in deviations

  Mask<T> by_slopes(const Belief<T>& belief, const Sample<T>& from, Mask<T> sound) {
    for (int j = 0; j < count_; ++j) {
      this->normals_[j] = splat<T>(-kStep);
      sound = deviation(belief, from, sound);
      copy(this->vector_, this->k_, sums_);
      this->normals_[j] = splat<T>(kStep);
      sound = deviation(belief, from, sound);
      for (int i = 0; i < this->k_; ++i) this->vector_[i] -= sums_[i];
      this->add_outer(this->Q_, splat<T>(0.25 / (kStep * kStep)));
      this->normals_[j] = T{};
    }
    return sound;
  }

  Mask<T> by_draws(const Belief<T>& belief, const Sample<T>& from, const Mask<T>& lanes) {
    const int k = this->k_;
    T count{};
    fill(sums_, k, T{});
    for (int draw = 0; draw < this->spec_.samples; ++draw) {
      this->draw_normals(from.step + 1, draw, count_);
      count += only_where(deviation(belief, from, lanes), splat<T>(1));
      for (int i = 0; i < k; ++i) sums_[i] += this->vector_[i];
      this->add_outer(this->Q_, splat<T>(1));
    }
    copy(sums_, k, this->vector_);
    this->add_outer(this->Q_, -1 / count);
    for (int i = 0; i < k * k; ++i) this->Q_[i] /= count - 1;
    return 2 * count >= this->spec_.samples + 2;
  }

  // Sets `vector_` to the step less the nominal one, or to zero outside the lanes returned.
  Mask<T> deviation(const Belief<T>& belief, const Sample<T>& from, const Mask<T>& lanes) {
    step_from(belief, from, lanes);
    T* x = this->point_.mean();
    Angles(this->model_.state_angles).bring_near(reference_, x);
    for (int i = 0; i < this->k_; ++i) {
      const int state = this->chosen_[i];
      this->vector_[i] = only_where(this->trial_.live(), x[state] - reference_[state]);
    }
    return this->trial_.live();
  }

  // With each constant moved by its entry of `normals_`, in deviations.
  void step_from(const Belief<T>& belief, const Sample<T>& from, const Mask<T>& lanes) {
    const int n = this->n_;
    const int* index = this->spec_.uncertain.index;
    T* params = this->moments_.parameters();
    copy(belief.mean(), n, this->point_.mean());
    for (int j = 0; j < count_; ++j) {
      T& constant = index[j] < n ? this->point_.mean()[index[j]] : params[index[j] - n];
      nominal_[j] = constant;
      constant += this->normals_[j] * this->spec_.scales[j];
    }
    this->carry(from, lanes);
    for (int j = 0; j < count_; ++j) {
      if (index[j] >= n) params[index[j] - n] = nominal_[j];
    }
  }

  int count_;
  T *nominal_, *reference_, *sums_;
};

}  // namespace kalmanac
