// What the controllers that predict share: observing, the warm-up, and probing.
#pragma once

#include "kalmanac/control/prediction.hpp"
#include "kalmanac/random/philox.hpp"

namespace kalmanac::control {

// A network learns nothing from a constant input. So for `warmup` steps the controller only probes
// about its first move, and later it probes whenever it stays well off its set point.
struct Probing {
  Index warmup = 0;
  Vector amplitude;  // for each manipulated input
  std::uint64_t seed = 0;
};

class ModelBased : public Controller {
 public:
  ModelBased(Limits given, Vector first_move, Horizon plan, std::unique_ptr<Prediction> view,
             Vector output_weights, Probing probing)
      : Controller(std::move(given), std::move(first_move),
                   static_cast<int>(plan.disturbances.size())),
        horizon(std::move(plan)),
        prediction(std::move(view)),
        weights(std::move(output_weights)),
        Y(horizon.steps * outputs),
        S(Y.size() * horizon.variables()),
        base(move),
        probing_(std::move(probing)),
        network_(dynamic_cast<const NetworkPrediction*>(prediction.get())),
        U_(horizon.steps * horizon.width()),
        acting_(horizon.width()),
        lag_(outputs) {}

  const Horizon horizon;
  const std::unique_ptr<Prediction> prediction;
  const Vector weights;
  Vector Y, S;  // from the last `look_ahead`
  Vector base;  // the last move, without its probe

  bool look_ahead(const double* variables) {
    for (int k = 0; k < horizon.steps; ++k) {
      horizon.join(variables + horizon.variable(k, 0), disturbances.row(k),
                   &U_[k * horizon.width()]);
    }
    return prediction->look_ahead(U_.data(), setpoints, Y.data(), S.data()) &&
           optimize::all_finite(Y.data(), Y.size()) && optimize::all_finite(S.data(), S.size());
  }

 protected:
  // Changes `base` to the next move, or returns false.
  virtual bool plan() = 0;
  virtual void exchange_plan(Archive& archive) = 0;

  double noise(int j) const { return network_ ? network_->noise(j) : 0; }

 private:
  void decide(const double* y, double* wanted) final {
    if (steps == 0) horizon.join(move.data(), disturbances.row(0), acting_.data());
    if (!prediction->observe(y, acting_.data())) report.flags |= kFailed;
    if (probing_.warmup > 0) report.flags |= kWarmingUp;
    if (report.flags & kFailed || !prediction->ready()) return;
    const double strength = probe_strength(y);
    if (probing_.warmup > 0) {
      probing_.warmup -= !(report.flags & kMissing);
    } else if (!plan()) {
      report.flags |= kFailed;
    }
    for (int i = 0; i < inputs; ++i) {
      const auto draw = philox<std::uint64_t>({{static_cast<std::uint64_t>(steps / 3) & 0xFFFFFFFFu,
                                                static_cast<std::uint64_t>(i), 0, 0}},
                                              probing_.seed);
      wanted[i] = base[i] + strength * probing_.amplitude[i] * (draw.word[0] & 1 ? 1 : -1);
    }
  }

  // From 0, where the error of late is within the noise, to 1 at three times that.
  double probe_strength(const double* y) {
    double strength = 0;
    for (int j = 0; network_ && j < outputs; ++j) {
      if (is_nan(y[j])) return 0;
      if (weights[j] == 0) continue;
      lag_[j] += 0.05 * (setpoints.row(0)[j] - y[j] - lag_[j]);
      strength = max(strength, (abs(lag_[j]) / noise(j) - 1) / 2);
    }
    return probing_.warmup > 0 ? 1 : std::min(strength, 1.0);
  }

  void commit() final {
    horizon.join(move.data(), disturbances.row(0), acting_.data());
    if (!prediction->apply(acting_.data())) report.flags |= kFailed;
  }

  void exchange_own(Archive& archive) final {
    archive.number("warmup", probing_.warmup);
    archive.array("base", base.data(), inputs);
    archive.array("acting", acting_.data(), horizon.width());
    archive.array("lag", lag_.data(), outputs);
    archive.array("predicted", Y.data(), Y.size());
    prediction->exchange(archive);
    exchange_plan(archive);
  }

  Probing probing_;
  const NetworkPrediction* network_;
  Vector U_, acting_, lag_;
};

}  // namespace kalmanac::control
