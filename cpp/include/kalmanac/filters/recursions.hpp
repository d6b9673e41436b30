// The Kalman recursions, written once for every form, size and scalar type.
//
// A vector measurement is absorbed one decorrelated entry at a time. The smoother reuses that: the
// next state is a measurement F x + w of this one. How an entry changes the covariance is a
// parameter, `absorb`, so that diffuse and exact cases run through the same loops.
#pragma once

#include "kalmanac/forms/form.hpp"

namespace kalmanac {

// A measurement y = H x + v, multiplied by L^-1 where R = L diag(r) L'.
template <class T>
struct Rows {
  int count;
  const T* h;        // column j is row j of L^-1 H
  const T* r;        // the variances of the new, independent noises
  const T* inverse;  // row j of L^-1 starts at j * count
};

// The decorrelated innovations, each given those before it.
template <class T>
struct Residuals {
  T* value;
  T* variance;
  T nis;
  Mask<T> imprecise;  // a variance was lost in rounding
  Mask<T> finite;
};

// Moves the mean by the innovation e. absorb(j, residual, gain) updates the covariance with row j,
// writes its gain, and returns an Absorbed.
template <class S, class T, class Absorb>
void correct(S s, T* __restrict mean, T* __restrict correction, const Rows<T>& rows,
             const T* __restrict e, Residuals<T>& out, T* work, Absorb absorb) {
  Scratch<S, 0, 1> shift_memory(s, work), gain_memory(s, work);
  T *shift = shift_memory.get(), *gain = gain_memory.get();
  s.zero(shift, 1);
  T nis{};
  const int count = rows.count;
  for (int j = 0; j < count; ++j) {
    T residual = e[j];
    for (int i = 0; i < j; ++i) residual += rows.inverse[j * count + i] * e[i];
    if (j > 0) residual -= s.dot(s.column(rows.h, j), shift);
    const Absorbed<T> absorbed = absorb(j, residual, gain, work);
    s.packs(0, [&](int i) { s.store(shift + i, s.load(shift + i) + s.load(gain + i) * residual); });
    nis += residual * absorbed.precision * residual;
    out.value[j] = residual;
    out.variance[j] = absorbed.variance;
  }
  typename S::Pack probe{};
  s.packs(0, [&](int i) {
    const auto moved = s.load(mean + i) + s.load(shift + i);
    s.store(mean + i, moved);
    s.store(correction + i, s.load(correction + i) + s.load(shift + i));
    probe += moved;
  });
  out.nis = nis;
  out.finite = is_finite(s.total(probe) + nis);
}

// The smoother gain G, with E[x | next state] = mean + G (next state - its prediction).
// absorb(j, gain) conditions the covariance on row j of the transition and writes its gain.
template <class S, class T, class Absorb>
void backward_gain(S s, const Rows<T>& rows, T* __restrict G, Absorb absorb) {
  const int n = s.n();
  for (int j = 0; j < n; ++j) {
    T* gain = s.column(G, j);
    absorb(j, gain);
    for (int k = 0; k < j; ++k) {  // row j sees what the earlier rows have moved
      T* earlier = s.column(G, k);
      const T seen = s.dot(s.column(rows.h, j), earlier);
      s.packs(0, [&](int i) { s.store(earlier + i, s.load(earlier + i) - s.load(gain + i) * seen); });
    }
  }
  for (int k = 0; k + 1 < n; ++k) {  // G <- G L^-1
    const auto entry = [&](int j) { return rows.inverse[j * n + k]; };
    s.packs(0, [&](int i) { s.store(s.column(G, k) + i, s.combine(G, i, k, n, entry)); });
  }
}

// The variance below which the smoother treats row j of the transition as already known.
//
// Where Q is singular, a direction can be known to a small fraction rho of the variances around it.
// Following it backwards multiplies rounding by 1 / rho and ignoring it errs by rho, so the two
// are balanced. `next` holds the smoothed variances plus the diagonal of Q, `now` the filtered ones.
template <class S, class T>
T smoother_floor(S s, bool factored, const Rows<T>& rows, int j, const T* next, const T* now) {
  T spread = next[j];
  for (int i = 0; i < j; ++i) spread += square(rows.inverse[j * s.n() + i]) * next[i];
  typename S::Pack own{};
  s.packs(0, [&](int i) { own += square(s.load(s.column(rows.h, j) + i)) * s.load(now + i); });
  const Element<T> balance = factored ? kEpsilon<T> : std::cbrt(square(kEpsilon<T>));
  return balance * spread + resolution<T>(factored, 8) * s.total(own) + kTiny<T>;
}

// Carries the smoothed mean one sample back. Both arguments are a mean followed by a correction;
// that of `smoothed` is its distance from the prediction.
template <class S, class T>
Mask<T> smooth_mean(S s, T* __restrict smoothed, const T* __restrict filtered,
                    const T* __restrict G, T* work) {
  Scratch<S, 0, 1> shift_memory(s, work);
  T *shift = shift_memory.get(), *correction = s.column(smoothed, 1);
  s.packs(0, [&](int i) { s.store(shift + i, s.times(G, i, correction)); });
  typename S::Pack probe{};
  s.packs(0, [&](int i) {
    s.store(smoothed + i, s.load(filtered + i) + s.load(shift + i));
    s.store(correction + i, s.load(s.column(filtered, 1) + i) + s.load(shift + i));
    probe += s.load(shift + i);
  });
  return is_finite(s.total(probe));
}

}  // namespace kalmanac
