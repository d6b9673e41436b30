// Smooths back through the diffuse beliefs in the window of a stream that was saved in format 1.
//
// Such a belief has only unseen entries of d, and does not say how they relate to those of the
// next. But the next state is a measurement of this one, and each of its rows that sees d fixes one
// entry.
#pragma once

#include "kalmanac/diffuse/start.hpp"
#include "kalmanac/filters/degenerate.hpp"

namespace kalmanac::diffuse {

// Conditions `belief` on the next state, and writes the smoother's gain to G. What is left of its
// start is flat still. `rows` is the transition Ft' as a measurement, `next` is as for
// `smoother_limits`, and `work` is for the kernels; `room` holds 3 n + 5 more columns.
template <class S>
void condition_format_1(S s, const Kernels<double>& kernels, MeasuredRow<double>& row,
                        const Belief<double>& belief, const double* Ft, const Rows<double>& rows,
                        const double* next, double* G, double* room, double* work) {
  const int n = s.n();
  const Unknowns<double> start = belief.start(0);
  double *now = room, *bound = s.column(room, 1), *projection = s.column(room, 2);
  double *F = s.column(room, 3), *Q = s.column(F, n), *noise = s.column(Q, n), *cov = belief.cov();
  kernels.variances(n, cov, now);
  backward_gain(
      s, rows, G,
      [&](int j, double* gain) {
        const double *h = s.column(rows.h, j), r = rows.r[j];
        terms_of_row(s, Ft, rows, j, bound);
        copy(h, n, row.h);
        copy(bound, n, row.bound);
        row.look_at(start);
        const double seen = row.isolate(start);
        if (seen == 0) {
          const double floor = smoother_limits(s, kernels.factored, rows, j, next, now).floor;
          const bool used = kernels.project(n, cov, h, projection) + r > floor;
          kernels.absorb(n, cov, h, projection, r, used, gain);
          return;
        }
        s.zero(gain, 1);
        for (int i = 0; i < n; ++i) gain[i] = start.A()(i, 0) / seen;
        row.fix(start, 0);
        s.zero(F, 2 * n);
        // P <- (I - K h') P (I - K h')' + K r K', which holds for any gain.
        for (int k = 0; k < n; ++k) {
          for (int i = 0; i < n; ++i) {
            s.column(F, k)[i] = (i == k) - gain[i] * h[k];
            s.column(Q, k)[i] = gain[i] * gain[k] * r;
          }
        }
        kernels.assign(n, noise, Q, work);
        kernels.propagate(n, cov, F, noise, work);
      },
      [] {});
}

// Z <- G Z, with the columns of `start` added. `room` holds two vectors.
inline void carry_flat_part(Matrix<double> G, const Unknowns<double>& start, Spread<double>& spread,
                            double* room) {
  const int n = start.n;
  for (int k = 0; k < spread.flats; ++k) {
    double *column = spread.Z.column(k), *terms = room + n;
    fill(room, 2 * n, 0.0);
    for (int j = 0; j < n; ++j) add_with_terms(n, column[j], G.column(j), room, terms);
    for (int i = 0; i < n; ++i) column[i] = abs(room[i]) > kReach<double> * terms[i] ? room[i] : 0;
  }
  for (int j = 0; j < start.count() && spread.flats < n; ++j) {
    double* column = spread.Z.column(spread.flats++);
    for (int i = 0; i < n; ++i) {
      const double entry = start.A()(i, j);
      column[i] = abs(entry) > kReach<double> * start.terms(Shape<double>(), i, j) ? entry : 0;
    }
  }
}

}  // namespace kalmanac::diffuse
