// The optimiser: a method, run from one start or several. It allocates only when constructed.
#pragma once

#include <optional>

#include "kalmanac/optimize/search.hpp"
#include "kalmanac/optimize/thesis.hpp"
#include "kalmanac/random/normal.hpp"

namespace kalmanac::optimize {

class Solver {
 public:
  Solver(Program& program, const Settings& settings, Memory<double>& memory)
      : program_(program),
        settings_(settings),
        best_(program, memory),
        other_(program, memory),
        start_(memory.take(program.variables)) {
    if (settings.method == Method::thesis) {
      thesis_.emplace(program, settings_, memory);
    } else {
      search_.emplace(program, settings_, memory);
    }
  }

  Solver(const Solver&) = delete;

  // The result lasts until the next call.
  const Solution& solve(const double* x0, Observer* observer = nullptr) {
    std::memmove(start_, x0, sizeof(double) * static_cast<std::size_t>(program_.variables));
    copy(start_, program_.variables, best_.x);
    best_.iterations = 0;
    run(best_, observer);
    for (int k = 0; k < settings_.restarts && !ends_restarts(best_.outcome); ++k) {
      draw_start(k);
      other_.iterations = best_.iterations;
      run(other_, observer);
      const Outcome last = other_.outcome;
      best_.iterations = other_.iterations;
      if (last == Outcome::unbounded || is_better(other_, best_)) std::swap(best_, other_);
      if (last == Outcome::stopped) best_.outcome = last;
    }
    return best_;
  }

  // Starts from the last solution and its multipliers, for a program that has changed a little. If
  // that fails, it starts afresh from the same point.
  const Solution& solve_again(Observer* observer = nullptr) {
    if (!search_ || best_.outcome != Outcome::converged) return solve(start_, observer);
    copy(best_.x, program_.variables, start_);
    best_.iterations = 0;
    program_.blur(0);
    search_->run(best_, true, std::min(settings_.most_iterations, 50), observer);
    const bool done = best_.outcome == Outcome::converged || best_.outcome == Outcome::stopped;
    return done ? best_ : solve(start_, observer);
  }

 private:
  static bool ends_restarts(Outcome outcome) {
    return outcome == Outcome::stopped || outcome == Outcome::unbounded;
  }

  // A KKT point beats any other. Then the lower objective wins, or else the lower violation.
  static bool is_better(const Solution& a, const Solution& b) {
    const auto rank = [](const Solution& s) {
      const bool finite = is_finite(s.objective + s.violation), feasible = s.violation <= 1e-6;
      const int grade = s.outcome == Outcome::converged ? 0 : !finite ? 3 : feasible ? 1 : 2;
      return std::pair{grade, grade <= 1 ? s.objective : s.violation};
    };
    return rank(a) < rank(b);
  }

  // The unscented method first minimises the mean over sigma points, which it draws in by stages.
  void run(Solution& solution, Observer* observer) {
    if (thesis_) return thesis_->run(solution, observer);
    const int last = solution.iterations + settings_.most_iterations;
    bool warm = false;
    const bool blurs = settings_.method == Method::unscented;
    for (double spread = settings_.spread; blurs && spread > 1e-3; spread *= 0.6) {
      program_.blur(spread);
      search_->run(solution, warm, std::min(6, last - solution.iterations), observer);
      if (solution.outcome == Outcome::stopped) break;
      warm = solution.outcome != Outcome::not_finite && solution.outcome != Outcome::infeasible;
    }
    program_.blur(0);
    const bool stopped = blurs && solution.outcome == Outcome::stopped;
    search_->run(solution, warm, stopped ? 0 : last - solution.iterations,
                 stopped ? nullptr : observer);
    if (stopped) solution.outcome = Outcome::stopped;
  }

  // Normal about the best point, with half a box's width or twice the distance come so far.
  void draw_start(int restart) {
    const RandomSource<double> random{settings_.seed, static_cast<std::uint64_t>(restart)};
    random.normals(RandomStream::restart, 0, program_.variables, other_.x);
    for (int i = 0; i < program_.variables; ++i) {
      const double x = best_.x[i], width = program_.upper[i] - program_.lower[i];
      const double reach =
          is_finite(width) ? width / 2 : 2 * std::max({1.0, abs(x), abs(x - start_[i])});
      other_.x[i] = std::clamp(x + reach * other_.x[i], program_.lower[i], program_.upper[i]);
    }
  }

  Program& program_;
  const Settings settings_;
  Solution best_, other_;
  double* start_;
  std::optional<Search> search_;
  std::optional<ThesisSearch> thesis_;
};

}  // namespace kalmanac::optimize
