// The autocovariances of fractional Gaussian noise and of ARFIMA models.
#pragma once

#include <algorithm>
#include <vector>

#include "kalmanac/core/scalar.hpp"

namespace kalmanac {

// (|k + 1|^2H - 2 k^2H + |k - 1|^2H) / 2 cancels at large lags, so it is summed as the series
// k^2H sum(binomial(2H, 2j) / k^2j).
inline void fgn_correlations(double hurst, Index count, double* out) {
  constexpr int kTerms = 30;
  double binomial[kTerms];
  for (int j = 0; j < kTerms; ++j) {
    const double factor =
        (2 * hurst - 2 * j) * (2 * hurst - 2 * j - 1) / ((2 * j + 1) * (2 * j + 2));
    binomial[j] = j ? binomial[j - 1] * factor : factor;
  }
  double doublings[64];  // k^2H is that of its odd part times one of these, which halves the powers
  for (int i = 0; Index{1} << i < count; ++i)
    doublings[i] = std::pow(std::ldexp(1.0, i), 2 * hurst);
  for (Index k = 1; k < count; ++k) {
    const int twos = __builtin_ctzll(static_cast<unsigned long long>(k));
    out[k] = twos ? out[k >> twos] * doublings[twos] : std::pow(static_cast<double>(k), 2 * hurst);
  }
  for (Index k = 2; k < count; ++k) {
    const double w = 1 / square(static_cast<double>(k));
    double sum = 0;
    for (int j = (k < 16 ? kTerms : k < 512 ? 7 : 3) - 1; j >= 0; --j) sum = sum * w + binomial[j];
    out[k] *= sum * w;
  }
  if (count > 0) out[0] = 1;
  if (count > 1) out[1] = std::expm1((2 * hurst - 1) * 0.6931471805599453094);
}

// How many lags the autoregression remembers above rounding, or -1 if that is past the limit.
inline Index memory_of(const std::vector<double>& ar) {
  constexpr Index kLongest = Index{1} << 22;
  std::vector<double> response(ar.size());
  if (ar.empty()) return 0;
  response[0] = 1;
  for (Index lag = 1; lag < kLongest; ++lag) {
    double next = 0, size = 0;
    for (std::size_t i = ar.size(); i-- > 0;) {
      next += ar[i] * response[i];
      size += abs(response[i]);
      if (i > 0) response[i] = response[i - 1];
    }
    response[0] = next;
    if (size < 1e-17) return lag;
  }
  return -1;
}

// Of (1 - sum ar_i B^i)(1 - B)^d x = (1 + sum ma_i B^i) e, with unit Var(e). Those of the
// fractional part go through the moving average, and then through the autoregression in both
// directions. That takes repeated and zero roots like any others. Returns false if a root is too
// near the unit circle.
inline bool arfima_covariances(double d, const std::vector<double>& ar, std::vector<double> ma,
                               Index count, double* out) {
  const Index margin = memory_of(ar), p = static_cast<Index>(ar.size()),
              q = static_cast<Index>(ma.size());
  if (margin < 0) return false;
  std::vector<double> fractional(count + margin + q), products(q + 1);
  fractional[0] = std::tgamma(1 - 2 * d) / square(std::tgamma(1 - d));
  for (Index k = 1; k < count + margin + q; ++k) {
    fractional[k] =
        fractional[k - 1] * ((static_cast<double>(k - 1) + d) / (static_cast<double>(k) - d));
  }
  ma.insert(ma.begin(), 1);
  for (Index i = 0; i <= q; ++i) {
    for (Index j = 0; j <= i; ++j) products[i - j] += ma[i] * ma[j];
  }
  std::vector<double> padded(count + 2 * (margin + p));
  double* sums = padded.data() + margin + p;
  const auto remembered = [&](Index lag, Index direction) {
    double sum = sums[lag];
    for (Index i = p; i > 0; --i) sum += ar[i - 1] * sums[lag + direction * i];
    return abs(sum) < 1e-200 ? 0 : sum;
  };
  for (Index lag = -margin; lag < count + margin; ++lag) {
    for (Index j = -q; j <= q; ++j)
      sums[lag] += products[std::abs(j)] * fractional[std::abs(lag + j)];
    sums[lag] = remembered(lag, -1);
  }
  for (Index lag = count + margin - 1; lag >= 0; --lag) sums[lag] = remembered(lag, 1);
  std::copy_n(sums, count, out);
  return true;
}

}  // namespace kalmanac
