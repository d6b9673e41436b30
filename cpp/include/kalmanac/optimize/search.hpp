// The safeguarded search from one start: when to stop, to restore feasibility, and to average.
#pragma once

#include "kalmanac/optimize/bfgs.hpp"
#include "kalmanac/optimize/stepper.hpp"

namespace kalmanac::optimize {

class Search {
 public:
  Search(Program& program, const Settings& settings, Memory<double>& memory)
      : program_(program),
        settings_(settings),
        form_(program, memory),
        at_(form_, memory),
        stepper_(at_, settings, memory),
        bfgs_(at_, memory),
        restoration_(form_, memory),
        restoring_at_(restoration_, memory),
        restorer_(restoring_at_, restoring_settings_, memory),
        net_z_(memory.take(at_.N)),
        mean_residual_(memory.take(at_.N)),
        objective_curvature_(memory.take(at_.N * at_.N)) {}

  // Starts from solution.x and, if `warm`, from its multipliers too. Adds to its iterations.
  void run(Solution& solution, bool warm, int most_iterations, Observer* observer) {
    solution.outcome = Outcome::stalled;
    solution.outcome = begin(solution, warm)
                           ? iterate(solution, solution.iterations + most_iterations, observer)
                           : Outcome::not_finite;
    describe(solution);
  }

 private:
  bool begin(const Solution& solution, bool warm) {
    const int N = at_.N;
    at_.mu = warm ? 1e-5 : 0.1;
    fill(at_.y, at_.m, 0.0);
    fill(at_.z, 2 * N, 0.0);
    fill(at_.stationarity, N, not_a_number<double>());
    first_gradient_ = program_.gradient_calls;
    acceptable_ = crawling_ = restorations_ = escapes_ = averaged_ = 0;
    stepper_.begin();
    bfgs_.forget();
    if (!form_.start(solution.x, warm ? 1e-6 : 1e-2, at_.v) || !refresh()) return false;
    start_size_ = max(1.0, largest(at_.v, N));
    if (warm) form_.from_solution(solution, at_.y, net_z_);
    at_.each_bound(at_.v, [&](int b, int k, double sign, double gap) {
      at_.z[b] = warm ? max(sign * net_z_[k], std::min(at_.mu / gap, 1e-3)) : 1;
    });
    if (!warm) stepper_.estimate_multipliers();
    return true;
  }

  bool refresh() { return at_.evaluate() && form_.differentiate(at_.gradient, at_.A); }

  Outcome iterate(Solution& solution, int last_iteration, Observer* observer) {
    for (;; ++solution.iterations) {
      describe(solution);
      if (observer && !observer->iterate(solution)) return Outcome::stopped;
      const double scale = form_.objective_scale(), infeasibility = form_.infeasibility(at_.c);
      const double tolerance = settings_.tolerance * std::min(1.0, 10 * max(scale, abs(at_.f)));
      const bool exhausted = solution.iterations >= last_iteration;
      if (runs_away()) return infeasibility < 1e-6 ? Outcome::unbounded : Outcome::stalled;
      if (settings_.noise > 0) {
        steer_through_noise(tolerance);
        if (exhausted || spent() >= settings_.budget) {
          return is_within_noise(infeasibility) ? Outcome::converged : Outcome::out_of_iterations;
        }
      } else {
        const bool stuck = stepper_.negligible >= 5;
        if (has_converged(tolerance, infeasibility, stuck)) {
          if (exhausted || !escape()) return Outcome::converged;
          if (!refresh()) return Outcome::not_finite;
          continue;
        }
        if (stuck && !exhausted && infeasibility > 1e-6) {
          stepper_.negligible = 0;
          if (const Outcome outcome = restore(); outcome != Outcome::converged) return outcome;
          continue;
        }
        if (stuck || exhausted) return stuck ? Outcome::stalled : Outcome::out_of_iterations;
        stepper_.lower_barrier(tolerance / 10, false);
      }
      if (!update_curvature()) return Outcome::not_finite;
      if (const Outcome outcome = advance(); outcome != Outcome::converged) return outcome;
    }
  }

  // Along a straight valley the steps stop growing near 1e12, where the shift is lost in rounding.
  bool runs_away() const {
    const double far = (stepper_.shifted() ? 1e10 : 1e20) * start_size_;
    for (int k = 0; k < form_.nonlinear; ++k) {
      const double bound = at_.v[k] > 0 ? form_.upper[k] : form_.lower[k];
      if (abs(at_.v[k]) > far && !is_finite(bound)) return true;
    }
    return at_.f < -1e25 * start_size_;
  }

  // The scaled error forgives large multipliers, so the conditions are also checked as they stand.
  bool has_converged(double tolerance, double infeasibility, bool stuck) {
    const double error = at_.error(0), loose = max(1e-6, 100 * settings_.tolerance);
    const double unit = std::min(form_.objective_scale(), 1.0);
    const double relative =
        max(largest(at_.stationarity, at_.N) / max(unit, largest(at_.gradient, at_.N)),
            at_.complementarity(0) / max(unit, abs(at_.f)));
    const bool sound = infeasibility <= loose && relative <= 10 * loose;
    const bool nearly = error <= 100 * tolerance || (at_.mu <= tolerance && relative <= loose);
    acceptable_ = sound && nearly ? acceptable_ + 1 : 0;
    const bool precise = error <= tolerance && infeasibility <= 10 * settings_.tolerance;
    return sound && (precise || acceptable_ >= 10 || stuck);
  }

  bool escape() {
    return !settings_.bfgs && at_.N > 0 && escapes_++ < 3 && update_curvature() &&
           stepper_.leave_saddle();
  }

  bool update_curvature() {
    if (settings_.noise == 0) {
      if (settings_.bfgs) bfgs_.update(stepper_.W);
      return settings_.bfgs || form_.curvature(1, at_.y, stepper_.W);
    }
    if (averaged_ <= 1 && !form_.curvature(1, nullptr, objective_curvature_)) return false;
    const bool finite = form_.curvature(0, at_.y, stepper_.W);
    add_multiple(1, objective_curvature_, at_.N * at_.N, stepper_.W);
    return finite;
  }

  // Returns `converged` to carry on.
  Outcome advance() {
    const bool moved = stepper_.step();
    const double infeasibility = absolute_sum(at_.c, at_.m);
    crawling_ = moved && stepper_.alpha < 1e-3 && infeasibility > 1e-4 ? crawling_ + 1 : 0;
    if (moved && crawling_ < 10) {
      if (settings_.bfgs) bfgs_.remember_gradient();
      if (stepper_.small % 20 == 19) bfgs_.forget();  // its estimate has grown too stiff to recover
      return form_.differentiate(at_.gradient, at_.A) ? Outcome::converged : Outcome::not_finite;
    }
    stepper_.forget();
    bfgs_.forget();
    if (infeasibility >= 1e-9 && form_.infeasibility(at_.c) > settings_.tolerance) return restore();
    stepper_.negligible += 2;
    return refresh() ? Outcome::converged : Outcome::not_finite;
  }

  // Runs the same method on |c|^2 until that has fallen a hundredfold.
  Outcome restore() {
    Iterate& inner = restoring_at_;
    const double entry = length(at_.c, at_.m);
    if (++restorations_ > 20) return refresh() ? Outcome::stalled : Outcome::not_finite;
    crawling_ = 0;
    restoration_.factor = 1 / square(entry);
    restoration_.first_order = settings_.bfgs;
    copy(at_.v, at_.N, inner.v);
    inner.mu = 0.01;
    inner.centre_bound_multipliers(infinity<double>());
    restorer_.begin();
    bool finite = inner.evaluate();
    for (int k = 0, escapes = 0; k < 100 && finite && restoration_.residual() > 0.1 * entry; ++k) {
      if (!restoration_.differentiate(inner.gradient, nullptr) ||
          !restoration_.curvature(1, nullptr, restorer_.W))
        break;
      inner.measure();
      if (inner.error(0) <= 1e-8 || restorer_.negligible >= 5) {
        if (++escapes > 3 || !restorer_.leave_saddle()) break;
        restorer_.negligible = 0;
        finite = inner.evaluate();
        continue;
      }
      restorer_.lower_barrier(1e-9, false);
      if (restorer_.step()) continue;
      restorer_.negligible += 2;
      restorer_.forget();
      finite = inner.evaluate();
    }
    copy(inner.v, at_.N, at_.v);
    if (!refresh()) return Outcome::not_finite;
    if (length(at_.c, at_.m) > 0.99 * entry) {
      if (form_.infeasibility(at_.c) > 1e-6) return Outcome::infeasible;
      stepper_.negligible += 2;
      return Outcome::converged;
    }
    at_.centre_bound_multipliers(1000);
    stepper_.estimate_multipliers();
    return Outcome::converged;
  }

  Index spent() const { return program_.gradient_calls - first_gradient_; }

  // Once the stationarity is lost in the noise, or half the budget is spent, the filter averages.
  void steer_through_noise(double tolerance) {
    const double scale = form_.objective_scale();
    stepper_.value_noise = scale * settings_.noise;
    stepper_.gradient_noise = scale * program_.gradient_noise(settings_.noise, form_.objective());
    const bool level = largest(at_.stationarity, at_.N) <= 4 * stepper_.gradient_noise &&
                       largest(at_.c, at_.m) < 0.01;
    if (!stepper_.averaging && ((level && at_.mu <= 1e-5) || 2 * spent() >= settings_.budget)) {
      stepper_.averaging = true;
      stepper_.forget();
    }
    if (!stepper_.averaging) return stepper_.lower_barrier(tolerance / 10, level);
    at_.mu = max(at_.mu / 2, tolerance / 10);
    const double share = max(1.0 / ++averaged_, 0.1);
    for (int k = 0; k < at_.N; ++k) {
      mean_residual_[k] =
          (averaged_ > 1 ? (1 - share) * mean_residual_[k] : 0) + share * at_.stationarity[k];
    }
  }

  bool is_within_noise(double infeasibility) const {
    return averaged_ >= 10 && infeasibility <= 1e-6 &&
           at_.complementarity(0) <= stepper_.value_noise &&
           largest(mean_residual_, at_.N) <= 2 * stepper_.gradient_noise;
  }

  void describe(Solution& solution) {
    for (int k = 0; k < at_.N; ++k) net_z_[k] = at_.z[k] - at_.z[at_.N + k];
    form_.to_solution(at_.y, net_z_, solution);
    if (solution.outcome == Outcome::not_finite)
      return void(solution.kkt_residual = not_a_number<double>());
    at_.measure();
    const double dual = max(largest(at_.stationarity, at_.N), at_.complementarity(0));
    solution.kkt_residual = max(solution.violation, dual / form_.objective_scale());
  }

  Program& program_;
  const Settings& settings_;
  const Settings restoring_settings_;
  ScaledProgram form_;
  Iterate at_;
  Stepper stepper_;
  DampedBfgs bfgs_;
  Restoration restoration_;
  Iterate restoring_at_;
  Stepper restorer_;
  double *net_z_, *mean_residual_, *objective_curvature_;
  double start_size_ = 1;
  Index first_gradient_ = 0;
  int acceptable_ = 0, crawling_ = 0, restorations_ = 0, escapes_ = 0, averaged_ = 0;
};

}  // namespace kalmanac::optimize
