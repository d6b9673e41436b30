// Forecasts a stationary series of mean zero from its last `memory` samples, some of them missing.
//
// It is the Kalman filter of the autoregression of that order. Only the missing samples are in
// doubt, so only they have a covariance: a step costs O(memory + missing^2).
#pragma once

#include <string>

#include "kalmanac/drivers/archive.hpp"

namespace kalmanac {

// The best predictor from each number of past samples, by Levinson's recursion.
class PredictorTable {
 public:
  PredictorTable(const double* reflections, int orders, double variance)
      : memory(orders), variances_{variance} {
    for (int k = 0; k < memory; ++k) {
      const std::size_t previous = weights_.size() - static_cast<std::size_t>(k);
      weights_.push_back(reflections[k]);
      for (int i = 0; i < k; ++i)
        weights_.push_back(weights_[previous + i] -
                           reflections[k] * weights_[previous + k - 1 - i]);
      variances_.push_back(variances_.back() * (1 - reflections[k]) * (1 + reflections[k]));
    }
  }

  // Oldest sample first.
  const double* weights(int order) const { return weights_.data() + order * (order - 1) / 2; }
  double variance(int order) const { return variances_[order]; }

  const int memory;

 private:
  std::vector<double> weights_, variances_;
};

// The last `size` values pushed, contiguous and oldest first. It starts full of `blank`.
class Recent {
 public:
  Recent(int size, double blank = 0) : size_(size), values_(2 * size, blank) {}

  double* data() { return values_.data() + first_; }
  const double* data() const { return values_.data() + first_; }
  double& ago(int steps) { return data()[size_ - 1 - steps]; }

  void push(double value) {
    if (first_ == size_) {
      std::copy_n(data(), size_, values_.data());
      first_ = 0;
    }
    values_[first_++ + size_] = value;
  }

  void exchange(Archive& archive, const std::string& name) {
    archive.array(name.c_str(), data(), size_);
  }

 private:
  int size_, first_ = 0;
  std::vector<double> values_;
};

inline double dot(const double* a, const double* b, int count) {
  using Pack = Simd<double, 2, 4>;
  Pack sums{};
  int i = 0;
  for (; i + kLanes<Pack> <= count; i += kLanes<Pack>)
    sums += Pack::load(a + i) * Pack::load(b + i);
  double sum = horizontal_sum(sums);
  for (; i < count; ++i) sum += a[i] * b[i];
  return sum;
}

class GapPredictor {
 public:
  explicit GapPredictor(const PredictorTable& table)
      : table_(&table),
        memory_(table.memory),
        past_(memory_),
        ages_(memory_ + 1),
        weights_(memory_),
        shared_(memory_),
        P_(square(memory_ + 1)) {
    forecast();
  }

  double mean = 0, variance = 0;  // of the next sample

  // NaN is missing.
  void take(double y) {
    if (is_nan(y)) {
      for (int i = 0; i < missing_; ++i) row(missing_)[i] = row(i)[missing_] = shared_[i];
      row(missing_)[missing_] = variance;
      ages_[missing_++] = -1;
    }
    for (int i = 0; !is_nan(y) && i < missing_; ++i) {
      const double gain = shared_[i] / variance;
      past_.ago(ages_[i]) += gain * (y - mean);
      for (int j = 0; j < missing_; ++j) row(i)[j] -= gain * shared_[j];
    }
    past_.push(is_nan(y) ? mean : y);
    order_ = std::min(order_ + 1, memory_);
    for (int i = 0; i < missing_; ++i) ++ages_[i];
    if (missing_ > 0 && ages_[0] == memory_) forget_oldest();
    forecast();
  }

  void exchange(Archive& archive, const std::string& name) {
    past_.exchange(archive, name + "_past");
    archive.number((name + "_order").c_str(), order_);
    archive.number((name + "_missing").c_str(), missing_);
    archive.require(0 <= missing_ && missing_ <= order_ && order_ <= memory_);
    if (!archive.intact()) return;
    std::vector<double> gaps;  // each one's age, and then its row of the covariance
    for (int i = 0; i < missing_; ++i) {
      gaps.push_back(ages_[i]);
      gaps.insert(gaps.end(), row(i), row(i) + missing_);
    }
    archive.array((name + "_gaps").c_str(), gaps.data(), static_cast<Index>(gaps.size()));
    for (int i = 0; archive.intact() && i < missing_; ++i) {
      const double* stored = &gaps[i * (missing_ + 1)];
      archive.require(stored[0] >= 0 && stored[0] < (i ? ages_[i - 1] : order_));
      if (archive.intact()) ages_[i] = static_cast<int>(stored[0]);
      std::copy_n(stored + 1, missing_, row(i));
    }
    if (archive.intact()) forecast();
    archive.require(!is_nan(mean));
  }

 private:
  double* row(int i) { return P_.data() + i * (memory_ + 1); }

  void forget_oldest() {
    --missing_;
    for (int i = 0; i < missing_; ++i) {
      ages_[i] = ages_[i + 1];
      std::copy_n(row(i + 1) + 1, missing_, row(i));
    }
  }

  void forecast() {
    const double* weights = table_->weights(order_);
    mean = dot(weights, past_.data() + memory_ - order_, order_);
    for (int i = 0; i < missing_; ++i) weights_[i] = weights[order_ - 1 - ages_[i]];
    for (int i = 0; i < missing_; ++i) shared_[i] = dot(row(i), weights_.data(), missing_);
    variance =
        table_->variance(order_) + std::max(dot(weights_.data(), shared_.data(), missing_), 0.0);
  }

  const PredictorTable* table_;
  int memory_, order_ = 0, missing_ = 0;
  Recent past_;            // with the present estimate of each missing sample
  std::vector<int> ages_;  // of the missing samples, oldest first; the last sample's is 0
  std::vector<double> weights_, shared_, P_;  // `shared_` is their covariance with the next sample
};

}  // namespace kalmanac
