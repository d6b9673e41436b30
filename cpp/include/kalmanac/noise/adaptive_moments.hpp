// A model's moments, with the noise that its rules have learned.
#pragma once

#include <memory>

#include "kalmanac/filters/spec.hpp"
#include "kalmanac/models/gather.hpp"
#include "kalmanac/noise/matching.hpp"
#include "kalmanac/noise/perturbing.hpp"

namespace kalmanac {

template <class T>
std::unique_ptr<Rule<T>> make_rule(const RuleContext<T>& context) {
  switch (context.spec.kind) {
    case RuleKind::innovation:
      return std::make_unique<InnovationRule<T>>(context);
    case RuleKind::squared_error:
      return std::make_unique<SquaredErrorRule<T>>(context);
    case RuleKind::slope_excess:
    case RuleKind::gain_excess:
      return std::make_unique<ExcessRule<T>>(context);
    case RuleKind::myers_tapley:
      return std::make_unique<MyersTapleyRule<T>>(context);
    case RuleKind::monte_carlo:
      return std::make_unique<MonteCarloRule<T>>(context);
    case RuleKind::uncertain_constants:
      return std::make_unique<UncertainConstantsRule<T>>(context);
    case RuleKind::fading:
      return std::make_unique<FadingRule<T>>(context);
    case RuleKind::none:
      break;
  }
  return nullptr;
}

// An estimated Q is for one step, or for a unit of time if the model is continuous. It starts at
// the model's, and only the first update after a prediction teaches it. A continuous model keeps
// its own integrated noise until then, and gets Q dt afterwards.
template <class T>
class AdaptiveMoments final : public Moments<T>, Learner<T> {
 public:
  AdaptiveMoments(std::shared_ptr<Moments<T>> own, const ModelSpec& model, const FilterSpec& filter,
                  const Kernels<T>& kernels, Memory<T>& memory)
      : own_(std::move(own)),
        model_(model),
        filter_(filter),
        kernels_(kernels),
        n_(model.states),
        m_(model.measurements),
        layout_(filter.process_rule, filter.measurement_rule, n_, m_, model.inputs),
        Q_(memory.take(n_ * kernels.stride)),
        noise_(memory.take((n_ + 1) * kernels.stride)),
        R_(memory.take(m_ * m_)),
        first_Q_(memory.take(static_cast<int>(layout_.R))),
        kept_(memory.take(std::max(n_, m_))),
        work_(memory.take(work_size(n_, kernels.stride))) {
    this->size = static_cast<int>(layout_.size);
    this->in_force = static_cast<int>(layout_.R);
    this->state = memory.take(this->size);
    this->learner = this;
    if (filter.process_rule.kind == RuleKind::fading && filter.process_rule.chosen.count == n_)
      this->fading = filter.process_rule.weight;
    this->constrained = own_->constrained;
    this->iterations = own_->iterations;
    rule_ = make_rule<T>({filter.process_rule, model, kernels, *own_, memory, this->state,
                          this->state + layout_.memory});
  }

  void begin(const Runs<T>& runs, Belief<T>& prior) override {
    own_->begin(runs, prior);
    if (rule_) rule_->begin(runs, filter_.first_run);
    fill(this->state, this->size, T{});
    const auto [states, k] = filter_.process_rule.chosen;
    gather(model_.Q, runs, 0, n_, n_, Q_, 1, n_);
    for (int i = 0; i < k * k && !rule_->adds(); ++i) {
      this->state[i] = Q_[states[i / k] * n_ + states[i % k]];
    }
    if (estimates_density()) mark_untaught();
    const auto [entries, count] = filter_.measurement_rule.chosen;
    if (model_.R) gather(model_.R, runs, 0, m_, m_, R_, 1, m_);
    for (int j = 0; model_.R && j < count; ++j) learned_R()[j] = R_[entries[j] * (m_ + 1)];
  }

  const Transition<T>& transition(const Belief<T>& belief, const Sample<T>& from,
                                  Health<T>& health) override {
    if (!rule_) return own_->transition(belief, from, health);
    rule_->depart(belief, from, health);
    step_ = own_->transition(belief, from, health);
    rule_->arrive(belief, step_);

    const int stride = kernels_.stride;
    const auto [states, k] = filter_.process_rule.chosen;
    const T length = estimates_density() ? from.dt : splat<T>(1);
    const Mask<T> own = estimates_density() ? untaught() : Mask<T>{};
    if (any(own)) rule_->keep_own_noise(own, elapsed() == 0, step_, length);
    elapsed() += length;
    fill(kept_, n_, splat<T>(1));
    for (int i = 0; i < k && !rule_->adds(); ++i) kept_[states[i]] = only_where(own, splat<T>(1));
    strip(n_, stride, step_.Q, step_.plant_noise, Q_);
    for (int i = 0; i < k * k; ++i)
      Q_[states[i / k] * stride + states[i % k]] += only_where(!own, this->state[i] * length);
    kernels_.assign(n_, noise_, Q_, work_);
    step_.Q = Q_;
    step_.noise = noise_;
    step_.noise_version = ++version_;
    return step_;
  }

  const Observation<T>& observation(const Belief<T>& belief, const Sample<T>& at,
                                    Health<T>& health) override {
    plain_ = &own_->observation(belief, at, health);
    if (!filter_.measurement_rule) return *plain_;
    const auto [entries, count] = filter_.measurement_rule.chosen;
    fill(kept_, m_, splat<T>(1));
    for (int j = 0; j < count; ++j) kept_[entries[j]] = only_where(!window(j).full(), splat<T>(1));
    strip(m_, m_, plain_->R, plain_->sensor_noise, R_);
    for (int j = 0; j < count; ++j)
      R_[entries[j] * (m_ + 1)] += only_where(window(j).full(), learned_R()[j]);
    observation_ = *plain_;
    observation_.R = R_;
    observation_.noise_version = ++version_;
    return observation_;
  }

  void align(const T* y, T* expected) const override { own_->align(y, expected); }
  void constrain(T* mean, T* correction) const override { own_->constrain(mean, correction); }

 private:
  void learn(const Evidence<T>& update, Health<T>& health) override {
    Evidence<T> evidence = update;
    if (update.prior.diffuse) evidence.lanes = evidence.lanes & !involves_start(update);
    match_R(evidence);
    evidence.lanes = evidence.lanes & (elapsed() > 0);
    if (any(evidence.lanes))
      rule_->learn(evidence, select(evidence.lanes, elapsed(), splat<T>(1)), health);
    elapsed() = only_where(!update.lanes, elapsed());
    T probe{};
    for (int i = 0; i < layout_.R_windows; ++i) probe += this->state[i];
    health.fail(update.lanes & !is_finite(probe), Status::update_overflow);
  }

  // The lanes in which the covariance at hand lacks some doubt about a diffuse start that the
  // measurement has met.
  static Mask<T> involves_start(const Evidence<T>& update) {
    return diffuse::lanes_where<T>([&](int i) {
      const auto before = update.prior.start(i), after = update.posterior.start(i);
      return before.active() && (after.seen() > 0 || after.count() < before.count());
    });
  }

  // Myers and Tapley: R = diag |variance of e - mean of H P H'|.
  void match_R(const Evidence<T>& evidence) {
    const auto [entries, count] = filter_.measurement_rule.chosen;
    for (int j = 0; j < count; ++j) {
      const int entry = entries[j], diagonal = entry * (m_ + 1);
      const T own = (plain_->sensor_noise ? plain_->sensor_noise : plain_->R)[diagonal];
      const T* h = plain_->Ht + entry * kernels_.stride;
      const T explained =
          kernels_.project(n_, evidence.prior.cov(), h, work_) + (plain_->R[diagonal] - own);
      const Mask<T> seen = evidence.lanes & !is_nan(evidence.y[entry]);
      window(j).push(seen, evidence.entries[entry].innovation, explained);
      learned_R()[j] =
          select(seen, select(window(j).full(), window(j).unexplained(), own), learned_R()[j]);
    }
  }

  bool estimates_density() const { return model_.continuous && rule_ && !rule_->adds(); }

  // A smoother and a saved stream keep only Q for each step, so Q itself must show that nothing has
  // been learned: it still has its first value. A rule can learn a Q of zero, so a first value of
  // zero is marked by the sign of its first entry, which any learning clears.
  void mark_untaught() {
    Mask<T> zero = every_lane<T>();
    for (int i = 0; i < this->in_force; ++i) zero = zero & (this->state[i] == 0);
    this->state[0] = select(zero, from_lanes<T>([](int) { return -0.0; }), this->state[0]);
    copy(this->state, this->in_force, first_Q_);
  }

  Mask<T> untaught() const {
    const auto sign = [](const T& value) {
      return from_lanes<T>([&](int i) { return std::copysign(1.0, lane(value, i)); });
    };
    Mask<T> same = sign(this->state[0]) == sign(first_Q_[0]);
    for (int i = 0; i < this->in_force; ++i) same = same & (this->state[i] == first_Q_[i]);
    return same;
  }

  // Copies `whole` without the model's own noise in the rows and columns that are not `kept_`.
  void strip(int size, int stride, const T* whole, const T* own, T* out) const {
    for (int j = 0; j < size; ++j) {
      for (int i = 0, at = j * stride; i < size; ++i, ++at) {
        out[at] = select(kept_[i] * kept_[j] != 0, whole[at], own ? whole[at] - own[at] : T{});
      }
    }
  }

  T& elapsed() { return this->state[layout_.elapsed]; }
  T* learned_R() { return this->state + layout_.R; }
  MatchingWindow<T> window(int j) {
    return {filter_.measurement_rule, this->state + layout_.R_windows, j};
  }

  std::shared_ptr<Moments<T>> own_;
  const ModelSpec& model_;
  const FilterSpec& filter_;
  const Kernels<T>& kernels_;
  int n_, m_;
  LearnedLayout layout_;
  T *Q_, *noise_, *R_, *first_Q_, *kept_, *work_;
  std::unique_ptr<Rule<T>> rule_;
  Transition<T> step_;
  Observation<T> observation_;
  const Observation<T>* plain_ = nullptr;
  Index version_ = 0;
};

}  // namespace kalmanac
