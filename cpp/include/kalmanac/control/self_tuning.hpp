// Scheffer's self-tuning controller (3.4 to 3.7). The manipulated inputs are the state of an
// extended filter, as a random walk. Its "measurement" is the set point, and what it expects to
// measure is the network's prediction.
#pragma once

#include "kalmanac/control/model_based.hpp"
#include "kalmanac/forms/factored.hpp"

namespace kalmanac::control {

class SelfTuning final : public ModelBased {
 public:
  // Q has a variance for each input and R one for each output, or NaN for the network's own.
  SelfTuning(Limits given, Vector first_move, Horizon plan, std::unique_ptr<Prediction> view,
             Vector output_weights, Probing probing, const Vector& Q, Vector R)
      : ModelBased(std::move(given), std::move(first_move), std::move(plan), std::move(view),
                   std::move(output_weights), std::move(probing)),
        shape_(inputs),
        R_(std::move(R)),
        walk_((inputs + 1) * inputs),
        change_(inputs),
        projection_(inputs),
        gain_(inputs),
        work_(work_size(inputs, inputs)) {
    for (int i = 0; i < inputs; ++i) walk_[i * inputs + i] = 1;
    std::copy(Q.begin(), Q.end(), walk_.end() - inputs);
    P_ = walk_;
  }

 private:
  bool plan() override {
    if (!look_ahead(base.data())) return false;
    // Q's unit factor serves as F too.
    if (variances_are_moderate())
      UdForm::propagate(shape_, P_.data(), walk_.data(), walk_.data(), work_.data());
    std::fill(change_.begin(), change_.end(), 0.0);
    for (int j = 0, row = (horizon.steps - 1) * outputs; j < outputs; ++j, ++row) {
      if (weights[j] == 0) continue;
      const double* h = &S[row * inputs];
      const double error =
          setpoints.row(horizon.steps)[j] - Y[row] - optimize::dot(h, change_.data(), inputs);
      const double r = is_nan(R_[j]) ? square(noise(j)) : R_[j];
      UdForm::project(shape_, P_.data(), h, inputs, projection_.data());
      UdForm::absorb<true>(shape_, P_.data(), h, inputs, projection_.data(), r, true, gain_.data());
      optimize::add_multiple(error, gain_.data(), inputs, change_.data());
    }
    if (!optimize::all_finite(change_.data(), inputs)) return P_ = walk_, false;
    for (int i = 0; i < inputs; ++i) base[i] = limits.nearest(i, base[i] + change_[i], base[i]);
    return true;
  }

  // While the network sees no effect of an input, its variance would grow until the next move
  // was a jump.
  bool variances_are_moderate() {
    UdForm::variances(shape_, P_.data(), gain_.data());
    for (int i = 0; i < inputs; ++i) {
      if (gain_[i] < 100 * walk_[inputs * inputs + i]) return true;
    }
    return false;
  }

  void exchange_plan(Archive& archive) override { archive.array("P", P_.data(), P_.size()); }

  Shape<double> shape_;
  Vector R_, walk_, P_, change_, projection_, gain_, work_;
};

}  // namespace kalmanac::control
