// Failures are reported by value, one per lane.
#pragma once

#include "kalmanac/core/scalar.hpp"

namespace kalmanac {

enum class Status : std::int32_t {
  ok,
  prediction_overflow,
  update_overflow,
  smoother_overflow,
  contradiction,   // an exact measurement disagrees with an exactly known state
  precision_lost,  // the Joseph form's innovation variance is all rounding
  infinite_measurement,
  input_needed,
  interval_needed,
  time_reversed,
  time_mismatch,
  out_of_matrices,  // a stream has passed the end of a time-varying matrix
  f_not_finite,
  h_not_finite,
  invalid_q,
  invalid_r,
  negative_spread,  // negative sigma-point weights have made a noise indefinite
  integration_failed,
  empty_interval,  // a signal has an increment over no time
  draws_failed,    // the model is undefined at the points that a noise rule tried
};

// Which lanes are still running, and the first failure of each of the others.
template <class T>
class Health {
 public:
  void reset() {
    live_ = every_lane<T>();
    failures_ = 0;
    for (Status& status : status_) status = Status::ok;
  }

  Mask<T> live() const { return live_; }
  int failures() const { return failures_; }
  Status status(int i = 0) const { return status_[i]; }

  // Stops lanes without a failure.
  void retire(Mask<T> lanes) { live_ = live_ & !lanes; }
  void revive(Mask<T> lanes) { live_ = live_ | lanes; }

  void fail(Mask<T> lanes, Status status) {
    if (__builtin_expect(any(lanes & live_), false)) record(lanes & live_, status);
  }

 private:
  [[gnu::noinline]] void record(Mask<T> lanes, Status status) {
    for (int i = 0; i < kLanes<T>; ++i) {
      if (!lane(lanes, i)) continue;
      status_[i] = status;
      ++failures_;
    }
    retire(lanes);
  }

  Mask<T> live_ = every_lane<T>();
  int failures_ = 0;
  Status status_[kLanes<T>] = {};
};

}  // namespace kalmanac
