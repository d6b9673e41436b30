// The moments of dx = f(x) dt + dw over an interval. With f linearised along the way as a + A x,
//
//   dm/dt = a + A m,   dF/dt = A F,   dQ/dt = A Q + Q A' + Qc,
//
// from F = I and Q = 0, so that the covariance is F P F' + Q at every moment. The result is a
// transition like any other, for every form and for the smoother.
#pragma once

#include <optional>
#include <tuple>

#include "kalmanac/integrators/adaptive.hpp"
#include "kalmanac/integrators/breaks.hpp"
#include "kalmanac/integrators/runge_kutta.hpp"
#include "kalmanac/models/error_scales.hpp"
#include "kalmanac/models/linear_flow.hpp"
#include "kalmanac/models/nonlinear.hpp"
#include "kalmanac/models/signal.hpp"

namespace kalmanac {

// A point z is m, then F, then Q, with no padding, and then the tally of a signal if there is one.
template <class T>
class ContinuousMoments final : public NonlinearMoments<T> {
  using E = Element<T>;
  using Needs = typename Lineariser<T>::Needs;

 public:
  ContinuousMoments(const ModelSpec& spec, const FilterSpec& filter, const Kernels<T>& kernels,
                    Memory<T>& memory)
      : NonlinearMoments<T>(spec, filter, kernels, memory),
        n_(spec.states),
        stride_(kernels.stride),
        moments_size_(n_ + 2 * n_ * n_),
        size_(moments_size_ + (spec.observed_continuously && filter.method != Method::sampling
                                   ? SignalFeedback<T>::tally_size(spec.measurements)
                                   : 0)),
        forced_(!spec.autonomous || spec.signal),
        rk4_steps_(filter.method == Method::sampling ? 1 : spec.substeps),
        stepper_(spec.integrator == Integrator::rk4 ? kClassicalRk4<E> : kDormandPrince<E>, size_,
                 memory),
        flow_(spec.integrator == Integrator::stiff ? n_ : 0, memory),
        piece_(spec.switch_count, memory),
        scales_(n_, stride_, memory) {
    for (T** point : {&z_, &next_, &error_, &middle_, &half_}) *point = memory.take(size_);
    for (T** matrix : {&A_, &start_root_, &product_, &P_, &inverse_, &density_})
      *matrix = memory.take((n_ + 1) * stride_);
    for (T** column : {&inside_, &drift_, &deviations_}) *column = memory.take(stride_);
    bend_ = memory.take(2 * stride_);
    if (size_ == moments_size_) return;
    this->signal = &feedback_.emplace(spec, kernels, memory);
    tally_rates_ = memory.take(size_ - moments_size_);
    watched_ = Observation<T>::take(memory, spec.measurements, stride_);
  }

  void begin(const Runs<T>& runs, Belief<T>& prior) override {
    NonlinearMoments<T>::begin(runs, prior);
    scales_.begin_run(prior.mean());
    if (feedback_) feedback_->forget();
  }

  // At one instant a signal's white noise has no variance to give, so this is h alone.
  const Observation<T>& observation(const Belief<T>& belief, const Sample<T>& at,
                                    Health<T>& health) override {
    if (!feedback_) return NonlinearMoments<T>::observation(belief, at, health);
    const int m = watched_.size;
    this->call.prepare(at, health.live());
    fill(watched_.R, m * m, T{});
    start_at(belief);
    this->missing_.begin(at.y);
    watch(z_, watched_.R);
    health.fail(undefined_h_, Status::h_not_finite);
    return watched_;
  }

  const Transition<T>& transition(const Belief<T>& belief, const Sample<T>& from,
                                  Health<T>& health) override {
    begin_interval(belief, from, health);
    mean_only_ = from.mean_only, noiseless_ = from.noiseless;
    stepper_.resize(mean_only_ ? n_ : noiseless_ ? n_ + n_ * n_ : size_);
    if (mean_only_ || noiseless_) {
      copy(z_, size_, next_);
      fill(error_, size_, T{});
    }
    const auto switches = [&](const T& t, T* out) {
      this->call.set_time(t);
      this->call(this->spec_.switches, belief.mean(), out);
    };
    const bool fixed = this->spec_.integrator == Integrator::rk4;
    T steps{};
    Mask<T> stuck{}, running = health.live();
    piece_.begin(from.t, from.dt);
    for (int breaks = 0; any(running = piece_.advance(running & !stuck, switches)); ++breaks) {
      const T before = steps;
      stuck = stuck |
              (breaks > kMostBreakPoints ? running : running & (steps >= E(kMostIntegratorSteps)));
      stuck = stuck | (fixed ? cross_evenly(from.dt, running & !stuck, steps)
                             : cross_adaptively(running & !stuck, steps));
      steps = max(before, steps - E(kFreeStepsOfPiece));
    }
    diagnose(fixed ? every_lane<T>() : stuck, health);
    health.fail(fixed ? stuck | !is_plausible() : stuck, Status::integration_failed);
    return finish();
  }

 private:
  // These two cross the current piece, add to `steps`, and return the lanes in which they failed.

  // The piece gets its share of the interval's steps, rounded up.
  Mask<T> cross_evenly(const T& interval, Mask<T> running, T& steps) {
    const T wanted = max(piece_.length / interval * E(rk4_steps_),
                         piece_.length * static_cast<E>(1 / this->spec_.max_step));
    const T count =
        from_lanes<T>([&](int i) { return std::ceil(lane(wanted, i) * (1 - 4 * kEpsilon<T>)); });
    steps += only_where(running, count);
    const Mask<T> too_many = running & (count > E(kMostIntegratorSteps));
    running = running & !too_many;
    const T h = only_where(running & (count > 0), piece_.length / count);
    const auto rate = [&](const T& t, const T* z, T* out) { differentiate(t, z, out); };
    for (int k = 0; any(running = running & (count > E(k))); ++k) {
      stepper_.step(rate, piece_.start + h * E(k), only_where(running, h), z_, next_, nullptr);
      std::swap(z_, next_);
    }
    return too_many;
  }

  Mask<T> cross_adaptively(const Mask<T>& running, T& steps) {
    const bool stiff = this->spec_.integrator == Integrator::stiff;
    const auto rate = [&](const T& t, const T* z, T* out) { differentiate(t, z, out); };
    const auto attempt = [&](const T& elapsed, const T& h) {
      if (stiff) {
        extrapolated_step(piece_.start + elapsed, h);
      } else {
        stepper_.step(rate, piece_.start + elapsed, h, z_, next_, error_);
      }
      return step_error(piece_.start + elapsed, h, running);
    };
    return integrate_adaptively(piece_.length, static_cast<E>(this->spec_.max_step), running,
                                stiff ? 3 : 5, steps, attempt,
                                [&](const Mask<T>& lanes) { accept(lanes); });
  }

  const T* F_of(const T* z) const { return z + n_; }
  const T* Q_of(const T* z) const { return z + n_ + n_ * n_; }

  void begin_interval(const Belief<T>& belief, const Sample<T>& from, Health<T>& health) {
    listening_ = feedback_ && feedback_->begin_interval(from, health);
    this->call.prepare(from, health.live());
    this->refresh_process(from.step, belief, health);
    if (feedback_) fill(tally_rates_, size_ - moments_size_, T{});
    if (listening_) {
      if (this->spec_.R_function)
        this->missing_.begin(feedback_->listen(belief.mean(), this->call));
      this->refresh_sensor(from.step, belief, health);
      copy(this->sensor_.matrix(), watched_.size * watched_.size, watched_.R);
      ++watched_.noise_version;
    }
    start_at(belief);
  }

  void diagnose(const Mask<T>& troubled, Health<T>& health) {
    health.fail(troubled & undefined_, Status::f_not_finite);
    health.fail(troubled & undefined_h_, Status::h_not_finite);
    if (feedback_) feedback_->end_interval(z_ + moments_size_, health);
  }

  void start_at(const Belief<T>& belief) {
    undefined_ = undefined_h_ = Mask<T>{};
    this->kernels_.root(n_, belief.cov(), start_root_, this->work_);
    fill(z_, size_, T{});
    copy(belief.mean(), n_, z_);
    copy(belief.mean(), n_, inside_);
    for (int i = 0; i < n_; ++i) z_[n_ + i * n_ + i] = splat<T>(1);
    measure_spread(z_);
    if (feedback_) measure_covariance(z_);
    scales_.begin_interval(belief.mean(), deviations_);
  }

  const Transition<T>& finish() {
    Transition<T>& step = this->step_;
    copy(z_, n_, step.mean);
    for (int j = 0; j < n_; ++j) {
      copy(F_of(z_) + j * n_, n_, step.F + j * stride_);
      copy(Q_of(z_) + j * n_, n_, step.Q + j * stride_);
    }
    if (!noiseless_) this->kernels_.assign(n_, step.noise, step.Q, this->work_);
    step.matrix_version = step.noise_version = ++this->version_;
    return step;
  }

  // Sets product_ = F S, where S S' is the covariance at the start, and the deviations at z.
  void measure_spread(const T* z) {
    for (int i = 0; i < n_; ++i) {
      T variance = abs(Q_of(z)[i * n_ + i]);
      for (int j = 0; j < n_; ++j) {
        T sum{};
        for (int k = j; k < n_; ++k) sum += F_of(z)[k * n_ + i] * start_root_[j * stride_ + k];
        product_[j * stride_ + i] = sum;
        variance += square(sum);
      }
      deviations_[i] = sqrt(variance);
    }
  }

  // Sets P_, after `measure_spread`.
  void measure_covariance(const T* z) {
    for (int j = 0; j < n_; ++j) {
      for (int i = j; i < n_; ++i) {
        T sum = Q_of(z)[j * n_ + i];
        for (int k = 0; k < n_; ++k) sum += product_[k * stride_ + i] * product_[k * stride_ + j];
        P_[j * stride_ + i] = P_[i * stride_ + j] = sum;
      }
    }
  }

  const T* scale_at(const Lineariser<T>& lineariser, const T* z) {
    if (lineariser.needs == Needs::root) return root_at(z);
    if (lineariser.needs != Needs::moments) return deviations_;
    copy(inside_, n_, this->scale_);
    for (int j = 0; j < n_; ++j) copy(P_ + j * stride_, n_, this->scale_ + (j + 1) * n_);
    return this->scale_;
  }

  // The Cholesky factor of P_. A Runge-Kutta stage can leave that singular or slightly indefinite
  // while A is still needed in every direction, so a pivot that is lost in rounding becomes a
  // finite-difference step. Any other is kept, however far from the origin the state is.
  const T* root_at(const T* z) {
    T *S = this->scale_, *d = S + n_ * stride_;
    factor_ldl(n_, stride_, P_, S, d, inverse_);
    for (int j = 0; j < n_; ++j) {
      const T root = sqrt(d[j]), least = E(1e-7) * max(abs(z[j]), 10 * deviations_[j]);
      for (int i = j + 1; i < n_; ++i) S[j * stride_ + i] *= root;
      const Mask<T> sound = root > max(E(1e-6) * deviations_[j], E(1e3) * kEpsilon<E> * abs(z[j]));
      S[j * stride_ + j] = select(sound, root, max(root, select(least > 0, least, splat<T>(1e-7))));
    }
    return S;
  }

  // Sets drift_, A_ and the noise density at z.
  void linearise(const T& t, const T* z) {
    const ModelSpec& spec = this->spec_;
    const Needs needs = this->f_->needs;
    if (listening_ || needs != Needs::nothing) measure_spread(z);
    if (listening_ || needs == Needs::root || needs == Needs::moments) measure_covariance(z);
    copy(z, n_, inside_);
    clip_state(spec, inside_);
    this->call.set_time(forced_ ? piece_.inside(t) : t);
    this->f_->linearise(inside_, scale_at(*this->f_, z), drift_, A_, nullptr, 0);
    undefined_ = undefined_ | ((!this->kernels_.finite(n_, drift_, A_)) & is_moderate(z));
    if (spec.Q_function) this->call(spec.Q_function, inside_, nullptr, density_, stride_);
    if (!listening_) return;
    if (!spec.Q_function) copy(this->process_.matrix(), n_ * stride_, density_);
    this->missing_.begin(feedback_->listen(inside_, this->call));
    if (spec.R_function) {
      this->call(spec.R_function, inside_, nullptr, watched_.R, watched_.size);
      this->missing_.drop_noise(watched_.R);
      ++watched_.noise_version;
    }
    watch(z, nullptr);
    feedback_->feed_back(watched_, P_, drift_, A_, density_, tally_rates_);
  }

  // Sets the mean and H of watched_ at z, and adds the spread of h to `noise` unless that is null.
  void watch(const T* z, T* noise) {
    const int m = watched_.size;
    if (Lineariser<T>* h = this->h_) {
      h->linearise(inside_, scale_at(*h, z), watched_.mean, watched_.Ht, noise, m);
      undefined_h_ =
          undefined_h_ | ((!this->missing_.check_function(watched_, noise)) & is_moderate(z));
      ++watched_.matrix_version;
    } else {
      watched_.Ht = this->observation_.Ht;
      this->kernels_.measure(n_, watched_.Ht, m, inside_, watched_.mean);
    }
  }

  // Whether z is more than a trial that has run away.
  Mask<T> is_moderate(const T* z) const {
    T probe{};
    for (int i = 0; i < n_; ++i) probe += z[i];
    return abs(probe) < E(sizeof(E) == 8 ? 1e100 : 1e18);
  }

  const T* density() const {
    return listening_ || this->spec_.Q_function ? density_ : this->process_.matrix();
  }

  // out = A M for the unpadded M
  void apply(const T* __restrict M, T* __restrict out) const {
    for (int j = 0; j < n_; ++j) {
      for (int i = 0; i < n_; ++i) {
        T sum = A_[i] * M[j * n_];
        for (int k = 1; k < n_; ++k) sum += A_[k * stride_ + i] * M[j * n_ + k];
        out[j * n_ + i] = sum;
      }
    }
  }

  void differentiate(const T& t, const T* z, T* out) {
    linearise(t, z);
    T *F = out + n_, *Q = F + n_ * n_;
    copy(drift_, n_, out);
    if (mean_only_) return;
    apply(F_of(z), F);
    if (noiseless_) return;
    apply(Q_of(z), Q);
    if (feedback_) copy(tally_rates_, size_ - moments_size_, out + moments_size_);
    const T* Qc = density();
    for (int j = 0; j < n_; ++j) {
      for (int i = j; i < n_; ++i) {
        Q[j * n_ + i] = Q[i * n_ + j] = Q[j * n_ + i] + Q[i * n_ + j] + Qc[j * stride_ + i];
      }
    }
  }

  // The exponential midpoint rule: of second order, stable at any step, and exact if f is linear.
  //
  // It never looks at the ends of its step. So unless `bend` is null, that receives what Simpson's
  // rule would add to the mean and then to the variances, from the rates at the two ends with the
  // state held still.
  void exponential_step(const T& t, const T& h, const T* z, T* out, T* bend = nullptr) {
    const auto add_rates = [&](E weight) {
      for (int i = 0; i < n_; ++i) {
        bend[i] += drift_[i] * weight;
        if (this->spec_.Q_function) bend[n_ + i] += density_[i * stride_ + i] * weight;
      }
    };
    const auto about = [&](const T* centre) {
      return LocalPlant<T>{centre, drift_, A_, density(), stride_};
    };
    linearise(t, z);
    flow_.advance(about(z), z, h / 2, middle_);
    if (bend) {
      fill(bend, 2 * n_, T{});
      linearise(t, middle_);
      add_rates(1);
      linearise(t + h, middle_);
      add_rates(1);
    }
    linearise(t + h / 2, middle_);
    if (bend) add_rates(-2);
    for (int i = 0; bend && i < n_; ++i) {
      bend[i] *= E(1. / 6);
      bend[n_ + i] *= h / (6 + 12 * h * abs(A_[i * stride_ + i]));
    }
    flow_.advance(about(middle_), z, h, out, bend);
    for (int k = moments_size_; k < size_; ++k) out[k] = z[k] + h * tally_rates_[k - moments_size_];
  }

  // Two shorter steps, with their difference from one whole step as both error and correction. Two
  // halves would see a periodic forcing at evenly spaced times, and could take it for a constant,
  // so a forced step is cut in the golden ratio.
  void extrapolated_step(const T& t, const T& h) {
    const E cut = forced_ ? E(0.3819660112501051) : E(0.5);
    const E kept = 1 - 3 * cut * (1 - cut);  // of the whole step's error, which goes as h^3
    exponential_step(t, h, z_, error_, forced_ ? bend_ : nullptr);
    exponential_step(t, h * cut, z_, half_);
    exponential_step(t + h * cut, h * (1 - cut), half_, next_);
    for (int k = 0; k < size_; ++k) {
      error_[k] = (next_[k] - error_[k]) * (kept / (1 - kept));
      next_[k] += error_[k];
    }
    for (int i = 0; forced_ && i < n_; ++i) {
      T& of_variance = error_[n_ + n_ * n_ + i * (n_ + 1)];
      error_[i] = max(abs(error_[i]), abs(bend_[i]) * kept);
      of_variance = max(abs(of_variance), abs(bend_[n_ + i]) * kept);
    }
  }

  // The error of the step just tried, as a multiple of what is allowed. No step can be more exact
  // than its times, so where their rounding matters it is added to the tolerance.
  T step_error(const T& t, const T& h, const Mask<T>& running) {
    const T rtol =
        splat<T>(max(static_cast<E>(this->spec_.rtol), sizeof(E) == 8 ? 0 : 50 * kEpsilon<E>));
    const Mask<T> tiny = h <= max(E(1e-12), 64 * kEpsilon<E>) * piece_.length;
    scales_.measure_rounding(A_, z_, h, middle_);
    measure_spread(next_);
    const T error = relative_error(error_, rtol, tiny);
    if (!forced_) return error;
    const T tick = kEpsilon<E> * max(abs(t), abs(t + h));
    const Mask<T> coarse = running & (tick > rtol * h) & (error > E(0.1));
    if (!any(coarse)) return error;
    // Rounded times put at most 0.5 or 0.08 of a tick's change into the two estimates of the error.
    // The explicit one can vanish by chance on a step that is long for the forcing, so such a step
    // loses the allowance.
    const T change = h * change_of_forcing(t, h);
    const T counted = this->spec_.integrator == Integrator::stiff
                          ? E(0.5) * min(change, splat<T>(2))
                          : E(0.08) * change / (1 + square(square(change * E(10))));
    const T allowed = only_where(counted > 0, min(counted * tick / h, splat<T>(0.1)));
    return select(coarse, relative_error(error_, rtol + allowed, tiny), error);
  }

  // How much time alone changes the rates over a step, on the scales of `relative_error`.
  T change_of_forcing(const T& t, const T& h) {
    const auto before = std::tuple(undefined_, undefined_h_, mean_only_, noiseless_);
    if (this->spec_.integrator == Integrator::stiff) mean_only_ = noiseless_ = false;
    fill(middle_, size_, T{});
    fill(half_, size_, T{});
    differentiate(t, z_, middle_);
    differentiate(t + h, z_, half_);
    for (int k = 0; k < size_; ++k) half_[k] -= middle_[k];
    std::tie(undefined_, undefined_h_, mean_only_, noiseless_) = before;
    measure_spread(next_);
    return relative_error(half_, splat<T>(1), Mask<T>{});
  }

  // The worst entry of `error` as a multiple of its tolerance, after `measure_spread(next_)`.
  T relative_error(const T* error, const T& tolerance, const Mask<T>& tiny) const {
    WorstRatio<T> worst{tolerance};
    scales_.compare(error, z_, next_, deviations_, tiny, worst);
    for (int k = moments_size_; listening_ && k < size_; ++k) {
      worst.add(error[k], abs(next_[k]) + feedback_->tally_scale(k - moments_size_, watched_.R));
    }
    return worst.value;
  }

  void accept(const Mask<T>& lanes) {
    copy_where(lanes, next_, size_, z_);
    undefined_ = undefined_ & !lanes;
    undefined_h_ = undefined_h_ & !lanes;
    scales_.accept(lanes, z_, deviations_);
  }

  // Fixed steps that are too long for the plant show first as a negative variance in Q.
  Mask<T> is_plausible() {
    measure_spread(z_);
    Mask<T> plausible = every_lane<T>();
    for (int i = 0; i < n_; ++i) {
      plausible = plausible & (Q_of(z_)[i * n_ + i] >= E(-1e-3) * square(deviations_[i]));
    }
    return plausible;
  }

  Mask<T> undefined_{}, undefined_h_{};  // f or h was not finite since the last accepted step
  std::optional<SignalFeedback<T>> feedback_;
  Observation<T> watched_;
  bool listening_ = false, mean_only_ = false, noiseless_ = false;
  int n_, stride_, moments_size_, size_;
  bool forced_;  // whether the rates may depend on time
  int rk4_steps_;
  RungeKutta<T> stepper_;
  LinearFlow<T> flow_;
  BreakPoints<T> piece_;
  ErrorScales<T> scales_;
  T *z_, *next_, *error_, *middle_, *half_;
  T *A_, *start_root_, *product_, *P_, *inverse_, *density_, *tally_rates_ = nullptr;
  T *inside_, *drift_, *deviations_, *bend_;
};

}  // namespace kalmanac
