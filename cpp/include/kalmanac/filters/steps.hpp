// Ordinary filter steps: every variance is finite and every measurement has noise.
//
// One routine serves a lone prediction, a lone update and a stretch of many whole steps. So a
// stream and a series run the same machine code and agree to the bit, while a series pays for its
// bookkeeping once a stretch.
#pragma once

#include "kalmanac/filters/moments.hpp"
#include "kalmanac/filters/recursions.hpp"

namespace kalmanac {

template <class T>
struct Steps {
  Mask<T> active{};
  int count = 1;

  // Each step predicts with `transition`, or else asks `guide`, or else does not predict.
  const Transition<T>* transition = nullptr;
  Guide<T>* guide = nullptr;
  bool linear = false;  // the next mean is F x

  // It then updates the `active` lanes, unless there are no rows. The y of each step follows the
  // last.
  Measurement<T> measured{};
  bool screened = false;      // a lane whose first entry is missing has none, and sits out
  bool keep_entries = false;  // each step's entries follow the last

  // Each of these that is not null gets one record a step.
  T* means = nullptr;
  T* covs = nullptr;
  T* heads = nullptr;
  T* nis = nullptr;

  static Steps prediction(const Transition<T>& transition, bool linear) {
    Steps steps;
    steps.transition = &transition;
    steps.linear = linear;
    return steps;
  }

  static Steps update(const Measurement<T>& measured, const Mask<T>& active, T* nis) {
    Steps steps;
    steps.measured = measured;
    steps.active = active;
    steps.nis = nis;
    return steps;
  }
};

template <class T>
struct Stepped {
  // False if it stopped before an update in which the form might lose a variance in rounding.
  bool completed;
  Mask<T> finite;
};

// Writes the mean and the covariance of a belief's head without padding; either may be null.
template <class Form, class S, class T>
void write_moments(S s, const T* __restrict head, T* __restrict mean, T* __restrict P, T* work) {
  if (mean) s.unpad(head, mean);
  if (!P) return;
  Scratch<S, 1, 0> room(s, work);
  const T* lower = Form::expand(s, s.column(head, 2), room.get());
  for (int j = 0; j < s.n(); ++j) {
    s.unpad(s.column(lower, j), P + j * s.n());
    for (int i = 0; i < j; ++i) P[j * s.n() + i] = s.column(lower, i)[j];
    if constexpr (!Form::kFactored) P[j * s.n() + j] = Form::variance(s, lower, j);
  }
}

template <class Form, class S, class T>
void predict_step(S s, T* __restrict head, const Transition<T>& step, bool linear, T* work) {
  Form::propagate(s, s.column(head, 2), step.F, step.noise, work, step.zeros());
  Scratch<S, 0, 1> next(s, work);
  s.packs(0, [&](int i) {
    s.store(next.get() + i, linear ? s.times(step.F, i, head) : s.load(step.mean + i));
  });
  s.copy(next.get(), 1, head);
  s.zero(s.column(head, 1), 1);
}

// Whether some r fails to stand clear of the rounding of h'Ph, about eps * sum(h_i^2 P_ii).
template <class Form, class S, class T>
Mask<T> noise_is_swamped(S s, const T* cov, const Rows<T>& rows) {
  if constexpr (Form::kFactored) {
    return Mask<T>{};
  } else {
    T ratio = rows.sharpness[0] * cov[0];
    for (int i = 1; i < s.n(); ++i) ratio += rows.sharpness[i] * s.column(cov, i)[i];
    return ratio >= 1 / resolution<T>(false, 16);
  }
}

template <class Form, class S, class T>
T update_step(S s, T* __restrict head, const Measurement<T>& measured, const Mask<T>& active,
              Likelihood<T>& likelihood, T* work) {
  Scratch<S, 0, 1> projection(s, work);
  const Rows<T>& rows = *measured.rows;
  T* cov = s.column(head, 2);
  return correct(s, head, measured, active, likelihood, work,
                 [&](int j, auto reach, const T&, T* gain) {
                   const T* h = s.column(rows.h, j);
                   Form::project(s, cov, h, reach, projection.get());
                   return Form::template absorb<false>(s, cov, h, reach, projection.get(),
                                                       rows.r[j], active, gain);
                 });
}

template <class Form, class S, class T>
Stepped<T> take_steps(S s, T* head, const Steps<T>& steps, Likelihood<T>& total, T* work) {
  const int n = s.n(), head_columns = Belief<T>::head_columns(n);
  Measurement<T> measured = steps.measured;
  Likelihood<T> likelihood = total;
  for (int k = 0; k < steps.count; ++k) {
    if (steps.transition || steps.guide) {
      const Transition<T>& step = steps.transition ? *steps.transition : steps.guide->transition(k);
      predict_step<Form>(s, head, step, steps.linear, work);
    }
    if (measured.rows) {
      const int m = measured.rows->count;
      const Mask<T> active = steps.screened ? steps.active & !is_nan(measured.y[0]) : steps.active;
      T nis = not_a_number<T>();
      if (any(active)) {
        if (any(active & noise_is_swamped<Form>(s, s.column(head, 2), *measured.rows))) return {};
        const Mask<T> lanes = kLanes<T> == 1 ? every_lane<T>() : active;
        nis = update_step<Form>(s, head, measured, lanes, likelihood, work);
      } else {
        for (int j = 0; j < m; ++j) measured.entries[j].innovation = nis;
      }
      if (steps.nis) steps.nis[k] = select(active, nis, not_a_number<T>());
      measured.y += m;
      if (steps.keep_entries) measured.entries += m;
    }
    if (steps.heads) s.copy(head, head_columns, s.column(steps.heads, k * head_columns));
    write_moments<Form>(s, head, steps.means ? steps.means + k * n : nullptr,
                        steps.covs ? steps.covs + k * n * n : nullptr, work);
  }
  total = likelihood;
  return {true, is_finite(Form::probe(s, s.column(head, 2)) + s.sum(head))};
}

}  // namespace kalmanac
