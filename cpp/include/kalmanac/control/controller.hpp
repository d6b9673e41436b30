// What every controller shares: its limits, its set points and disturbances, and its report.
#pragma once

#include "kalmanac/drivers/archive.hpp"

namespace kalmanac::control {

using Vector = std::vector<double>;

struct Limits {
  Vector lower, upper, rate;  // of each manipulated input
  Vector output_lower, output_upper;

  double nearest(int i, double wanted, double before) const {
    const double reachable = std::clamp(wanted, before - rate[i], before + rate[i]);
    return std::clamp(reachable, lower[i], upper[i]);
  }
};

// Rows for the present sample and those to come. The last one holds for ever.
class Timetable {
 public:
  explicit Timetable(int width) : width_(width), rows_(width, not_a_number<double>()) {}

  int width() const { return width_; }
  void assign(const double* rows, Index count) {
    rows_.assign(rows, rows + count * width_);
    first_ = 0;
  }
  const double* row(Index ahead) const {
    return rows_.data() + std::min<Index>(first_ + ahead * width_, rows_.size() - width_);
  }
  void advance() { first_ = row(1) - rows_.data(); }

  void exchange(Archive& archive, const char* name) {
    rows_.erase(rows_.begin(), rows_.begin() + std::exchange(first_, 0));
    archive.vector(name, rows_);
    archive.require(width_ == 0 || (!rows_.empty() && rows_.size() % width_ == 0));
  }

 private:
  int width_;
  Index first_ = 0;
  Vector rows_;
};

// Bits of Report::flags, in the order of `kalmanac.control.Status`.
enum Flag : int { kMissing = 1, kWarmingUp = 2, kInfeasible = 4, kExhausted = 8, kFailed = 16 };

struct Report {
  int flags = 0, iterations = 0;
  double cost = not_a_number<double>();
  Vector violation;  // how far each output is expected to pass its lower limit, then its upper
};

class Controller {
 public:
  Controller(Limits given, Vector first_move, int disturbance_count)
      : limits(std::move(given)),
        inputs(static_cast<int>(first_move.size())),
        outputs(static_cast<int>(limits.output_lower.size())),
        setpoints(outputs),
        disturbances(disturbance_count),
        move(std::move(first_move)),
        wanted_(inputs) {
    report.violation.resize(2 * outputs);
  }

  virtual ~Controller() = default;
  Controller(const Controller&) = delete;

  const Limits limits;
  const int inputs, outputs;
  Timetable setpoints, disturbances;
  Vector move;  // the last one
  Report report;
  Index steps = 0;

  // Takes a measurement, in which NaN is missing, and sets `move`. Whatever goes wrong, that is
  // finite and within the limits.
  void step(const double* y) {
    report.flags = std::any_of(y, y + outputs, is_nan<double>) ? kMissing : 0;
    report.iterations = 0;
    report.cost = not_a_number<double>();
    std::fill(report.violation.begin(), report.violation.end(), 0.0);
    wanted_ = move;
    decide(y, wanted_.data());
    if (!std::all_of(wanted_.begin(), wanted_.end(), is_finite<double>)) {
      report.flags |= kFailed;
      wanted_ = move;
    }
    for (int i = 0; i < inputs; ++i) move[i] = limits.nearest(i, wanted_[i], move[i]);
    commit();
    setpoints.advance();
    disturbances.advance();
    ++steps;
  }

  void exchange(Archive& archive) {
    archive.number("steps", steps);
    archive.array("move", move.data(), inputs);
    for (int i = 0; i < inputs; ++i)
      archive.require(limits.nearest(i, move[i], move[i]) == move[i]);
    setpoints.exchange(archive, "setpoints");
    disturbances.exchange(archive, "disturbances");
    archive.number("flags", report.flags);
    archive.number("iterations", report.iterations);
    archive.number("cost", report.cost);
    archive.array("violation", report.violation.data(), 2 * outputs);
    exchange_own(archive);
  }

 protected:
  // `wanted` starts as the last move.
  virtual void decide(const double* y, double* wanted) = 0;
  // Called once `move` is the new one.
  virtual void commit() {}
  virtual void exchange_own(Archive& archive) = 0;

 private:
  Vector wanted_;
};

}  // namespace kalmanac::control
