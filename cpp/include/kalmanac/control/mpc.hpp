// Predictive control, and the filter that tunes its suppression factors.
#pragma once

#include "kalmanac/control/tracking_program.hpp"

namespace kalmanac::control {

// Scheffer's 5 to 7. Each factor is a random walk whose noise is the squared error that is expected
// next. It is measured by the first move's optimality: sum (dy/du) weight error = factor * change.
struct SuppressionFilter {
  bool active = false, absolute = true;
  double variance = 1, noise = 1, least = 0, most = infinity<double>();
};

class Mpc final : public ModelBased {
 public:
  Mpc(Limits given, Vector first_move, Horizon plan, std::unique_ptr<Prediction> view,
      Vector output_weights, Probing probing, InputCosts input_costs, SuppressionFilter tuner,
      const optimize::Settings& settings)
      : ModelBased(std::move(given), std::move(first_move), std::move(plan), std::move(view),
                   std::move(output_weights), std::move(probing)),
        costs(std::move(input_costs)),
        planned(horizon.variables()),
        tuner_(tuner),
        doubt_(inputs, tuner.variance),
        program_(*this, costs),
        solver_(program_, settings, memory_) {
    hold();
  }

  InputCosts costs;
  Vector planned;

 private:
  void hold() {
    for (std::size_t v = 0; v < planned.size(); ++v) planned[v] = base[v % inputs];
  }

  bool plan() override {
    const int count = horizon.variables();
    for (int v = 0; v < count; ++v) {
      const double before = v < inputs ? base[v] : planned[v - inputs];
      planned[v] = limits.nearest(v % inputs, planned[v + inputs < count ? v + inputs : v], before);
    }
    program_.shift(solver_.multipliers());
    program_.prepare();
    const optimize::Solution* solution = &solver_.solve(planned.data());
    if (solution->outcome == optimize::Outcome::not_finite) {  // the old plan may now run away
      hold();
      solution = &solver_.solve(planned.data());
      if (solution->outcome == optimize::Outcome::not_finite) return false;
    }
    std::copy_n(solution->x, count, planned.begin());
    report.iterations = solution->iterations;
    report.cost = solution->objective;
    if (solution->outcome != optimize::Outcome::converged) report.flags |= kExhausted;
    report_violations();
    for (int i = 0; tuner_.active && i < inputs; ++i) tune(i);
    for (int i = 0; i < inputs; ++i) base[i] = limits.nearest(i, planned[i], base[i]);
    return true;
  }

  void report_violations() {
    for (int j = 0; j < outputs; ++j) {
      double least = Y[j], most = Y[j];
      for (std::size_t at = j; at < Y.size(); at += outputs) {
        least = std::min(least, Y[at]), most = max(most, Y[at]);
      }
      const double slack = 1e-5 * (most - least) + 1e-7 * max(abs(least), abs(most));
      const double beyond[] = {limits.output_lower[j] - least, most - limits.output_upper[j]};
      for (int side = 0; side < 2; ++side) {
        if (!(beyond[side] > slack)) continue;
        report.violation[side * outputs + j] = beyond[side];
        report.flags |= kInfeasible;
      }
    }
  }

  void tune(int i) {
    double measured = 0, change = planned[i] - base[i];
    for (int at = 0; at < horizon.steps * outputs; ++at) {
      const double weight = weights[at % outputs];
      if (weight == 0) continue;
      measured -= weight * program_.slope(at)[i] * program_.error(at);
      if (at < outputs) doubt_[i] += weight * square(program_.error(at));
    }
    // The equation is that of a free minimum; at a limit it would measure the multiplier.
    const double* y = solver_.multipliers();
    if (y[i] != 0 || std::any_of(y + program_.variables, y + program_.variables + program_.rows,
                                 [](double entry) { return entry != 0; }))
      return;
    if (tuner_.absolute) measured = abs(measured), change = abs(change);
    const double variance = square(change) * doubt_[i] + tuner_.noise;
    double& factor = costs.suppression[i];
    const double updated = factor + doubt_[i] * change / variance * (measured - change * factor);
    if (is_finite(updated)) factor = std::clamp(updated, tuner_.least, tuner_.most);
    doubt_[i] *= tuner_.noise / variance;
  }

  void exchange_plan(Archive& archive) override {
    archive.array("planned", planned.data(), planned.size());
    archive.array("multipliers", solver_.multipliers(), program_.variables + program_.rows);
    archive.array("suppression", costs.suppression.data(), inputs);
    archive.array("suppression_variance", doubt_.data(), inputs);
  }

  HeapMemory<double> memory_;
  SuppressionFilter tuner_;
  Vector doubt_;
  TrackingProgram program_;
  optimize::SequentialSolver solver_;
};

}  // namespace kalmanac::control
