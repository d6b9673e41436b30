// The Cholesky factor of a Toeplitz matrix, a column at a time, in O(n) memory.
//
// Before sample k, `column` holds the covariances of the samples with k's innovation, so entry k is
// that innovation's variance v. `excess` is the other generator, and `residual` is each sample less
// its forecast so far. They start as the autocovariances from lag 0, those from lag 1, and the
// series. With the reflection coefficient c = excess_k / v, a step is
//
//   residual -= column residual_k / v,   (column, excess) <- (column - c excess, excess - c
//   column),
//
// after which the column moves down by one.
#pragma once

#include <algorithm>

#include "kalmanac/longmemory/job.hpp"

namespace kalmanac {

// The generators of an ARMA model decay through the subnormal numbers, which x86 handles slowly.
class FlushSubnormals {
#if defined(__SSE2__)
 public:
  FlushSubnormals() { _mm_setcsr(saved_ | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_ = _mm_getcsr();
#endif
};

// The last entry of `earlier`, and then all but the last of `later`.
template <class Vector, int... I>
KALMANAC_INLINE Vector shifted_in(Vector earlier, Vector later, std::integer_sequence<int, I...>) {
#if defined(__clang__)
  return __builtin_shufflevector(earlier, later, (sizeof...(I) - 1 + I)...);
#else
  using Indices = typename detail::Vector<std::int64_t, sizeof...(I)>::Aligned;
  return __builtin_shuffle(earlier, later, Indices{(sizeof...(I) - 1 + I)...});
#endif
}

// Takes each set of entries through all the steps while it is in registers, since one step alone is
// limited by loads and stores. Several registers go side by side, to hide each other's latency.
template <int W, int Steps>
class SchurSweep {
  using Register = typename Simd<double, W>::Value;
  static constexpr int kAbreast = W == 8 ? 4 : 2;

 public:
  double reflection[Steps], gain[Steps];

  [[gnu::noinline]] void apply(double* column, double* excess, double* residual,
                               Index count) const {
    const SchurSweep steps = *this;
    Register carried[Steps] = {};
    Index i = 0;
    for (; i + kAbreast * W <= count; i += kAbreast * W)
      steps.advance<kAbreast>(column + i, excess + i, residual + i, carried);
    for (; i + W <= count; i += W) steps.advance<1>(column + i, excess + i, residual + i, carried);
    if (i == count) return;
    double rest[3][W] = {}, *rows[] = {column + i, excess + i, residual + i};
    for (int k = 0; k < 3; ++k) std::copy_n(rows[k], count - i, rest[k]);
    steps.advance<1>(rest[0], rest[1], rest[2], carried);
    for (int k = 0; k < 3; ++k) std::copy_n(rest[k], count - i, rows[k]);
  }

 private:
  template <int K>
  KALMANAC_INLINE void advance(double* column, double* excess, double* residual,
                               Register* carried) const {
    using Pack = Simd<double, W, K>;
    Pack b = Pack::load(column), f = Pack::load(excess), r = Pack::load(residual);
#pragma GCC unroll 8
    for (int s = 0; s < Steps; ++s) {
      const Pack turned = b - f * reflection[s];
      r -= b * gain[s];
      f -= b * reflection[s];
#pragma GCC unroll 4
      for (int k = 0; k < K; ++k) {
        b.part[k] = shifted_in(carried[s], turned.part[k], std::make_integer_sequence<int, W>{});
        carried[s] = turned.part[k];
      }
    }
    b.store(column);
    f.store(excess);
    r.store(residual);
  }
};

// Steps k to k + Steps - 1, whose coefficients come from a copy of as many entries.
template <int W, int Steps>
bool take_schur_steps(const SchurJob& job, Index k) {
  SchurSweep<W, Steps> sweep;
  double b[Steps], f[Steps], r[Steps];
  std::copy_n(job.column + k, Steps, b);
  std::copy_n(job.excess + k, Steps, f);
  std::copy_n(job.residual + k, Steps, r);
#pragma GCC unroll 8
  for (int s = 0; s < Steps; ++s) {
    const double variance = job.variance[k + s] = b[0];
    if (!(variance > kTiny<double>)) return false;
    const double innovation = job.innovation[k + s] =
        job.normals ? job.normals[k + s] * std::sqrt(variance) : r[s];
    const double c = sweep.reflection[s] = job.reflection[k + s] = f[s] / variance;
    const double gain = sweep.gain[s] = innovation / variance;
    if (job.normals) job.innovation[k + s] -= r[s];
#pragma GCC unroll 8
    for (int i = 0; s + i < Steps; ++i) {
      r[s + i] -= b[i] * gain;
      f[s + i] -= c * std::exchange(b[i], b[i] - c * f[s + i]);
    }
  }
  sweep.apply(job.column + k, job.excess + k, job.residual + k, job.count - k);
  const Index terms = job.steps + 1;
  for (double* row = job.transfer; row && row < job.transfer + 6 * terms; row += 3 * terms) {
    sweep.apply(row, row + terms, row + 2 * terms, std::min((k + Steps) / W * W + W, terms));
  }
  return true;
}

// W is the width of a register. Returns false if a variance is not positive.
template <int W>
bool run_schur(const SchurJob& job) {
  constexpr int kSteps = 4;
  [[maybe_unused]] const FlushSubnormals flush;
  // The polynomials are what the steps do to an impulse in each generator.
  if (job.transfer) job.transfer[0] = job.transfer[4 * (job.steps + 1)] = 1;
  Index k = 0;
  for (; !job.spread && k + kSteps <= job.steps; k += kSteps) {
    if (!take_schur_steps<W, kSteps>(job, k)) return false;
  }
  for (; k < job.steps; ++k) {
    const double precision = 1 / job.column[k];
    double effect = 0;
    for (Index i = k; job.spread && i < job.count; ++i) {
      effect = job.cumulative ? effect + job.column[i] : job.column[i];
      job.spread[i] += effect * effect * precision;
    }
    if (!take_schur_steps<W, 1>(job, k)) return false;
  }
  return true;
}

}  // namespace kalmanac
