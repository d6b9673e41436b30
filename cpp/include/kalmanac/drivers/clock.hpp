// The rules of `step`, `predict` and `update`, for a stream in Python or in firmware.
#pragma once

#include "kalmanac/core/status.hpp"
#include "kalmanac/models/spec.hpp"

namespace kalmanac {

// A step predicts with the kept input, unless it is the first call or follows `predict`, and then
// updates with its own. `given` says whether a call came with an input.
struct StreamClock {
  enum class Call { step, predict, update };

  double t = 0;           // in double, since a float clock would soon stop advancing
  bool measured = false;  // whether the next `step` predicts first
  bool has_input = false;

  template <class T>
  Status check_predict(const ModelSpec& model, bool given, T dt) const {
    if (model.transition_uses_input && !given && !has_input) return Status::input_needed;
    if (!is_finite(dt)) return Status::interval_needed;
    return dt < 0 ? Status::time_reversed : Status::ok;
  }

  Status check_update(const ModelSpec& model, Call call, bool given) const {
    const bool known = given || (call == Call::update && has_input);
    return model.observation_uses_input && !known ? Status::input_needed : Status::ok;
  }

  // After a call that succeeded, and that ended at time `now`.
  void commit(Call call, bool given, double now) {
    t = now;
    measured = call != Call::predict;
    has_input = given || (call != Call::step && has_input);
  }
};

}  // namespace kalmanac
