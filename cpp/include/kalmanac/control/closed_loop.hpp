// A plant, its sensor, perhaps a monitor for each output, and a controller, run together.
#pragma once

#include "kalmanac/control/controller.hpp"
#include "kalmanac/longmemory/monitor.hpp"

namespace kalmanac::control {

// Every array has a row for each step.
struct ClosedLoop {
  Index steps = 0, monitor_from = 0;
  int states = 0, inputs = 0;
  double dt = 1;
  IndexList manipulated;
  const double *process_draws = nullptr, *sensor_draws = nullptr, *sensor_error = nullptr;
  const bool* stuck = nullptr;
  std::vector<Monitor*> monitors;  // null for an output that has none
  unsigned withheld = 0;           // bit a is set if Alarm a keeps a reading from the controller

  double *x = nullptr,
         *u = nullptr;  // row 0 of x is given, and so are the inputs that are not moved
  double *y = nullptr, *measured = nullptr;
  std::int8_t *alarms = nullptr, *flags = nullptr;
};

struct LoopEnd {
  Status status;
  Index sample;
};

// Calls before(k) ahead of each of the controller's steps, and stops if that returns false.
template <class Before>
LoopEnd run_closed_loop(const ClosedLoop& loop, Dynamics& plant, Controller& controller,
                        Before before) {
  const int n = loop.states, p = controller.outputs;
  Vector acting(loop.u, loop.u + loop.inputs), passed(p);
  const auto put_move = [&](double* u) {
    for (int i = 0; i < controller.inputs; ++i) u[loop.manipulated.index[i]] = controller.move[i];
  };
  put_move(acting.data());
  for (Index k = 0; k < loop.steps; ++k) {
    double *reading = loop.measured + k * p, *u = loop.u + k * loop.inputs;
    Dynamics::Point at{loop.x + k * n, k > 0 ? u - loop.inputs : acting.data(), k, k * loop.dt};
    Status status = plant.measure(at, loop.y + k * p, nullptr, nullptr);
    at.draws = loop.sensor_draws + k * p;
    if (status == Status::ok) status = plant.measure(at, reading, nullptr, nullptr);
    if (status != Status::ok) return {status, k};
    for (int j = 0; j < p; ++j) {
      reading[j] = loop.stuck[k * p + j] && k > 0 ? reading[j - p]
                                                  : reading[j] + loop.sensor_error[k * p + j];
      const bool watched = loop.monitors[j] && k >= loop.monitor_from;
      const auto alarm = static_cast<std::int8_t>(watched ? loop.monitors[j]->step(reading[j]).alarm
                                                          : Alarm::none);
      loop.alarms[k * p + j] = alarm;
      passed[j] = loop.withheld >> alarm & 1 ? not_a_number<double>() : reading[j];
    }
    if (!before(k)) break;
    controller.step(passed.data());
    loop.flags[k] = static_cast<std::int8_t>(controller.report.flags);
    put_move(u);
    if (k + 1 == loop.steps) break;
    at.u = u, at.draws = loop.process_draws + k * n;
    if ((status = plant.advance(at, loop.x + (k + 1) * n, nullptr)) != Status::ok)
      return {status, k + 1};
  }
  return {Status::ok, loop.steps};
}

}  // namespace kalmanac::control
