// Turns a measurement with correlated noise and gaps into independent scalar rows.
#pragma once

#include "kalmanac/core/ldl.hpp"
#include "kalmanac/filters/kernels.hpp"
#include "kalmanac/filters/moments.hpp"

namespace kalmanac {

// A missing entry becomes a row with h = 0 and r = 1, which changes nothing. So each lane can have
// its own gaps without a branch. The rows are kept until H, R or the pattern of gaps changes.
template <class T>
class Decorrelator {
 public:
  Decorrelator(const Kernels<T>& kernels, int size, Memory<T>& memory)
      : kernels_(kernels),
        size_(size),
        pattern_(memory.take(size)),
        masked_(memory.take(size * size)),
        L_(memory.take(size * size)),
        inverse_(memory.take(size * size)),
        r_(memory.take(size)),
        precision_(memory.take(size)),
        exposure_(memory.take(size)),
        rows_{size,     memory.take(size * kernels.stride), r_,
              inverse_, memory.template take_as<int>(size), memory.take(kernels.stride),
              exposure_} {}

  // `present` is 1 or 0 for each entry, or null if none is missing.
  KALMANAC_INLINE const Rows<T>& prepare(const Observation<T>& observation, const T* present) {
    const bool gaps_changed = (present != nullptr || !complete_) && set_pattern(present);
    if (gaps_changed || observation.noise_version != noise_version_) factor(observation);
    if (observation.matrix_version != matrix_version_) {
      kernels_.decorrelate(kernels_.n, observation.Ht, pattern_, precision_, rows_);
      matrix_version_ = observation.matrix_version;
    }
    return rows_;
  }

  // Whether some row has no noise.
  bool exact() const { return exact_; }
  Index factorings() const { return factorings_; }

 private:
  [[gnu::noinline]] bool set_pattern(const T* present) {
    Mask<T> changed{};
    for (int j = 0; j < size_; ++j) {
      const T entry = present ? present[j] : splat<T>(1);
      changed = changed | (entry != pattern_[j]);
      pattern_[j] = entry;
    }
    complete_ = present == nullptr;
    return any(changed);
  }

  [[gnu::noinline]] void factor(const Observation<T>& observation) {
    for (int j = 0; j < size_; ++j) {
      const T* column = observation.R + j * observation.noise_stride;
      for (int i = j; i < size_; ++i)
        masked_[j * size_ + i] = column[i] * pattern_[i] * pattern_[j];
      masked_[j * size_ + j] += 1 - pattern_[j];
    }
    ++factorings_;
    factor_ldl(size_, size_, masked_, L_, r_, inverse_);
    Mask<T> zero{};
    for (int j = 0; j < size_; ++j) {
      zero = zero | (r_[j] == 0);
      exposure_[j] = precision_[j] = 1 / r_[j];
      for (int i = 0; i < j; ++i) exposure_[i] += square(inverse_[j * size_ + i]) * precision_[j];
    }
    exact_ = any(zero);
    noise_version_ = observation.noise_version;
    matrix_version_ = -1;
  }

  const Kernels<T>& kernels_;
  int size_;
  T *pattern_, *masked_, *L_, *inverse_, *r_, *precision_, *exposure_;
  Rows<T> rows_;
  Index matrix_version_ = -1, noise_version_ = -1;
  bool complete_ = false, exact_ = false;
  Index factorings_ = 0;
};

}  // namespace kalmanac
