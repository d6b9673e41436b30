// Steps in which a variance is infinite (a diffuse start) or zero (a measurement without noise).
//
// They use the form's own kernels, with rank decisions around them. Every decision compares a
// result with the terms it was computed from, never with a fixed size.
#pragma once

#include "kalmanac/filters/diffuse.hpp"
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

// S is a shape with the layout of the kernels.
template <class S>
class DegenerateSteps {
 public:
  using T = typename S::Scalar;

  DegenerateSteps(const Kernels<T>& kernels, T* work, Memory<T>& memory)
      : kernels_(kernels),
        s_(kernels.n),
        algebra_(s_.n(), s_.stride(), memory),
        work_(work),
        outer_work_(memory.take(2 * s_.stride())),
        F_(memory.take(s_.matrix())),
        Q_(memory.take(s_.matrix())),
        G_(memory.take(s_.matrix())),
        pair_(memory.take(2 * s_.matrix())),
        noise_(memory.take(s_.matrix() + s_.stride())),
        trial_(memory.take(s_.matrix() + s_.stride())),
        conditional_(Belief<T>::take(memory, s_.n(), s_.stride())),
        before_(memory.take(s_.stride())),
        after_(memory.take(s_.stride())),
        now_(memory.take(s_.stride())),
        next_(memory.take(s_.stride())),
        bound_(memory.take(s_.stride())),
        projection_(memory.take(s_.stride())),
        direction_(memory.take(s_.stride())) {}

  const DiffuseAlgebra<T>& algebra() const { return algebra_; }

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
        before_[i] = select(s_.column(step.Q, i)[i] > 0, T{}, square(deviation));
        belief.magnitude()[i] = max(belief.magnitude()[i], terms);
      }
    }
    Likelihood<T> unused;
    const Mask<T> finite =
        kernels_.steps(n, belief.data, Steps<T>::prediction(step, false), unused, work_).finite;
    if (exact) pin_known_states(belief.cov(), finite);
    if (belief.diffuse) {
      algebra_.transform(step.F, belief.diffuse_factor());
      belief.diffuse = algebra_.any_left(belief.diffuse_factor());
    }
    return finite;
  }

  // A row that is skipped or diffuse gets a NaN residual and adds nothing to the NIS. Its variance
  // is what the likelihood needs: 1, or h'AA'h (Durbin and Koopman's exact initialisation).
  [[gnu::noinline]] RowTally<T> update(Belief<T>& belief, const Measurement<T>& measured,
                                       const Mask<T>& active, Likelihood<T>& likelihood,
                                       T* scored) {
    const Rows<T>& rows = *measured.rows;
    RowTally<T> tally;
    T* magnitude = belief.magnitude();
    for (int i = 0; i < s_.n(); ++i) magnitude[i] = max(magnitude[i], abs(belief.mean()[i]));
    const auto absorb_row = [&](int j, int, const T& residual, T* gain) {
      set_bound(measured.Ht, rows, j);
      const Row row = absorb(belief, s_.column(rows.h, j), rows.r[j], T{}, active, gain);
      const Mask<T> known = active & !row.used & !row.resolved;
      if (any(known)) {
        T size = s_.dot(bound_, magnitude);
        for (int i = 0; i <= j; ++i) {
          const T y = measured.y[i], terms = abs(y) + abs(measured.entries[i].filled);
          size += only_where(!is_nan(y), abs(rows.inverse[j * rows.count + i]) * terms);
        }
        const Mask<T> agrees = abs(residual) <= kAgreement<T> * size + 8 * sqrt(row.floor);
        tally.contradiction = tally.contradiction | (known & !agrees);
      }
      tally.imprecise = tally.imprecise | row.imprecise;
      tally.known += only_where(known, splat<T>(1));
      tally.resolved += only_where(row.resolved, splat<T>(1));
      scored[j] = select(row.used, splat<T>(1), not_a_number<T>());
      return row.absorbed;
    };
    tally.nis = correct(s_, belief.data, measured, active, likelihood, outer_work_, absorb_row);
    for (int j = 0; j < rows.count; ++j) measured.entries[j].residual *= scored[j];
    tally.finite = is_finite(s_.sum(belief.mean()) + tally.nis);
    if (belief.diffuse) belief.diffuse = algebra_.any_left(belief.diffuse_factor());
    return tally;
  }

  // The smoother's step from a belief that is still diffuse. `Ft` is the transposed transition.
  [[gnu::noinline]] Mask<T> smooth(Belief<T>& smoothed, const Belief<T>& filtered, const T* Ft,
                                   const Rows<T>& rows, const T* Q, T* kept_gain) {
    const int n = s_.n();
    conditional_.assign(filtered);
    kernels_.variances(n, filtered.cov(), now_);
    kernels_.variances(n, smoothed.cov(), next_);
    for (int i = 0; i < n; ++i) next_[i] += s_.column(Q, i)[i];
    backward_gain(s_, rows, G_, [&](int j, T* gain) {
      set_bound(Ft, rows, j);
      const T floor = smoother_floor(s_, kernels_.factored, rows, j, next_, now_);
      absorb(conditional_, s_.column(rows.h, j), rows.r[j], floor, every_lane<T>(), gain);
    });
    if (kept_gain) s_.copy(G_, n, kept_gain);
    kernels_.propagate(n, smoothed.cov(), G_, conditional_.cov(), work_);
    if (smoothed.diffuse || algebra_.any_left(conditional_.diffuse_factor())) {
      s_.copy(smoothed.diffuse_factor(), n, pair_);
      algebra_.transform(G_, pair_);
      s_.copy(conditional_.diffuse_factor(), n, s_.column(pair_, n));
      algebra_.compress(pair_, smoothed.diffuse_factor());
      smoothed.diffuse = algebra_.any_left(smoothed.diffuse_factor());
    }
    return smooth_mean(s_, smoothed.data, filtered.data, G_, work_);
  }

 private:
  struct Row {
    Absorbed<T> absorbed;
    T floor;
    Mask<T> used, resolved, imprecise;
  };

  Element<T> zero_share() const { return resolution<T>(kernels_.factored, 512); }

  // bound = |row j of L^-1| |H|, the size of the terms that made row j.
  void set_bound(const T* Ht, const Rows<T>& rows, int j) {
    s_.zero(bound_, 1);
    for (int k = 0; k <= j; ++k) {
      const T weight = abs(rows.inverse[j * rows.count + k]);
      for (int i = 0; i < s_.n(); ++i) bound_[i] += weight * abs(s_.column(Ht, k)[i]);
    }
  }

  Row absorb(Belief<T>& belief, const T* h, T r, T floor, Mask<T> active, T* gain) {
    const int n = s_.n();
    T* cov = belief.cov();
    T seen{};
    if (belief.diffuse) {
      seen = algebra_.extract(belief.diffuse_factor(), n, h, bound_, active, direction_);
    }
    const Mask<T> resolved = seen > 0, noiseless = active & (r == 0);
    kernels_.variances(n, cov, before_);
    T rounding{};
    if (!kernels_.factored) {
      for (int i = 0; i < n; ++i) rounding += resolution<T>(false, 8) * h[i] * (h[i] * before_[i]);
    }
    if (any(noiseless)) {
      T deviation{};
      for (int i = 0; i < n; ++i) deviation += bound_[i] * sqrt(before_[i]);
      floor += only_where(noiseless, zero_share() * square(deviation) + kTiny<T>);
    }
    const T variance = kernels_.project(n, cov, h, projection_) + r;
    const Mask<T> used = active & !resolved & !((floor > 0) & (variance <= floor));
    Absorbed<T> absorbed = kernels_.absorb(n, cov, h, projection_, r, used, gain);
    absorbed.precision = only_where(used, absorbed.precision);
    if (any(resolved)) {
      for (int i = 0; i < n; ++i) gain[i] = select(resolved, direction_[i] / seen, gain[i]);
      apply_gain(cov, gain, h, r, resolved);
      absorbed.variance = select(resolved, square(seen), absorbed.variance);
    }
    if (any(noiseless)) pin_known_states(cov, noiseless);
    const Mask<T> imprecise = used & (variance <= rounding);
    return {absorbed, floor, used, resolved, imprecise};
  }

  // P <- (I - k h') P (I - k h')' + k r k', which holds for any gain k.
  void apply_gain(T* cov, const T* gain, const T* h, T r, Mask<T> lanes) {
    for (int j = 0; j < s_.n(); ++j) {
      for (int i = 0; i < s_.n(); ++i) {
        s_.column(F_, j)[i] = splat<T>(i == j) - gain[i] * h[j];
        s_.column(Q_, j)[i] = gain[i] * gain[j] * r;
      }
    }
    kernels_.assign(s_.n(), noise_, Q_, work_);
    propagate_where(lanes, cov);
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
    s_.zero(noise_, s_.n() + 1);
    propagate_where(changed & lanes, cov);
  }

  void propagate_where(Mask<T> lanes, T* cov) {
    s_.copy(cov, s_.n() + 1, trial_);
    kernels_.propagate(s_.n(), trial_, F_, noise_, work_);
    copy_where(lanes, trial_, s_.matrix() + s_.stride(), cov);
  }

  const Kernels<T>& kernels_;
  S s_;
  DiffuseAlgebra<T> algebra_;
  T *work_, *outer_work_, *F_, *Q_, *G_, *pair_, *noise_, *trial_;
  Belief<T> conditional_;
  T *before_, *after_, *now_, *next_, *bound_, *projection_, *direction_;
};

}  // namespace kalmanac
