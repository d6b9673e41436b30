// The spread of a polynomial g of x ~ N(m, P): the covariance that its mean slope leaves.
//
// In the Hermite polynomials H_a of x - m, one for each monomial a, g = sum(c_a H_a). The constant
// term is the mean of g, and the linear ones are its mean slope. The rest are uncorrelated with x,
// and with each other unless they have the same degree, so they are the spread:
//
//   spread = sum(c_a W_ab c_b'),   W_ab = E[H_a H_b] = the permanent of P's rows a and columns b.
#pragma once

#include <algorithm>

#include "kalmanac/core/memory.hpp"
#include "kalmanac/core/shape.hpp"
#include "kalmanac/models/spec.hpp"

namespace kalmanac {

// S is a Shape of dynamic size, for its packs. Its entries need only add and multiply, so the
// tracer runs this same sum on the nodes of a graph, to unroll it for a small polynomial.
template <class S, class T = typename S::Scalar>
class HermiteSum {
 public:
  HermiteSum(int states, int outputs, const PolynomialSpread& terms, Memory<T>& memory)
      : n_(states), terms_(terms) {
    int widest[2] = {};  // each degree needs only the one below it, so two tables take turns
    for (int d = 0; d < terms_.degrees; ++d) {
      widest[d % 2] = std::max(widest[d % 2], padded(terms_.degree[d].monomials));
    }
    for (int k : {0, 1}) products_[k] = memory.take(widest[k] * widest[k]);
    weighted_ = memory.take(std::max(widest[0], widest[1]) * padded(outputs));
    spread = memory.take(outputs * padded(outputs));
  }

  // Calls add(entry, i, j), with i <= j, for each degree's share of each entry of the spread.
  template <class Add>
  [[gnu::noinline]] void sum(const T* P, const T* coefficients, Add add) {
    const T* below = P;
    for (int d = 0, below_stride = n_; d < terms_.degrees; ++d) {
      const HermiteDegree& degree = terms_.degree[d];
      T* W = products_[d % 2];
      if (d == 0) {
        expand_permanents(degree, 2, P, P, n_, W);
      } else {
        expand_permanents(degree, d + 2, P, below, below_stride, W);
      }
      below = W;
      below_stride = padded(degree.monomials);
      weigh_and_transpose(degree, coefficients, W, degree.monomials, weighted_);
      weigh_and_transpose(degree, coefficients, weighted_, degree.outputs, spread);
      for (int a = 0; a < degree.outputs; ++a) {
        for (int b = a; b < degree.outputs; ++b) {
          add(spread[a * padded(degree.outputs) + b], degree.ranges[a].output,
              degree.ranges[b].output);
        }
      }
    }
  }

  T* spread;  // room for outputs * outputs entries, which is free between sums

 private:
  using Pack = typename S::Pack;
  static constexpr int kPacks = 4, kBlock = kPacks * S::kWidth;

  static int padded(int size) { return (size + kBlock - 1) / kBlock * kBlock; }

  // Laplace's expansion along the first row.
  KALMANAC_INLINE void expand_permanents(const HermiteDegree& degree, int order, const T* P,
                                         const T* below, int below_stride, T* __restrict W) const {
    const int stride = padded(degree.monomials);
    for (int a = 0; a < degree.monomials; ++a) {
      const Factor& first = degree.factors[a * order];
      const T *row = P + first.state * n_, *minors = below + first.rest * below_stride;
      const Factor* factor = degree.factors;
      for (int b = 0; b <= a; ++b, factor += order) {
        T sum = row[factor[0].state] * minors[factor[0].rest];
        for (int k = 1; k < order; ++k) sum += row[factor[k].state] * minors[factor[k].rest];
        W[a * stride + b] = W[b * stride + a] = sum;
      }
    }
  }

  // out = (C M)', for a matrix M that has a row of `columns` entries for each monomial.
  void weigh_and_transpose(const HermiteDegree& degree, const T* coefficients,
                           const T* __restrict M, int columns, T* __restrict out) const {
    const int stride = padded(columns), out_stride = padded(degree.outputs);
    for (int first = 0; first < columns; first += kBlock) {
      for (int a = 0; a < degree.outputs; ++a) {
        Pack sums[kPacks] = {};
        for (int t = degree.ranges[a].first; t < degree.ranges[a].last; ++t) {
          const T* row = M + terms_.monomial[t] * stride + first;
#pragma GCC unroll 4
          for (int k = 0; k < kPacks; ++k)
            sums[k] += S::load(row + k * S::kWidth) * coefficients[t];
        }
        T block[kBlock];
#pragma GCC unroll 4
        for (int k = 0; k < kPacks; ++k) S::store(block + k * S::kWidth, sums[k]);
        for (int k = 0; k < std::min(kBlock, columns - first); ++k) {
          out[(first + k) * out_stride + a] = block[k];
        }
      }
    }
  }

  int n_;
  const PolynomialSpread& terms_;
  T *products_[2], *weighted_;
};

}  // namespace kalmanac
