// The rules that adapt Q or R, as plain data.
#pragma once

#include "kalmanac/models/spec.hpp"

namespace kalmanac {

enum class RuleKind : std::int32_t {
  none,
  innovation,
  squared_error,  // Scheffer's 7.42
  slope_excess,   // 7.43
  gain_excess,    // 7.44
  myers_tapley,
  monte_carlo,
  uncertain_constants,  // Valappil and Georgakis
  fading
};

struct NoiseRule {
  RuleKind kind = RuleKind::none;
  IndexList chosen;      // the states or measurements that it acts on
  double weight = 1;     // of the newest value in a smoothed one; for fading, the share remembered
  int window = 0;        // in measurements
  int samples = 0;       // none takes the formula in place of draws
  bool centred = false;  // whether the mean is taken out
  double bound = 0;      // on the squared length of a standard normal draw
  std::uint64_t seed = 0;
  IndexList uncertain;             // states, or parameters counted on from the last state
  const double* scales = nullptr;  // their deviations, or q0 for each chosen state

  explicit operator bool() const { return kind != RuleKind::none; }
};

// Where the parts of a Learner's state begin. Q is at the front, and a Monte Carlo rule's draws are
// at the back. Saved streams hold this layout, so it must not change.
struct LearnedLayout {
  LearnedLayout(const NoiseRule& process, const NoiseRule& measurement, Index n, Index m, Index p) {
    const Index k = process.chosen.count, r = measurement.chosen.count;
    R = k * k;
    R_windows = R + r;
    elapsed = R_windows + r * window_size(measurement.window);
    size = memory = elapsed + 1;
    const RuleKind kind = process.kind;
    if (kind == RuleKind::slope_excess || kind == RuleKind::gain_excess) size += m * m;
    if (kind == RuleKind::myers_tapley) size += k * window_size(process.window);
    if (kind == RuleKind::monte_carlo) size += n + n * n + p + 2 + process.samples * k;
  }

  static Index window_size(Index length) { return 2 * length + 1; }

  Index R, R_windows, elapsed, memory, size;
};

}  // namespace kalmanac
