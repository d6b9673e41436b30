// A Gaussian filter: a model's moments joined to a form's kernels.
#pragma once

#include <optional>

#include "kalmanac/filters/decorrelator.hpp"
#include "kalmanac/filters/degenerate.hpp"

namespace kalmanac {

// What one sensor's update needs and leaves behind.
template <class T>
struct Channel {
  // Entry d of `gate` is the largest NIS accepted with d degrees of freedom; null accepts all.
  Channel(const Kernels<T>& kernels, int count, const double* gate_limits, Memory<T>& memory)
      : size(count),
        gate(gate_limits),
        decorrelator(kernels, count, memory),
        present(memory.take(2 * count)),
        entries(memory.template take_as<Entry<T>>(count)) {
    clear();
  }

  void clear() {
    nis = not_a_number<T>();
    for (int j = 0; j < size; ++j) entries[j].innovation = nis;
  }

  int size;
  const double* gate;
  Decorrelator<T> decorrelator;
  T* present;  // 1 or 0 for each entry; an update then uses it as room for two numbers each
  Entry<T>* entries;
  T nis;  // NaN if every entry was missing
  Mask<T> rejected{};
};

// S is a shape with the layout of the kernels. After a failure the belief is not meaningful; the
// cause is in `health`. Firmware without a diffuse start leaves its code out.
template <class S, bool MayBeDiffuse = true>
class GaussianFilter {
 public:
  using T = typename S::Scalar;

  // `exact` says that R may be singular.
  GaussianFilter(const Kernels<T>& kernels, Moments<T>& moments, bool exact, Memory<T>& memory)
      : belief(Belief<T>::take(memory, kernels.n, kernels.stride)),
        kernels_(kernels),
        moments_(moments),
        exact_(exact),
        work_(memory.take(work_size(kernels.n, kernels.stride))),
        degenerate_(kernels, work_, memory),
        before_(Belief<T>::take(memory, kernels.n, kernels.stride)),
        prior_(Belief<T>::take(memory, kernels.n, kernels.stride)) {}

  Belief<T> belief;
  Likelihood<T> likelihood;
  Health<T> health;

  // Makes room for a belief with a diffuse start. `linear` says whether the model is.
  void admit_diffuse(Memory<T>& memory, bool linear, bool gated) {
    using diffuse::Haste;
    if (start_) return;
    const Haste haste = !linear ? Haste::at_once : moments_.learner ? Haste::learning : Haste::none;
    start_.emplace(kernels_, haste, work_, memory);
    belief.admit_diffuse(memory);
    if (gated) before_.admit_diffuse(memory);
    if (moments_.learner || moments_.iterations > 1) prior_.admit_diffuse(memory);
  }

  // The smoother shares these.
  diffuse::Start<T>& start() { return *start_; }
  T* work() const { return work_; }

  void begin(const Runs<T>& runs) {
    fill(belief.data, belief.size(), T{});
    belief.diffuse = false;
    likelihood = {};
    health.reset();
    moments_.begin(runs, belief);
  }

  // `from()` and `at()` give the Sample, and are called only if the model needs it.
  template <class From>
  KALMANAC_INLINE void predict(From from) {
    const Transition<T>* fixed = moments_.fixed_transition;
    Mask<T> finite;
    if (__builtin_expect(exact_ || is_diffuse(), false)) {
      finite = predict_degenerate(from());
    } else {
      const Transition<T>& step = fixed ? *fixed : moments_.transition(belief, from(), health);
      finite = run(Steps<T>::prediction(step, fixed)).finite;
    }
    health.fail(!finite, Status::prediction_overflow);
    if (moments_.constrained) moments_.constrain(belief.mean(), nullptr);
  }

  // If y is given, the model need not be defined for the entries that it lacks.
  const Observation<T>& observe(const Sample<T>& at, const T* y = nullptr) {
    Sample<T> measured{at.step, at.u, at.t};  // a whole copy would stall on the fields just written
    measured.y = y;
    return moments_.observation(belief, measured, health);
  }

  // Updates with the model's own sensor. Entries of y that are NaN are missing.
  template <class At>
  KALMANAC_INLINE void update(const T* y, At at, Channel<T>& channel) {
    if (!take(y, channel)) return;
    const Observation<T>* fixed = moments_.fixed_observation;
    if (fixed) return absorb(y, *fixed, nullptr, channel, channel.gate);
    if (moments_.signal) {
      channel.nis = moments_.signal->account(y, at().step, channel.entries, likelihood, health);
      return;
    }
    const Observation<T>* observation = &observe_active(y, at());
    if (moments_.learner) prior_.assign(belief);
    if (moments_.iterations > 1) observation = &iterate(y, at(), *observation, channel);
    absorb(y, *observation, observation->mean, channel, channel.gate);
    if (!moments_.learner) return;
    const Mask<T> taken = active_ & health.live() & !channel.rejected;
    moments_.learner->learn({prior_, belief, *observation, y, channel.entries, at(), taken},
                            health);
  }

  void update_with(const T* y, const Observation<T>& observation, Channel<T>& channel) {
    if (take(y, channel)) absorb(y, observation, observation.mean, channel, channel.gate);
  }

  // Whether `run_ordinary` can be used now.
  bool ordinary(const Channel<T>& channel) const {
    return moments_.fixed_observation && !channel.gate && !exact_ && !is_diffuse() &&
           !moments_.constrained;
  }

  // How many of `count` rows of m entries come before the first that some lane has only part of.
  int count_whole_rows(const T* y, int m, int count, T& observed) const {
    T rows{};
    int k = 0;
    for (; k < count; ++k, y += m) {
      const Mask<T> empty = is_nan(y[0]);
      Mask<T> differs{};
      for (int j = 1; j < m; ++j) differs = differs | (is_nan(y[j]) ^ empty);
      if (any(differs & health.live())) break;
      rows += only_where(!empty, splat<T>(1));
    }
    observed = rows * m;
    return k;
  }

  // Predicts and updates for each of `steps.count` rows of y, which must be complete or empty in
  // every lane; `observed` counts their entries. It does not look for trouble on the way. If it
  // finds any at the end it undoes them all and returns false, and single steps will say more.
  bool run_ordinary(Steps<T> steps, const T* y, Entry<T>* entries, const T& observed,
                    Channel<T>& channel) {
    const Observation<T>& observation = *moments_.fixed_observation;
    steps.transition = moments_.fixed_transition;
    if (moments_.own_guide) steps.guide = moments_.own_guide;
    steps.linear = steps.transition != nullptr;
    steps.measured = {&channel.decorrelator.prepare(observation, nullptr), y, nullptr,
                      observation.Ht, entries ? entries : channel.entries};
    steps.keep_entries = entries != nullptr;
    steps.active = health.live();
    steps.screened = true;
    if (channel.decorrelator.exact()) return false;

    before_.assign(belief);
    const Likelihood<T> likelihood_before = likelihood;
    const Health<T> health_before = health;
    const Stepped<T> outcome = run(steps);
    const Mask<T> finite = outcome.finite & is_finite(likelihood.squares);
    if (outcome.completed && !any(steps.active & !finite) &&
        health.failures() == health_before.failures()) {
      likelihood.count += observed;
      return true;
    }
    belief.assign(before_);
    likelihood = likelihood_before;
    health = health_before;
    return false;
  }

  // For a belief that has come from another filter.
  void take_over() {
    if (is_diffuse() && start_->is_hasty()) start_->collapse(belief, health.live());
  }

  // Writes the mean and the n * n covariance; either may be null. Entries of that which the data
  // have not yet resolved are infinite.
  KALMANAC_INLINE void moments(T* mean, T* cov) {
    kernels_.moments(kernels_.n, belief.data, mean, cov, work_);
    if (is_diffuse()) start_->add_to_moments(belief, mean, cov);
  }

  // Writes one padded column.
  void deviations(T* out) {
    kernels_.variances(kernels_.n, belief.cov(), out);
    if (is_diffuse()) start_->add_to_variances(belief, out);
    for (int i = 0; i < kernels_.n; ++i) out[i] = sqrt(out[i]);
  }

  // Writes the head of the whole belief, less any infinite part. Returns whether some lane has one.
  bool summarise(T* head) {
    copy(belief.data, belief.head_size(), head);
    if (!is_diffuse()) return false;
    start_->add_to_moments(belief, head, nullptr);
    return start_->add_finite_part(belief, head + 2 * kernels_.stride);
  }

  // Writes the m entries that the measurement is expected to have.
  void measurement_mean(const Observation<T>& observation, T* out) {
    const S s(kernels_.n);
    copy(observation.mean, observation.size, out);
    const T* offset = is_diffuse() ? start_->offset(belief) : nullptr;
    for (int j = 0; offset && j < observation.size; ++j)
      out[j] += s.dot(s.column(observation.Ht, j), offset);
  }

  // Writes H P H' + R as m * m entries.
  void measurement_covariance(const Observation<T>& observation, T* out) {
    const S s(kernels_.n);
    const int n = s.n(), m = observation.size;
    T *P = work_, *Ph = P + s.matrix(), *rest = Ph + s.stride();
    kernels_.moments(n, belief.data, nullptr, P, rest);
    s.zero(Ph, 1);
    for (int j = 0; j < m; ++j) {
      const T* h = s.column(observation.Ht, j);
      for (int i = 0; i < n; ++i) {
        Ph[i] = T{};
        for (int k = 0; k < n; ++k) Ph[i] += P[i * n + k] * h[k];
      }
      for (int i = j; i < m; ++i) {
        const T* g = s.column(observation.Ht, i);
        // The form's own h'Ph has digits that the expanded P has lost.
        T entry = i == j ? max(kernels_.project(n, belief.cov(), h, rest), T{}) : s.dot(g, Ph);
        entry += observation.R[j * observation.noise_stride + i];
        if (observation.undefined) entry += observation.undefined[i] + observation.undefined[j];
        out[j * m + i] = out[i * m + j] = entry;
      }
    }
    if (is_diffuse()) start_->add_to_measurement(belief, observation.Ht, m, out);
  }

 private:
  bool is_diffuse() const { return MayBeDiffuse && __builtin_expect(belief.diffuse, false); }

  [[gnu::noinline]] Mask<T> predict_degenerate(const Sample<T>& from) {
    if (is_diffuse()) start_->collapse(belief, health.live());
    const Transition<T>& step = moments_.transition(belief, from, health);
    if (is_diffuse()) start_->predict(belief, step.F, moments_.kept_share());
    return degenerate_.predict(belief, step, exact_);
  }

  // Returns whether any lane has something to measure. One that has not sits the update out, so it
  // can share the rows of the others.
  KALMANAC_INLINE bool take(const T* y, Channel<T>& channel) {
    Mask<T> some{}, missing{};
    for (int j = 0; j < channel.size; ++j) {
      some = some | !is_nan(y[j]);
      missing = missing | is_nan(y[j]);
    }
    active_ = some & health.live();
    gaps_ = any(active_ & missing);
    channel.rejected = Mask<T>{};
    if (!any(active_)) channel.clear();
    return any(active_);
  }

  KALMANAC_INLINE Stepped<T> run(const Steps<T>& steps) {
    return kernels_.steps(kernels_.n, belief.data, steps, likelihood, work_);
  }

  void absorb(const T* y, const Observation<T>& observation, const T* expected, Channel<T>& channel,
              bool gated) {
    const T count = gaps_ ? mark_present(y, channel) : splat<T>(channel.size);
    const Rows<T>& rows =
        channel.decorrelator.prepare(observation, gaps_ ? channel.present : nullptr);
    const Measurement<T> measured{&rows, y, expected, observation.Ht, channel.entries};
    const Likelihood<T> likelihood_before = likelihood;
    if (gated) before_.assign(belief);

    RowTally<T> tally;
    Stepped<T> outcome{};
    if (!is_diffuse() && !channel.decorrelator.exact()) {
      outcome = run(Steps<T>::update(measured, active_, &tally.nis));
      tally.finite = outcome.finite & is_finite(tally.nis);
    }
    if (!outcome.completed) {
      diffuse::Start<T>* start = is_diffuse() ? &*start_ : nullptr;
      tally = degenerate_.update(belief, start, measured, active_, likelihood, channel.present);
    }
    likelihood.count += only_where(active_, count - tally.known);
    channel.nis = select(active_, tally.nis, not_a_number<T>());
    if (gated) apply_gate(channel, tally, count, likelihood_before);
    if (any(active_ & (tally.imprecise | tally.contradiction | !tally.finite))) {
      diagnose(y, channel, tally);
    }
    if (moments_.constrained) moments_.constrain(belief.mean(), belief.correction());
  }

  // A lane with nothing to measure must not fail because h is undefined there.
  const Observation<T>& observe_active(const T* y, const Sample<T>& at) {
    const Mask<T> idle = health.live() & !active_;
    health.retire(idle);
    const Observation<T>& observation = observe(at, y);
    active_ = health.live();
    health.revive(idle);
    moments_.align(y, observation.mean);
    return observation;
  }

  // Gauss-Newton: linearises h at the result of a trial update, and tries again from the prior.
  // Returns the last linearisation, as seen from the prior.
  [[gnu::noinline]] const Observation<T>& iterate(const T* y, const Sample<T>& at,
                                                  const Observation<T>& first,
                                                  Channel<T>& channel) {
    const S s(kernels_.n);
    const Likelihood<T> likelihood_before = likelihood;
    const Observation<T>* observation = &first;
    prior_.assign(belief);
    for (int i = 1; i < moments_.iterations; ++i) {
      absorb(y, *observation, observation->mean, channel, false);
      copy(prior_.cov(), belief.cov_size(), belief.cov());
      observation = &observe_active(y, at);
      for (int j = 0; j < channel.size; ++j) {
        const T* h = s.column(observation->Ht, j);
        observation->mean[j] -= s.dot(h, belief.correction()) - s.dot(h, prior_.correction());
        if (is_diffuse()) observation->mean[j] -= s.dot(h, start_->unrecorded_move());
      }
      belief.assign(prior_);
      likelihood = likelihood_before;
    }
    return *observation;
  }

  // Returns how many entries are present.
  T mark_present(const T* y, Channel<T>& channel) const {
    T count{};
    for (int j = 0; j < channel.size; ++j) {
      count += channel.present[j] = only_where(!(active_ & is_nan(y[j])), splat<T>(1));
    }
    return count;
  }

  void apply_gate(Channel<T>& channel, const RowTally<T>& tally, const T& count,
                  const Likelihood<T>& likelihood_before) {
    const T freedom = count - tally.known - tally.resolved;
    const T limit =
        from_lanes<T>([&](int i) { return channel.gate[static_cast<int>(lane(freedom, i))]; });
    channel.nis = select(tally.contradiction, infinity<T>(), channel.nis);
    channel.rejected = (channel.nis > limit) & !tally.imprecise;
    if (!any(channel.rejected)) return;
    belief.assign_where(channel.rejected, before_);
    likelihood.assign_where(channel.rejected, likelihood_before);
  }

  [[gnu::noinline]] void diagnose(const T* y, const Channel<T>& channel, const RowTally<T>& tally) {
    for (int j = 0; j < channel.size; ++j) {
      health.fail(abs(y[j]) == infinity<T>(), Status::infinite_measurement);
    }
    const Mask<T> accepted = active_ & !channel.rejected;
    health.fail(accepted & tally.imprecise, Status::precision_lost);
    health.fail(accepted & tally.contradiction, Status::contradiction);
    health.fail(accepted & !tally.finite, Status::update_overflow);
  }

  const Kernels<T>& kernels_;
  Moments<T>& moments_;
  bool exact_;
  T* work_;
  DegenerateSteps<S, MayBeDiffuse> degenerate_;
  Belief<T> before_, prior_;
  std::optional<diffuse::Start<T>> start_;
  Mask<T> active_{};
  bool gaps_ = false;
};

}  // namespace kalmanac
