// One PID loop for each output. It adds increments to the move that was really made, so nothing
// can wind up at a limit. The derivative is of the filtered measurement, not of the set point.
#pragma once

#include "kalmanac/control/controller.hpp"

namespace kalmanac::control {

struct PidGains {
  Vector proportional, integral, derivative;  // per sample
  double smoothing = 0;                       // the pole of the derivative's filter
};

class Pid final : public Controller {
 public:
  Pid(Limits given, Vector first_move, PidGains gains)
      : Controller(std::move(given), std::move(first_move), 0),
        gains_(std::move(gains)),
        error_(outputs, not_a_number<double>()),
        reading_(error_),
        slope_(outputs),
        skipped_(outputs) {}

 private:
  void decide(const double* y, double* wanted) override {
    for (int j = 0; j < outputs; ++j) {
      const double error = setpoints.row(0)[j] - y[j];
      if (!is_finite(error)) {
        ++skipped_[j];
        continue;
      }
      if (is_nan(error_[j])) error_[j] = error, reading_[j] = y[j];
      const double latest = (y[j] - reading_[j]) / (1 + std::exchange(skipped_[j], 0));
      const double bend = (1 - gains_.smoothing) * (latest - slope_[j]);
      wanted[j] += gains_.proportional[j] * (error - error_[j]) + gains_.integral[j] * error -
                   gains_.derivative[j] * bend;
      if (is_finite(wanted[j])) error_[j] = error, reading_[j] = y[j], slope_[j] += bend;
    }
  }

  void exchange_own(Archive& archive) override {
    archive.array("error", error_.data(), outputs);
    archive.array("reading", reading_.data(), outputs);
    archive.array("slope", slope_.data(), outputs);
    archive.array("skipped", skipped_.data(), outputs);
  }

  PidGains gains_;
  Vector error_, reading_, slope_, skipped_;
};

}  // namespace kalmanac::control
