// What describes a network and its training.
#pragma once

#include <vector>

#include "kalmanac/core/scalar.hpp"

namespace kalmanac {

struct Architecture {
  int inputs = 0, outputs = 0, input_lags = 0, output_lags = 0;
  std::vector<int> hidden;
  bool feedthrough = true, direct = true, logistic = false;
  bool integrating = false;  // it predicts, and feeds back, the outputs' increments

  int fed_back() const { return output_lags * outputs; }
  int regressors() const { return fed_back() + (input_lags + feedthrough) * inputs; }
  // The rows that it takes to fill the taps.
  int memory() const { return max(input_lags, output_lags + integrating); }
};

enum class Trainer : int { ekf, factored, decoupled, meka, unscented, backprop, batch, cg, lm };

// The process noise on each weight, by Scheffer's equation numbers.
enum class DriftRule : int {
  constant,
  relative,      // size * R, and extra * R more on the outputs' biases
  forgetting,    // (18): P / size
  summed_error,  // (20): size * (exp(SSE / 100) - 1)
  local_error    // (3.1), (3.2): size * (the neuron's error)^2 - extra
};

struct Tuning {
  Trainer trainer = Trainer::ekf;
  double prior = 0.1;
  DriftRule drift = DriftRule::constant;
  double drift_size = 0, drift_extra = 0;
  // (19): R = (first - last) exp(-decay * epoch) + last, unless it is learned from the errors.
  bool learns_noise = true;
  double first_noise = 0.01, last_noise = 0, noise_decay = 0;
  double rate = 0.01, momentum = 0.9;
};

// Rows of u and of y, in which NaN is missing. `first_y` stands for the outputs before row 0.
struct Recording {
  Index rows = 0;
  const double *u = nullptr, *y = nullptr, *first_y = nullptr;
};

// Of the inputs, and then of the outputs or their increments.
struct Scaling {
  std::vector<double> centre, scale;
};

}  // namespace kalmanac
