// The slope and curvature of a log-likelihood that is cheap at many points at once.
//
// A log-likelihood has its own scale: a fall of 1/2 is one standard error. Steps and tolerances are
// in those terms, so nothing depends on the units of the parameters.
#pragma once

#include <functional>
#include <vector>

#include "kalmanac/core/jacobi.hpp"

namespace kalmanac::fitting {

using Numbers = std::vector<double>;

// Takes points one after another, and gives minus infinity where there is no model.
using Objective = std::function<Numbers(const Numbers& points)>;

inline constexpr double kImpossible = -std::numeric_limits<double>::infinity();

// `slope` and `information`, which is minus the Hessian, are per step of `widths`.
struct Survey {
  Numbers z, widths, slope, information;
  std::vector<bool> blocked;  // the model fails however close by
  bool central = false;
  double loglik = kImpossible, rounding = 0;

  int size() const { return static_cast<int>(z.size()); }
  double curvature(int i) const { return information[i * (size() + 1)]; }
};

// Differences around z. Those across two axes are one-sided unless `central`. A width at which the
// model fails is narrowed, and `widest` with it. `roughness` is the error of one value.
inline Survey survey(const Objective& objective, const Numbers& z, const Numbers& widths,
                     bool central, double roughness, Numbers& widest) {
  const int n = static_cast<int>(z.size()), sides = central ? 2 : 1;
  Survey at{z, widths, Numbers(n), Numbers(n * n), std::vector<bool>(n), central};
  struct Offset {
    int i, j, side;  // j is i on an axis; side 0 is above
  };
  std::vector<Offset> offsets;
  for (int k = 0; k < 2 * n; ++k) offsets.push_back({k / 2, k / 2, k % 2});
  for (int i = 0; i < n; ++i) {
    for (int k = 0; k < i * sides; ++k) offsets.push_back({i, k / sides, k % sides});
  }
  Numbers values;
  for (int attempt = 0; attempt < 6; ++attempt) {
    Numbers points = z;
    for (const auto& [i, j, side] : offsets) {
      double* point = &*points.insert(points.end(), z.begin(), z.end());
      for (const int k : {i, j})
        point[k] = z[k] + (at.blocked[k] ? 0 : side ? -at.widths[k] : at.widths[k]);
    }
    values = objective(points);
    std::vector<bool> culprit(n);
    bool clean = true;
    for (std::size_t k = 0; k < offsets.size(); ++k) {
      const auto [i, j, side] = offsets[k];
      if (values[k + 1] > kImpossible || culprit[i] || culprit[j]) continue;
      culprit[i] = culprit[j] = true;
      clean = false;
    }
    if (clean || values[0] == kImpossible) break;
    for (int i = 0; i < n; ++i) {
      if (culprit[i] && attempt >= 3) at.blocked[i] = true;
      if (culprit[i] && attempt < 3) widest[i] = std::min(widest[i], 10 * (at.widths[i] /= 30));
    }
  }
  at.loglik = values[0];
  at.rounding = 2e-15 * (abs(at.loglik) + 100) + roughness;
  const auto rise = [&](std::size_t k) {
    return values[k + 1] > kImpossible ? values[k + 1] - at.loglik : 0;
  };
  for (std::size_t k = 0; k < offsets.size(); ++k) {
    const auto [i, j, side] = offsets[k];
    if (i == j) at.slope[i] += side ? -rise(k) / 2 : rise(k) / 2;
    const double bend =
        i == j ? rise(k) : (rise(k) - rise(2 * i + side) - rise(2 * j + side)) / sides;
    at.information[j * n + i] = at.information[i * n + j] -= bend;
  }
  return at;
}

// Turns A into its eigenvalues, and returns its eigenvectors as rows.
inline Numbers eigenvectors(int n, Numbers& A) {
  Numbers V(A.size());
  for (int i = 0; i < n; ++i) V[i * (n + 1)] = 1;
  diagonalise(n, A.data(), V.data());
  return V;
}

// The inverse information of the `free` coordinates. Those that lie along a direction whose
// curvature is within the error of the differences are set in `loose`.
inline Numbers covariance(const Survey& top, const std::vector<bool>& free,
                          std::vector<bool>& loose) {
  const int n = top.size();
  Numbers scale(n), A(n * n), result(n * n), doubt(n);
  double weakest = infinity<double>(), strongest = 0;
  for (int i = 0; i < n; ++i) {
    if (!free[i] || !(top.curvature(i) > 20 * top.rounding)) continue;
    scale[i] = 1 / std::sqrt(top.curvature(i));
    weakest = std::min(weakest, top.curvature(i));
    strongest = std::max(strongest, top.curvature(i));
  }
  for (int k = 0; k < n * n; ++k) A[k] = top.information[k] * scale[k / n] * scale[k % n];
  const Numbers V = eigenvectors(n, A);
  for (int e = 0; e < n; ++e) {
    const double eigenvalue = A[e * (n + 1)], *v = &V[e * n];
    const bool firm = eigenvalue > 10 * (top.rounding / weakest + strongest);
    const auto part = [&](int i) { return v[i] * scale[i] * top.widths[i]; };
    for (int i = 0; !firm && i < n; ++i) doubt[i] += square(v[i]);
    for (int k = 0; firm && k < n * n; ++k) result[k] += part(k / n) * part(k % n) / eigenvalue;
  }
  for (int i = 0; i < n; ++i) loose[i] = loose[i] || (free[i] && doubt[i] > 1e-4);
  return result;
}

}  // namespace kalmanac::fitting
