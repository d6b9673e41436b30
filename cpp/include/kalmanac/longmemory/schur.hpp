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
#include <vector>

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

// Moves each entry up by one place. `carried` comes in at the start, and is left with the last.
template <class Vector, int... I>
KALMANAC_INLINE Vector shifted(Vector entries, double& carried, std::integer_sequence<int, I...>) {
  const Vector rotated{entries[(I + sizeof...(I) - 1) % sizeof...(I)]...};
  const Vector first = std::exchange(carried, rotated[0]) - Vector{};
  return Vector{(I == 0 ? first : rotated)[I]...};
}

template <int Steps>
struct SchurSteps {
  double reflection[Steps], gain[Steps];
};

// The three generators, in blocks of four registers of W entries each. A block's entries are dealt
// to its registers in turn, so moving the column down renames three of them and shuffles only one.
template <int W>
class Generators {
  static constexpr int K = 4, kBlock = K * W;
  using Pack = Simd<double, W, K>;

 public:
  enum Row { column, excess, residual };

  Generators(double* its_column, double* its_excess, double* its_residual, Index count)
      : rows_{its_column, its_excess, its_residual},
        count_(count),
        packs_(static_cast<std::size_t>(3 * ((count + kBlock - 1) / kBlock))) {
    each_entry([](double& dealt, const double& given) { dealt = given; });
  }

  void write_back() {
    each_entry([](const double& dealt, double& given) { given = dealt; });
  }

  double& at(int row, Index i) {
    const auto place = static_cast<std::size_t>(i);
    return reinterpret_cast<double*>(
        &packs_[place / kBlock * 3 + row])[place % K * W + place % kBlock / K];
  }

  // Takes each block that has an entry from `first` to `last` through all the steps while it is in
  // registers, since one step alone is limited by loads and stores. What lies before `first` moves
  // down no faster than the steps use entries up, so it never reaches one that counts.
  template <int Steps>
  [[gnu::noinline]] void sweep(const SchurSteps<Steps>& steps, Index first, Index last) {
    double carried[Steps] = {};
    Pack* block = packs_.data() + first / kBlock * 3;
    for (Index i = first / kBlock * kBlock; i < std::min(last, count_); i += kBlock, block += 3) {
      Pack b = block[column], f = block[excess], r = block[residual];
#pragma GCC unroll 8
      for (int s = 0; s < Steps; ++s) {
        r -= b * steps.gain[s];
        const Pack turned = b - f * steps.reflection[s];
        f -= b * steps.reflection[s];
        b.part[0] = shifted(turned.part[K - 1], carried[s], std::make_integer_sequence<int, W>{});
#pragma GCC unroll 4
        for (int k = 1; k < K; ++k) b.part[k] = turned.part[k - 1];
      }
      block[column] = b;
      block[excess] = f;
      block[residual] = r;
    }
  }

 private:
  template <class F>
  void each_entry(F visit) {
    for (const Row row : {column, excess, residual}) {
      for (Index i = 0; i < count_; ++i) visit(at(row, i), rows_[row][i]);
    }
  }

  double* rows_[3];
  Index count_;
  std::vector<Pack> packs_;
};

// W is the width of a register.
template <int W>
class SchurRun {
  using Rows = Generators<W>;

 public:
  explicit SchurRun(const SchurJob& job)
      : job_(job), rows_(job.column, job.excess, job.residual, job.count) {
    if (!job.transfer) return;
    // The polynomials are what the steps do to an impulse in each generator.
    const Index terms = job.steps + 1;
    job.transfer[0] = job.transfer[4 * terms] = 1;
    for (double* row : {job.transfer, job.transfer + 3 * terms})
      polynomials_.emplace_back(row, row + terms, row + 2 * terms, terms);
  }

  // Returns false if a variance is not positive.
  bool run() {
    constexpr int kSteps = 8;
    [[maybe_unused]] const FlushSubnormals flush;
    Index k = 0;
    for (; !job_.spread && k + kSteps <= job_.steps; k += kSteps) {
      if (!take<kSteps>(k)) return false;
    }
    for (; k < job_.steps; ++k) {
      if (job_.spread) add_spread(k);
      if (!take<1>(k)) return false;
    }
    rows_.write_back();
    for (Rows& polynomial : polynomials_) polynomial.write_back();
    return true;
  }

 private:
  // Steps k to k + Steps - 1, whose coefficients come from a copy of as many entries.
  template <int Steps>
  bool take(Index k) {
    SchurSteps<Steps> steps;
    double b[Steps], f[Steps], r[Steps];
    for (int s = 0; s < Steps; ++s) {
      b[s] = rows_.at(Rows::column, k + s);
      f[s] = rows_.at(Rows::excess, k + s);
      r[s] = rows_.at(Rows::residual, k + s);
    }
#pragma GCC unroll 8
    for (int s = 0; s < Steps; ++s) {
      const double variance = job_.variance[k + s] = b[0];
      if (!(variance > kTiny<double>)) return false;
      const double innovation = job_.innovation[k + s] =
          job_.normals ? job_.normals[k + s] * std::sqrt(variance) : r[s];
      const double c = steps.reflection[s] = job_.reflection[k + s] = f[s] / variance;
      const double gain = steps.gain[s] = innovation / variance;
      if (job_.normals) job_.innovation[k + s] -= r[s];
#pragma GCC unroll 8
      for (int i = 0; s + i < Steps; ++i) {
        r[s + i] -= b[i] * gain;
        f[s + i] -= c * std::exchange(b[i], b[i] - c * f[s + i]);
      }
    }
    rows_.sweep(steps, k, job_.count);
    for (Rows& polynomial : polynomials_) polynomial.sweep(steps, 0, k + Steps + 1);
    return true;
  }

  void add_spread(Index k) {
    const double precision = 1 / rows_.at(Rows::column, k);
    double effect = 0;
    for (Index i = k; i < job_.count; ++i) {
      effect = (job_.cumulative ? effect : 0) + rows_.at(Rows::column, i);
      job_.spread[i] += effect * effect * precision;
    }
  }

  const SchurJob& job_;
  Rows rows_;
  std::vector<Rows> polynomials_;
};

}  // namespace kalmanac
