// Newton's method on a log-likelihood, from a guess that may be orders of magnitude off.
#pragma once

#include <optional>

#include "kalmanac/core/ldl.hpp"
#include "kalmanac/fitting/coordinates.hpp"
#include "kalmanac/fitting/survey.hpp"

namespace kalmanac::fitting {

// Each search along a line or a ladder is one call of the objective, which fills the lanes.
class Ascent {
 public:
  // `report` is called at each iteration, and may throw.
  Ascent(Objective objective, std::vector<Interval> intervals, double roughness, int budget,
         std::function<void(int)> report)
      : objective_(std::move(objective)),
        intervals_(std::move(intervals)),
        report_(std::move(report)),
        n_(static_cast<int>(intervals_.size())),
        budget_(budget),
        roughness_(roughness),
        felt_at_(n_, not_a_number<double>()),
        leanings(n_) {}

  // It starts from the best of some powers of ten along `direction`. The result's loglik is
  // kImpossible if there is no model at any of them.
  Survey maximise(Numbers z, const Numbers& direction) {
    Numbers lengths{0};
    if (std::any_of(direction.begin(), direction.end(), [](double entry) { return entry != 0; })) {
      for (const int k : {1, -1, 2, -2, 3, -3, 4, -4, 5, -6, 7, -8, 9, -11, 12})
        lengths.push_back(k * kLogTen);
    }
    if (!move(z, direction, lengths, kImpossible)) return {};
    for (int i = 0; i < n_; ++i) {
      sizes_.push_back(z[i] == 0 ? 1 : abs(z[i]));
      widest_.push_back(bounded(i) ? kWidestLogDifference : 1e12 * sizes_[i]);
    }
    Survey top = summit(z);

    // With a variance at zero, the parameters that act through it have no slope to follow. So it
    // starts once more, with each parameter that ran to a limit put back where the data feel it.
    bool again = false;
    for (int i = 0; converged && i < n_; ++i) {
      if (direction[i] != 0) z[i] = top.z[i];
      if (leanings[i] == Leaning::none || is_nan(felt_at_[i])) continue;
      z[i] = felt_at_[i];
      again = true;
    }
    if (!again) return top;
    const std::vector<Leaning> first_leanings = leanings;
    Survey other = summit(z);
    if (other.loglik > top.loglik + 1e-4) return other;
    leanings = first_leanings;
    converged = true;
    return top;
  }

 private:
  static constexpr double kLogTen = 2.302585092994046, kLongestLogStep = 3,
                          kWidestLogDifference = 0.05;

  struct Plan {
    Numbers step, widths;  // the widths are for the next differences
    double gain = 0;       // that the step promises
    bool settled = true;   // whether the present widths were good enough
    bool distinct = true;  // the coordinates are so far from dependent that any differences serve
    bool short_step = true, interpolates = true;
  };

  bool bounded(int i) const { return intervals_[i].bounded(); }

  Survey look(const Numbers& z, const Numbers& widths, bool exact) {
    return survey(objective_, z, widths, exact || n_ <= 3, roughness_, widest_);
  }

  // Moves z to the best of z + length * step, if that is above `least`. Gives that length.
  std::optional<double> move(Numbers& z, const Numbers& step, const Numbers& lengths,
                             double least) {
    Numbers points;
    for (const double length : lengths) {
      for (int i = 0; i < n_; ++i) points.push_back(z[i] + length * step[i]);
    }
    const Numbers values = objective_(points);
    const auto best = std::max_element(values.begin(), values.end()) - values.begin();
    if (!(values[best] > least)) return {};
    std::copy_n(points.begin() + best * n_, n_, z.begin());
    return lengths[best];
  }

  // Gives the length taken, or 0 if none gains.
  double search_along(const Survey& at, const Numbers& step, Numbers& z) {
    Numbers lengths{1. / 64, 1. / 16, 0.25, 0.5, 0.75, 1, 1.4, 2, 3, 5, 8, 16};
    for (int round = 0; round < 3; ++round) {
      if (const auto taken = move(z = at.z, step, lengths, at.loglik + at.rounding)) return *taken;
      for (double& length : lengths) length *= 0x1p-11;
    }
    return 0;
  }

  // The Newton step with each eigenvalue made positive. A damping that vanishes at the top keeps
  // each coordinate's step within its reach.
  Plan plan(const Survey& at) const {
    const int n = n_;
    Plan next{Numbers(n), Numbers(n)};
    Numbers scale(n), damping(n), A(n * n), B(n * n), L(n * n), inverse(n * n), d(n);
    // A difference spans this many standard errors, which balances rounding and truncation.
    const double span = std::max(3 * std::cbrt(at.rounding), 1e-3);
    for (int i = 0; i < n; ++i) {
      const double curvature = abs(at.curvature(i)), width = at.widths[i];
      const double reach =
          bounded(i) ? kLongestLogStep : std::max({2 * abs(at.z[i]), 2 * sizes_[i], 1e4 * width});
      damping[i] = abs(at.slope[i]) * width / reach;
      if (std::max(curvature, abs(at.slope[i])) > 4 * at.rounding)
        scale[i] = 1 / std::sqrt(curvature + damping[i] + at.rounding);
      const double wanted = width * std::clamp(span / std::sqrt(curvature), 1e-3, 1e3);
      next.widths[i] = std::max(std::min(wanted, widest_[i]), 1e-13 * abs(at.z[i]));
      next.settled = next.settled && next.widths[i] < 10 * width && width < 10 * next.widths[i];
    }
    for (int k = 0; k < n * n; ++k) A[k] = at.information[k] * scale[k / n] * scale[k % n];
    const Numbers V = eigenvectors(n, A);
    for (int e = 0; e < n; ++e) {
      next.distinct = next.distinct && A[e * (n + 1)] > 0.05;
      const double eigenvalue = std::max(abs(A[e * (n + 1)]), 1e-7);
      for (int k = 0; k < n * n; ++k) B[k] += V[e * n + k / n] * V[e * n + k % n] * eigenvalue;
      B[e * (n + 1)] += damping[e] * square(scale[e]);
    }
    factor_ldl(n, n, B.data(), L.data(), d.data(), inverse.data());
    for (int j = 0; j < n; ++j) {
      double sum = 0;
      for (int i = 0; i <= j; ++i) sum += inverse[j * n + i] * at.slope[i] * scale[i];
      if (!(d[j] > 0)) continue;
      next.gain += sum * sum / d[j] / 2;
      for (int i = 0; i <= j; ++i)
        next.step[i] += inverse[j * n + i] * sum / d[j] * scale[i] * at.widths[i];
    }
    for (int i = 0; i < n; ++i) {
      next.short_step =
          next.short_step && abs(next.step[i]) < (bounded(i) ? 0.5 : 1e3 * next.widths[i]);
      next.interpolates = next.interpolates && abs(next.step[i]) <= at.widths[i];
    }
    return next;
  }

  // Once Newton's steps are about right, a whole one is tried with its own differences, which saves
  // a search along it. A last step that stays among the differences needs no trial.
  Survey climb(Numbers z) {
    Numbers widths(n_);
    for (int i = 0; i < n_; ++i) widths[i] = bounded(i) ? 1e-3 : 1e-4 * (z[i] == 0 ? 1 : abs(z[i]));
    Survey at = look(z, widths, false);
    converged = false;
    if (at.loglik == kImpossible) return at;
    for (bool trusted = false; !converged && iterations < budget_;) {
      report_(++iterations);
      const Plan next = plan(at);
      const bool arrived = next.gain < std::max(1e-7, 10 * at.rounding);
      for (int i = 0; i < n_; ++i) z[i] = at.z[i] + next.step[i];
      if ((converged =
               arrived && next.settled && next.interpolates && (at.central || next.distinct))) {
        at.z = z;
        at.loglik += next.gain;
        break;
      }
      if (arrived || next.short_step || trusted) {
        Survey trial = look(z, next.widths, next.gain < 1e-3 && !next.distinct);
        const double gain = trial.loglik - at.loglik;
        if (gain >= (arrived ? 0 : next.gain / 4) - 2 * at.rounding) {
          at = std::move(trial);
          trusted = gain < 1.35 * next.gain;
          converged = arrived && next.settled;
          continue;
        }
      }
      const double length = arrived ? 0 : search_along(at, next.step, z);
      at = look(length > 0 ? z : Numbers(at.z), next.widths, length == 0);
      trusted = length > 0.7 && length < 1.5;
      if (length > 0 || !next.settled) continue;
      const bool blocked = std::count(at.blocked.begin(), at.blocked.end(), true) > 0;
      converged = blocked || next.gain < std::max(1e-4, 1e3 * at.rounding);
      break;
    }
    return at;
  }

  Survey summit(Numbers z) {
    for (;;) {
      Survey top = climb(z);
      if (!converged || !leave_plateau(top, z)) return top;
    }
  }

  // A variance that is far too small has no slope. So each coordinate with next to no curvature is
  // tried over many orders of magnitude. Returns whether that found a better z.
  bool leave_plateau(const Survey& top, Numbers& z) {
    for (int i = 0; i < n_; ++i) {
      leanings[i] = Leaning::none;
      felt_at_[i] = not_a_number<double>();
      const double flat =
          std::max(20 * top.rounding, bounded(i) ? 1e-3 * square(top.widths[i]) : 0);
      if (top.blocked[i] || top.curvature(i) >= flat) continue;
      leanings[i] = Leaning::either;
      for (int reach = 0; leanings[i] == Leaning::either && reach <= 120; reach += 30) {
        if (try_ladder(top, i, reach, z)) return true;
      }
    }
    return false;
  }

  // Tries coordinate i from `reach` to `reach` + 30 decades away, on both sides.
  bool try_ladder(const Survey& top, int i, int reach, Numbers& z) {
    constexpr int kDecades[] = {1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 19, 22, 26, 30},
                  kRungs = 32;
    const double slack = std::max(1e-5, 100 * top.rounding);
    Numbers points;
    for (int k = 0; k < kRungs; ++k) {
      const double rung = (reach + kDecades[k / 2]) * (k % 2 ? kLogTen : -kLogTen);
      double& entry = points.insert(points.end(), top.z.begin(), top.z.end())[i];
      entry = bounded(i) ? entry + rung : entry * std::exp(rung);
    }
    const Numbers values = objective_(points);
    const auto best = std::max_element(values.begin(), values.end()) - values.begin();
    if (values[best] > top.loglik + slack) {
      std::copy_n(points.begin() + best * n_, n_, z.begin());
      return true;
    }
    bool falls[2] = {};
    for (int k = kRungs - 1; k >= 0; --k) {
      if (values[k] == kImpossible) continue;  // as it may be on a bound
      falls[k % 2] |= values[k] < top.loglik - slack;
      if (values[k] < top.loglik - 2) felt_at_[i] = points[k * n_ + i];
    }
    if (falls[0] || falls[1])
      leanings[i] = !falls[0] ? Leaning::down : falls[1] ? Leaning::none : Leaning::up;
    return false;
  }

  Objective objective_;
  std::vector<Interval> intervals_;
  std::function<void(int)> report_;
  int n_, budget_;
  double roughness_;
  Numbers sizes_, widest_;
  Numbers felt_at_;  // for a coordinate that leans one way, the nearest rung that costs much

 public:
  // The way in which a coordinate could go on for ever at no cost.
  enum class Leaning { none, down, up, either };

  std::vector<Leaning> leanings;
  int iterations = 0;
  bool converged = false;
};

}  // namespace kalmanac::fitting
