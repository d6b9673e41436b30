// Steps in which a variance is zero (a measurement without noise) or infinite (a diffuse start).
//
// They use the form's own kernels, with rank decisions around them. Every decision compares a
// result with the terms it was computed from, never with a fixed size.
#pragma once

#include "kalmanac/diffuse/start.hpp"
#include "kalmanac/filters/kernels.hpp"
#include "kalmanac/filters/moments.hpp"

namespace kalmanac {

// What became of the rows of one update.
template <class T>
struct RowTally {
  T nis{};
  T known{};     // skipped, having no innovation variance
  T resolved{};  // spent on a diffuse direction
  Mask<T> finite{};
  Mask<T> contradiction{};
  Mask<T> imprecise{};  // an innovation variance was lost in rounding
};

// out = |row j of L^-1| |H|, the size of the terms that made row j.
template <class S, class T>
void terms_of_row(S s, const T* Ht, const Rows<T>& rows, int j, T* out) {
  s.zero(out, 1);
  for (int k = 0; k <= j; ++k) {
    const T weight = abs(rows.inverse[j * rows.count + k]);
    for (int i = 0; i < s.n(); ++i) out[i] += weight * abs(s.column(Ht, k)[i]);
  }
}

// S is a shape with the layout of the kernels. Firmware without a diffuse start leaves its code
// out.
template <class S, bool MayBeDiffuse>
class DegenerateSteps {
 public:
  using T = typename S::Scalar;

  DegenerateSteps(const Kernels<T>& kernels, T* work, Memory<T>& memory)
      : kernels_(kernels),
        s_(kernels.n),
        work_(work),
        outer_work_(memory.take(2 * s_.stride())),
        F_(memory.take(s_.matrix())),
        no_noise_(memory.take(s_.matrix() + s_.stride())),
        trial_(memory.take(s_.matrix() + s_.stride())),
        before_(memory.take(s_.stride())),
        after_(memory.take(s_.stride())),
        bound_(memory.take(s_.stride())),
        projection_(memory.take(s_.stride())) {}

  // `exact` says that a measurement without noise may follow.
  [[gnu::noinline]] Mask<T> predict(Belief<T>& belief, const Transition<T>& step, bool exact) {
    const int n = s_.n();
    if (exact) {
      kernels_.variances(n, belief.cov(), after_);
      for (int k = 0; k < n; ++k) after_[k] = sqrt(after_[k]);
      for (int i = 0; i < n; ++i) {
        T deviation{}, terms{};
        for (int k = 0; k < n; ++k) {
          deviation += abs(s_.column(step.F, k)[i]) * after_[k];
          terms += abs(s_.column(step.F, k)[i] * belief.mean()[k]);
        }
        before_[i] = square(deviation);
        belief.magnitude()[i] = max(belief.magnitude()[i], terms);
      }
    }
    Likelihood<T> unused;
    const Mask<T> finite =
        kernels_.steps(n, belief.data, Steps<T>::prediction(step, false), unused, work_).finite;
    if (!exact) return finite;
    drop_known_directions(belief.cov(), finite);
    for (int i = 0; i < n; ++i) before_[i] = only_where(s_.column(step.Q, i)[i] == 0, before_[i]);
    pin_known_states(belief.cov(), finite);
    return finite;
  }

  // `start` is null unless the belief is diffuse. A row that is skipped, or whose variance is
  // infinite, gets a NaN residual and adds nothing to the NIS. `scored` is room for two numbers a
  // row.
  [[gnu::noinline]] RowTally<T> update(Belief<T>& belief, diffuse::Start<T>* start,
                                       const Measurement<T>& measured, const Mask<T>& active,
                                       Likelihood<T>& likelihood, T* scored) {
    const Rows<T>& rows = *measured.rows;
    RowTally<T> tally;
    const T* offset = nullptr;
    if constexpr (MayBeDiffuse) offset = start ? start->offset(belief) : nullptr;
    T *magnitude = belief.magnitude(), deviance{};
    for (int i = 0; i < s_.n(); ++i) {
      magnitude[i] = max(magnitude[i], abs(belief.mean()[i]) + (offset ? abs(offset[i]) : T{}));
    }
    const Mask<T> ordinary = offset ? !belief.diffuse_lanes() : every_lane<T>();
    const auto absorb_row = [&](int j, int, const T& residual, T* gain) {
      const T* h = s_.column(rows.h, j);
      terms_of_row(s_, measured.Ht, rows, j, bound_);
      Row row = absorb(belief.cov(), h, rows.r[j], active, gain);
      diffuse::MarginalRow<T> whole{residual, row.absorbed.variance};
      if constexpr (MayBeDiffuse) {
        const Mask<T> present = active & !is_nan(measured.y[j]);
        if (start)
          whole = start->absorb(belief, {h, bound_, residual, whole.variance, gain, present,
                                         row.used, rows.r[j] == 0});
      }
      const Mask<T> informative = row.used | (whole.pinning != 0), known = active & !informative;
      const Mask<T> spent = informative & (whole.spent != 0), counted = informative & !spent;
      if (any(known)) {
        const T slack = kAgreement<T> * size_of_row(measured, j, magnitude) + 8 * sqrt(row.floor);
        tally.contradiction = tally.contradiction | (known & !(abs(whole.innovation) <= slack));
      }
      tally.imprecise = tally.imprecise | row.imprecise;
      tally.known += only_where(known, splat<T>(1));
      tally.resolved += only_where(spent, splat<T>(1));
      tally.nis +=
          only_where(counted & !ordinary, whole.innovation / whole.variance * whole.innovation);
      deviance += whole.deviance;
      scored[2 * j] = select(counted, whole.innovation, not_a_number<T>());
      scored[2 * j + 1] = whole.variance;
      row.absorbed.precision = only_where(ordinary, row.absorbed.precision);
      return row.absorbed;
    };
    const T nis = correct(s_, belief.data, measured, active, likelihood, outer_work_, absorb_row);
    tally.nis += nis;
    for (int j = 0; j < rows.count; ++j) {
      Entry<T>& entry = measured.entries[j];
      if (offset) entry.innovation -= s_.dot(s_.column(measured.Ht, j), offset);
      entry.residual = scored[2 * j];
      entry.variance = scored[2 * j + 1];
    }
    if constexpr (MayBeDiffuse) {
      if (start) likelihood.squares += deviance += start->finish_update(belief);
    }
    tally.finite = is_finite(s_.sum(belief.mean()) + tally.nis + only_where(active, deviance));
    return tally;
  }

 private:
  struct Row {
    Absorbed<T> absorbed;
    T floor;
    Mask<T> used, imprecise;
  };

  Element<T> zero_share() const { return resolution<T>(kernels_.factored, 512); }

  // Of the terms of row j's innovation.
  T size_of_row(const Measurement<T>& measured, int j, const T* magnitude) const {
    const Rows<T>& rows = *measured.rows;
    T size = s_.dot(bound_, magnitude);
    for (int i = 0; i <= j; ++i) {
      const T y = measured.y[i], terms = abs(y) + abs(measured.entries[i].filled);
      size += only_where(!is_nan(y), abs(rows.inverse[j * rows.count + i]) * terms);
    }
    return size;
  }

  Row absorb(T* cov, const T* h, T r, Mask<T> active, T* gain) {
    const int n = s_.n();
    const Mask<T> noiseless = active & (r == 0);
    kernels_.variances(n, cov, before_);
    T rounding{}, floor{};
    if (!kernels_.factored) {
      for (int i = 0; i < n; ++i) rounding += resolution<T>(false, 8) * h[i] * (h[i] * before_[i]);
    }
    if (any(noiseless)) {
      T deviation{};
      for (int i = 0; i < n; ++i) deviation += bound_[i] * sqrt(before_[i]);
      floor = only_where(noiseless, zero_share() * square(deviation) + kTiny<T>);
    }
    const T variance = kernels_.project(n, cov, h, projection_) + r;
    const Mask<T> used = active & !((floor > 0) & (variance <= floor));
    Absorbed<T> absorbed = kernels_.absorb(n, cov, h, projection_, r, used, gain);
    absorbed.precision = only_where(used, absorbed.precision);
    if (any(noiseless)) {
      drop_known_directions(cov, noiseless);
      pin_known_states(cov, noiseless);
    }
    const Mask<T> imprecise = used & (variance <= rounding);
    return {absorbed, floor, used, imprecise};
  }

  // Removes each column of a factor that is all rounding, beside the variances in `before_`. Left
  // in, it would outlast the true columns, and an exact measurement would then take it for doubt.
  void drop_known_directions(T* cov, Mask<T> lanes) {
    if (!kernels_.factored) return;
    const int n = s_.n();
    kernels_.root(n, cov, trial_, work_);
    for (int j = 0; j < n; ++j) {
      Mask<T> known = lanes & (s_.column(trial_, j)[j] != 0);
      for (int i = j; i < n && any(known); ++i)
        known = known & (square(s_.column(trial_, j)[i]) <= zero_share() * before_[i]);
      if (!any(known)) continue;
      T& weight = s_.column(cov, n)[j];  // the square-root form has none, and loses the column
      for (int i = j; i < n; ++i)
        s_.column(cov, j)[i] = only_where(!(known & (weight == 0)), s_.column(cov, j)[i]);
      weight = only_where(!known, weight);
    }
  }

  // Sets to zero each variance that has fallen to the rounding of its value in `before_`.
  void pin_known_states(T* cov, Mask<T> lanes) {
    kernels_.variances(s_.n(), cov, after_);
    Mask<T> changed{};
    s_.zero(F_, s_.n());
    for (int i = 0; i < s_.n(); ++i) {
      const Mask<T> known = after_[i] <= zero_share() * before_[i];
      // The Joseph form reports a negative variance as zero, so there zero proves nothing.
      changed = changed | (known & ((kernels_.factored ? after_[i] : before_[i]) > 0));
      s_.column(F_, i)[i] = only_where(!known, splat<T>(1));
    }
    if (!any(changed & lanes)) return;
    s_.copy(cov, s_.n() + 1, trial_);
    kernels_.propagate(s_.n(), trial_, F_, no_noise_, work_);
    copy_where(changed & lanes, trial_, s_.matrix() + s_.stride(), cov);
  }

  const Kernels<T>& kernels_;
  S s_;
  T *work_, *outer_work_, *F_, *no_noise_, *trial_, *before_, *after_, *bound_, *projection_;
};

}  // namespace kalmanac
