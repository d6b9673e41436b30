// A form is a way to hold a covariance P. Each one keeps it in n + 1 columns and offers:
//
//   assign(s, cov, P, work)              hold the dense P
//   expand(s, cov, room)                 the lower triangle of P, written to `room` if need be
//   root(s, cov, S, work)                write its Cholesky factor, to n + 1 columns
//   variances(s, cov, out)               write its diagonal
//   propagate(s, cov, F, noise, work, zeros)
//                                        P <- F P F' + Q, with Q held in the same form; for the
//                                        optional `zeros` of F, see products.hpp
//   project(s, cov, h, reach, projection)
//                                        h'Ph, leaving in `projection` what `absorb` needs
//   absorb<MayBeExact>(s, cov, h, reach, projection, r, used, gain)
//                                        condition on one measurement h'x with noise variance r,
//                                        which is positive unless MayBeExact; lanes outside `used`
//                                        keep P and get a zero gain
//   probe(s, cov)                        a number that is finite if P is
//
// `s` is a Shape. The row h is zero from entry `reach` on; sensors seldom see every state.
// No argument may overlap another. Nothing allocates or throws.
#pragma once

#include "kalmanac/core/shape.hpp"

namespace kalmanac {

enum class FormId : std::int32_t { ud, sqrt, joseph };

// The innovation variance h'Ph + r and its reciprocal; both are 1 in unused lanes.
template <class T>
struct Absorbed {
  T variance;
  T precision;
};

// The least variance, as a share of the variances it was computed from, that can be told from
// zero after `units` roundings. Factored forms round standard deviations, so they see further.
template <class T>
constexpr Element<T> resolution(bool factored, int units) {
  const Element<T> error = static_cast<Element<T>>(units) * kEpsilon<T>;
  return factored ? error * error : error;
}

}  // namespace kalmanac
