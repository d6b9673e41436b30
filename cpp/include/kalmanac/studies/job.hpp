// A share of a Monte Carlo study, as plain data.
#pragma once

#include "kalmanac/drivers/jobs.hpp"

namespace kalmanac {

// One filter's entry in a study. The states that it shares with the truth are scored.
struct Entrant {
  const ModelSpec* model = nullptr;
  const FilterSpec* filter = nullptr;
  Log log;                  // without y
  IndexList own, truth;     // the scored states, as each model numbers them
  IndexList angles;         // among the scored states
  Function diverged;        // of their errors, means and variances and then the NEES; may be null
  double* worst = nullptr;  // the largest RMSE of a surviving run, and that run
  double* earliest = nullptr;  // minus the first step at which a run diverged, and that run
  double* run_rmse = nullptr;  // these two may be null, or have an entry for each run of the job
  double* diverged_at = nullptr;
  bool shares_gains = false;  // see SharedGainContender
};

// Two entrants, and the scored states that they share.
struct Pairing {
  int first, second;
  IndexList first_states, second_states;
};

// The runs from `first` to just before `last`, of the log's. `first` is a multiple of a power of
// two that is at least their count, and at least the number of lanes.
struct StudyJob {
  Log log;  // of the truth, without y
  Index first = 0, last = 0;
  std::uint64_t seed = 0;
  Source pattern;                   // 0 where a measurement is not taken; its steps repeat
  const double* dropout = nullptr;  // the chance of losing a row, and then that of each entry
  double interval_width = 0;        // in deviations
  std::vector<Entrant> entrants;
  std::vector<Pairing> pairings;
  double* sums = nullptr;  // see scores.hpp
  double* x = nullptr;     // if set, these two receive the runs themselves
  double* y = nullptr;
  Execution execution;
};

}  // namespace kalmanac
