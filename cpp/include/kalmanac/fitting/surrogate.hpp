// Stands in for the user's function from parameters to a model, which costs far more than filtering
// a short log. Each of a model's numbers is usually a constant times powers of the parameters, or
// else affine in them, and one further model for each parameter shows which.
#pragma once

#include <vector>

#include "kalmanac/core/ldl.hpp"

namespace kalmanac {

// Where a covariance lies among a model's numbers, with one matrix for each step.
struct CovarianceBlock {
  Index first, steps, side;
};

class Surrogate {
 public:
  // `models` has a row of `size` numbers for `start`, and then one for each parameter i, in which
  // that alone is `moved[i]`.
  Surrogate(int parameters, const double* start, const double* moved, const double* models,
            Index size, std::vector<CovarianceBlock> covariances)
      : start_(start, start + parameters), base_(models), covariances_(std::move(covariances)) {
    for (Index place = 0; place < size; ++place) {
      Entry entry{place, true, {}};
      for (int i = 0; i < parameters; ++i) {
        const double before = models[place], after = models[(i + 1) * size + place];
        if (after == before) continue;
        const double measured = std::log(after / before) / std::log(moved[i] / start[i]);
        const double power = std::round(2 * measured) / 2;
        entry.is_product = entry.is_product && power != 0 && abs(measured - power) < 1e-9;
        entry.terms.push_back({i, power, (after - before) / (moved[i] - start[i])});
      }
      if (!entry.terms.empty()) entries_.push_back(std::move(entry));
    }
    for (const CovarianceBlock& block : covariances_) {
      work_.resize(
          std::max(work_.size(), static_cast<std::size_t>((2 * block.side + 1) * block.side)));
    }
  }

  // For each positive parameter that only scales covariances, its power in a variance; else 0.
  std::vector<double> noise_powers() const {
    std::vector<double> powers(start_.size());
    for (const Entry& entry : entries_) {
      const CovarianceBlock* block = block_of(entry.place);
      const bool variance =
          block && (entry.place - block->first) % square(block->side) % (block->side + 1) == 0;
      for (const Term& term : entry.terms) {
        double& power = powers[term.parameter];
        if (!block || start_[term.parameter] <= 0) power = not_a_number<double>();
        if (variance && entry.is_product) power = max(power, term.power);
      }
    }
    for (double& power : powers) power = is_nan(power) ? 0 : power;
    return powers;
  }

  // Changes a copy of the first model's numbers into those for `values`, if that gives a model.
  bool write(const double* values, double* numbers) {
    bool valid = true;
    for (const Entry& entry : entries_) {
      double& number = numbers[entry.place] = base_[entry.place];
      for (const auto& [i, power, slope] : entry.terms) {
        number = entry.is_product ? number * std::pow(values[i] / start_[i], power)
                                  : number + slope * (values[i] - start_[i]);
      }
      valid = valid && is_finite(number);
    }
    for (const auto& [first, steps, side] : covariances_) {
      const int n = static_cast<int>(side);
      double *L = work_.data(), *inverse = L + n * n, *d = inverse + n * n;
      for (Index k = 0; valid && k < steps; ++k)
        valid = !factor_ldl(n, n, numbers + first + k * n * n, L, d, inverse);
    }
    if (valid) return true;
    for (const Entry& entry : entries_) numbers[entry.place] = base_[entry.place];
    return false;
  }

 private:
  struct Term {
    int parameter;
    double power, slope;
  };

  struct Entry {
    Index place;
    bool is_product;
    std::vector<Term> terms;
  };

  const CovarianceBlock* block_of(Index place) const {
    for (const CovarianceBlock& block : covariances_) {
      if (place >= block.first && place < block.first + block.steps * square(block.side))
        return &block;
    }
    return nullptr;
  }

  std::vector<double> start_;
  const double* base_;
  std::vector<CovarianceBlock> covariances_;
  std::vector<Entry> entries_;
  std::vector<double> work_;
};

}  // namespace kalmanac
