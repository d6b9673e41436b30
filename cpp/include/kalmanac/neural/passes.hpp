// One pass of a network over recordings.
#pragma once

#include <functional>

#include "kalmanac/neural/recurrence.hpp"

namespace kalmanac {

// The squared errors of each standardised output.
struct Misfit {
  explicit Misfit(int outputs) : sums(outputs), counts(outputs) {}

  std::vector<double> sums, counts;

  double total() const {
    double sum = 0;
    for (const double part : sums) sum += part;
    return is_nan(sum) ? infinity<double>() : sum;
  }

  std::vector<double> means() const {
    std::vector<double> found(sums);
    for (std::size_t j = 0; j < found.size(); ++j) found[j] /= counts[j];
    return found;
  }

  double rms() const {
    double count = 0;
    for (const double part : counts) count += part;
    return std::sqrt(total() / count);
  }
};

// Thrown out of a pass when its `tick` returns false.
struct Interrupted {};

// For cross-validation, the rows are dealt into `folds` in blocks, and one fold is held out.
struct Holdout {
  Index block = 1;
  int folds = 1, fold = -1;

  bool hides(Index row) const { return fold >= 0 && row / block % folds == fold; }
};

struct Dataset {
  std::vector<Recording> recordings;
  Holdout holdout;
  std::function<bool(int)> tick;  // is told of the rows as they go by
};

// The first rows of each recording only fill the taps. At each later one it calls visit(y), after
// the prediction. A row that is held out counts as missing, except that it may fill the taps.
template <class Visit>
Misfit run_pass(Recurrence& network, const double* w, const Dataset& data, bool free_run,
                Visit visit) {
  const Architecture& shape = network.shape();
  Misfit misfit(shape.outputs);
  const std::vector<double> missing(shape.outputs, not_a_number<double>());
  Index row = 0;
  for (const Recording& recording : data.recordings) {
    network.start(recording.u, recording.first_y);
    for (Index k = 0; k < recording.rows; ++k, ++row) {
      const double* y = recording.y + k * shape.outputs;
      network.predict(w, recording.u + k * shape.inputs);
      if (k >= shape.memory()) {
        const double* seen = data.holdout.hides(row) ? missing.data() : y;
        for (int j = 0; j < shape.outputs; ++j) {
          if (is_nan(seen[j])) continue;
          misfit.sums[j] += square(network.error(j, y[j]));
          ++misfit.counts[j];
        }
        visit(seen);
      }
      if (!free_run || k < shape.memory()) network.force(y);
      network.advance();
      if (k % 16 == 0 && !data.tick(16)) throw Interrupted{};
    }
  }
  return misfit;
}

inline Misfit misfit_of(Recurrence& network, const double* w, const Dataset& data, bool free_run) {
  return run_pass(network, w, data, free_run, [](const double*) {});
}

}  // namespace kalmanac
