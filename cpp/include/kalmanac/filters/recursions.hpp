// The Kalman recursions, written once for every form, size and scalar type.
//
// A vector measurement is absorbed one decorrelated entry at a time. The smoother reuses that: the
// next state is a measurement F x + w of this one. How an entry changes the covariance is a
// parameter, `absorb`, so that diffuse and exact cases run through the same loops.
#pragma once

#include "kalmanac/filters/likelihood.hpp"
#include "kalmanac/forms/form.hpp"

namespace kalmanac {

// How far an exact measurement may differ from a known state, as a share of the terms of both.
template <class T>
inline constexpr Element<T> kAgreement = sizeof(Element<T>) == 8 ? 1e-9 : 1e-4;

// A measurement y = H x + v, multiplied by L^-1 where R = L diag(r) L'.
template <class T>
struct Rows {
  int count;
  T* h;               // column j is row j of L^-1 H
  const T* r;         // the variances of the new, independent noises
  const T* inverse;   // row j of L^-1 starts at j * count
  int* reach;         // rows 0 to j, and those of H, are zero from entry reach[j] on
  T* sharpness;       // for each state, the sum of h^2 / r over the rows
  const T* exposure;  // for each entry of y, the same sum for L^-1
};

// One entry of a measurement, after an update.
template <class T>
struct Entry {
  T innovation;  // NaN if missing
  T filled;      // zero if missing
  T residual;    // the decorrelated innovation, given the entries before it
  T variance;    // of the residual

  // This entry of L^-1 e, where L L' is the covariance of the innovations e that are present.
  T whitened() const { return select(is_nan(innovation), innovation, residual / sqrt(variance)); }
};

// A measurement and the sensor that made it.
template <class T>
struct Measurement {
  const Rows<T>* rows;
  const T* y;         // NaN where missing
  const T* expected;  // the predicted y, or null for H x
  const T* Ht;
  Entry<T>* entries;  // receives the outcome
};

// Moves the mean, which is followed by its correction, and returns the NIS. Lanes outside `active`
// are left alone. absorb(j, reach, residual, gain) updates the covariance with row j, writes its
// gain, and returns an Absorbed.
template <class S, class T, class Absorb>
T correct(S s, T* __restrict mean, const Measurement<T>& measured, const Mask<T>& active,
          Likelihood<T>& likelihood, T* work, Absorb absorb) {
  Scratch<S, 0, 1> shift_memory(s, work), gain_memory(s, work);
  T *shift = shift_memory.get(), *gain = gain_memory.get();
  const Rows<T>& rows = *measured.rows;
  const T *y = measured.y, *expected = measured.expected, *Ht = measured.Ht,
          *inverse = rows.inverse;
  Entry<T>* __restrict entries = measured.entries;
  s.zero(shift, 1);
  T nis{};
  for (int j = 0; j < rows.count; ++j, inverse += rows.count) {
    s.with_count(rows.reach[j], [&](auto reach) {
      const T innovation = y[j] - (expected ? expected[j] : s.dot(s.column(Ht, j), mean, 0, reach));
      T residual = entries[j].filled = only_where(active & !is_nan(y[j]), innovation);
      entries[j].innovation = innovation;
      for (int i = 0; i < j; ++i) residual += term_of(inverse[i], entries[i].filled);
      residual -= s.dot(s.column(rows.h, j), shift, 0, reach);
      const Absorbed<T> absorbed = absorb(j, reach, residual, gain);
      s.packs(0,
              [&](int i) { s.store(shift + i, s.load(shift + i) + s.load(gain + i) * residual); });
      nis += residual * absorbed.precision * residual;
      entries[j].residual = residual;
      entries[j].variance = absorbed.variance;
      likelihood.multiply(absorbed.variance);
    });
  }
  T* correction = s.column(mean, 1);
  s.packs(0, [&](int i) {
    s.store(mean + i, s.load(mean + i) + s.load(shift + i));
    s.store(correction + i, s.load(correction + i) + s.load(shift + i));
  });
  likelihood.squares += nis;
  return nis;
}

// Row j of the transition, absorbed with this gain, sees what the first `count` columns of the
// smoother's gain have moved.
template <class S, class T>
void account_for_row(S s, const Rows<T>& rows, int j, const T* gain, int count, T* G) {
  for (int k = 0; k < count; ++k) {
    T* earlier = s.column(G, k);
    const T seen = s.dot(s.column(rows.h, j), earlier);
    s.packs(0, [&](int i) { s.store(earlier + i, s.load(earlier + i) - s.load(gain + i) * seen); });
  }
}

// The smoother gain G, with E[x | next state] = mean + G (next state - its prediction).
// absorb(j, gain) conditions the covariance on row j of the transition and writes its gain. It may
// put a row off, with a gain of zero; afterwards() then has the chance to take it.
template <class S, class T, class Absorb, class Afterwards>
void backward_gain(S s, const Rows<T>& rows, T* G, Absorb absorb, Afterwards afterwards) {
  const int n = s.n();
  for (int j = 0; j < n; ++j) {
    absorb(j, s.column(G, j));
    account_for_row(s, rows, j, s.column(G, j), j, G);
  }
  afterwards();
  for (int k = 0; k < n - 1; ++k) {  // G <- G L^-1
    const auto entry = [&](int j) { return rows.inverse[j * n + k]; };
    s.packs(0, [&](int i) { s.store(s.column(G, k) + i, s.combine(G, i, k, n, entry)); });
  }
}

template <class T>
Element<T> smoother_balance(bool factored) {
  return factored ? kEpsilon<T> : std::cbrt(square(kEpsilon<T>));
}

// The variances below which the smoother puts a row of the transition off, or treats it as known.
template <class T>
struct SmootherLimits {
  T weak, floor;
};

// Where Q is singular, a direction can be known to a small fraction rho of the variances around it.
// Following it backwards multiplies rounding by 1 / rho and ignoring it errs by rho, so the two
// are balanced. A weak row waits for the others, which would multiply its rounding once more.
// `next` holds the smoothed variances plus the diagonal of Q, `now` the filtered ones.
template <class S, class T>
SmootherLimits<T> smoother_limits(S s, bool factored, const Rows<T>& rows, int j, const T* next,
                                  const T* now) {
  T spread = next[j];
  for (int i = 0; i < j; ++i) spread += square(rows.inverse[j * s.n() + i]) * next[i];
  typename S::Pack own{};
  s.packs(0, [&](int i) { own += square(s.load(s.column(rows.h, j) + i)) * s.load(now + i); });
  const T terms = s.total(own);
  const T floor =
      smoother_balance<T>(factored) * spread + resolution<T>(factored, 8) * terms + kTiny<T>;
  return {max(floor, Element<T>(1e-4) * spread + kEpsilon<T> * terms), floor};
}

// Whether Q is so far from singular that every r is above its floor and, for the Joseph
// form, at least 1e-5 of its h'Ph.
template <class S, class T>
bool transition_is_mild(S s, bool factored, const Rows<T>& rows, const T* next, const T* now) {
  T spread = rows.exposure[0] * next[0], own = rows.sharpness[0] * now[0];
  for (int i = 1; i < s.n(); ++i) {
    spread += rows.exposure[i] * next[i];
    own += rows.sharpness[i] * now[i];
  }
  const Element<T> loss = factored ? resolution<T>(true, 8) : Element<T>(1e-5);
  return sizeof(Element<T>) == 8 &&
         all(smoother_balance<T>(factored) * spread + loss * own < splat<T>(0.25));
}

// Carries the smoothed mean one sample back. Both arguments are a mean followed by a correction;
// that of `smoothed` is its distance from the prediction.
template <class S, class T>
Mask<T> smooth_mean(S s, T* __restrict smoothed, const T* __restrict filtered,
                    const T* __restrict G, T* work) {
  Scratch<S, 0, 1> shift_memory(s, work);
  T *shift = shift_memory.get(), *correction = s.column(smoothed, 1);
  s.packs(0, [&](int i) { s.store(shift + i, s.times(G, i, correction)); });
  s.packs(0, [&](int i) {
    s.store(smoothed + i, s.load(filtered + i) + s.load(shift + i));
    s.store(correction + i, s.load(s.column(filtered, 1) + i) + s.load(shift + i));
  });
  return is_finite(s.sum(shift));
}

}  // namespace kalmanac
