// The table of kernels for one form and state size. Only these are compiled for every size;
// filters and drivers call through the table and are compiled once.
#pragma once

#include "kalmanac/filters/steps.hpp"

namespace kalmanac {

// `head` is the head of a Belief; `work` has work_size(n, stride) entries.
template <class T>
struct Kernels {
  int n;
  int stride;
  bool factored;

  // out = F x
  void (*transform)(int n, const T* F, const T* x, T* out);
  // out_j = h_j'x for `count` columns
  void (*measure)(int n, const T* h, int count, const T* x, T* out);
  // Completes `rows`, whose `inverse` is set, from the columns of H'. `present` is 1 or 0 for each,
  // and `precision` is 1 / r.
  void (*decorrelate)(int n, const T* Ht, const T* present, const T* precision, Rows<T>& rows);
  // The lanes in which a column and a matrix are finite.
  Mask<T> (*finite)(int n, const T* column, const T* matrix);
  // Writes the Cholesky factor of P to n + 1 columns.
  void (*root)(int n, const T* cov, T* S, T* work);
  void (*assign)(int n, T* cov, const T* P, T* work);
  // Writes the mean and P without padding; either may be null.
  void (*moments)(int n, const T* head, T* mean, T* P, T* work);
  void (*variances)(int n, const T* cov, T* out);

  Stepped<T> (*steps)(int n, T* head, const Steps<T>& steps, Likelihood<T>& likelihood, T* work);
  // `rows` is the transition as a measurement, and Q its dense noise. Gives the finite lanes.
  Mask<T> (*smooth)(int n, T* smoothed, const T* filtered, const Rows<T>& rows, const T* Q,
                    T* kept_gain, T* work);

  // The parts, for diffuse and exact cases.
  void (*propagate)(int n, T* cov, const T* F, const T* noise, T* work);
  T (*project)(int n, const T* cov, const T* h, T* projection);
  Absorbed<T> (*absorb)(int n, T* cov, const T* h, const T* projection, const T& r,
                        const Mask<T>& used, T* gain);
};

template <class S>
struct ShapeKernels {
  using T = typename S::Scalar;

  [[gnu::flatten]] static void transform(int n, const T* __restrict F, const T* __restrict x,
                                         T* __restrict out) {
    const S s(n);
    s.packs(0, [&](int i) { s.store(out + i, s.times(F, i, x)); });
  }

  [[gnu::flatten]] static void measure(int n, const T* __restrict h, int count,
                                       const T* __restrict x, T* __restrict out) {
    const S s(n);
    for (int j = 0; j < count; ++j) out[j] = s.dot(s.column(h, j), x);
  }

  [[gnu::flatten]] static Mask<T> finite(int n, const T* column, const T* matrix) {
    const S s(n);
    T sum = column[0];  // entry by entry, since that is how they have just been written
    for (int i = 1; i < s.n(); ++i) sum += column[i];
    for (int j = 0; j < s.n(); ++j) {
      T part = s.column(matrix, j)[0];
      for (int i = 1; i < s.n(); ++i) part += s.column(matrix, j)[i];
      sum += part;
    }
    return is_finite(sum);
  }

  [[gnu::flatten]] static void decorrelate(int n, const T* __restrict Ht,
                                           const T* __restrict present,
                                           const T* __restrict precision, Rows<T>& rows) {
    const S s(n);
    T* __restrict h = rows.h, * __restrict sharpness = rows.sharpness;
    const T* __restrict inverse = rows.inverse;
    s.zero(sharpness, 1);
    for (int j = 0, count = rows.count, reach = 1; j < count; ++j, inverse += count) {
      s.packs(0, [&](int i) {
        auto row = s.load(s.column(Ht, j) + i) * present[j];
        for (int k = 0; k < j; ++k) row += s.load(s.column(Ht, k) + i) * inverse[k];
        s.store(s.column(h, j) + i, row);
        s.store(sharpness + i, s.load(sharpness + i) + row * (row * precision[j]));
      });
      int last = s.n();
      while (last > reach && all(s.column(Ht, j)[last - 1] == 0)) --last;
      rows.reach[j] = reach = last;
    }
  }
};

template <class Form, class S>
struct FormKernels {
  using T = typename S::Scalar;

  [[gnu::flatten]] static void assign(int n, T* cov, const T* P, T* work) {
    Form::assign(S(n), cov, P, work);
  }

  [[gnu::flatten]] static void root(int n, const T* cov, T* factor, T* work) {
    Form::root(S(n), cov, factor, work);
  }

  [[gnu::flatten]] static void moments(int n, const T* head, T* mean, T* P, T* work) {
    write_moments<Form>(S(n), head, mean, P, work);
  }

  [[gnu::flatten]] static void variances(int n, const T* cov, T* out) {
    Form::variances(S(n), cov, out);
  }

  [[gnu::flatten]] static Stepped<T> steps(int n, T* head, const Steps<T>& steps,
                                           Likelihood<T>& likelihood, T* work) {
    return take_steps<Form>(S(n), head, steps, likelihood, work);
  }

  [[gnu::flatten]] static void absorb_weak_row(int n, const Rows<T>& rows, int j, const T& floor,
                                               T* C, T* G, T* work) {
    const S s(n);
    Scratch<S, 0, 1> projection(s, work), gain_memory(s, work);
    const T* h = s.column(rows.h, j);
    T *gain = gain_memory.get(), *own = s.column(G, j);
    const T variance = Form::project(s, C, h, s.n(), projection.get()) + rows.r[j];
    const Mask<T> used = (floor > 0) & (variance > floor);
    if (!any(used)) return;
    Form::template absorb<true>(s, C, h, s.n(), projection.get(), rows.r[j], used, gain);
    account_for_row(s, rows, j, gain, s.n(), G);
    s.packs(0, [&](int i) { s.store(own + i, s.load(own + i) + s.load(gain + i)); });
  }

  // P <- G P G' + C, where C is the filtered covariance given the next state. That is a
  // propagation, so the result is as surely positive as the form's own.
  [[gnu::flatten]] static Mask<T> smooth(int n, T* __restrict smoothed,
                                         const T* __restrict filtered, const Rows<T>& given,
                                         const T* __restrict Q, T* kept_gain, T* work) {
    const S s(n);
    const Rows<T> rows = given;
    Scratch<S, 1, 1> conditional_memory(s, work);
    Scratch<S, 1, 0> gain_memory(s, work);
    Scratch<S, 0, 1> projection_memory(s, work), next_memory(s, work), now_memory(s, work),
        floors_memory(s, work);
    T* floors = floors_memory.get();  // of the rows that are put off, and zero for the rest
    T *C = conditional_memory.get(), *G = gain_memory.get(), *cov = s.column(smoothed, 2);
    T *projection = projection_memory.get(), *next = next_memory.get(), *now = now_memory.get();
    s.zero(floors, 1);
    s.copy(s.column(filtered, 2), s.n() + 1, C);
    Form::variances(s, C, now);
    Form::variances(s, cov, next);
    for (int i = 0; i < s.n(); ++i) next[i] += s.column(Q, i)[i];
    const bool mild = transition_is_mild(s, Form::kFactored, rows, next, now);
    const auto absorb_row = [&](int j, T* gain) {
      const T variance = Form::project(s, C, s.column(rows.h, j), s.n(), projection) + rows.r[j];
      if constexpr (!Form::kFactored) {
        if (mild) return Form::absorb_mild(s, C, projection, variance, gain);
      }
      Mask<T> used = every_lane<T>();
      if (!mild) {
        const SmootherLimits<T> limits = smoother_limits(s, Form::kFactored, rows, j, next, now);
        used = variance > limits.weak;
        floors[j] = only_where((!used) & (variance > limits.floor), limits.floor);
      }
      if (__builtin_expect(any(used), true)) {
        Form::template absorb<true>(s, C, s.column(rows.h, j), s.n(), projection, rows.r[j],
                                    kLanes<T> == 1 ? every_lane<T>() : used, gain);
      } else {
        s.zero(gain, 1);
      }
    };
    backward_gain(s, rows, G, absorb_row, [&] {
      for (int j = 0; !mild && j < s.n(); ++j) {
        if (any(floors[j] > 0)) absorb_weak_row(n, rows, j, floors[j], C, G, work);
      }
    });
    if (kept_gain) s.copy(G, s.n(), kept_gain);
    Form::propagate(s, cov, G, C, work);
    return smooth_mean(s, smoothed, filtered, G, work) & is_finite(Form::probe(s, cov));
  }

  [[gnu::flatten]] static void propagate(int n, T* cov, const T* F, const T* noise, T* work) {
    Form::propagate(S(n), cov, F, noise, work);
  }

  [[gnu::flatten]] static T project(int n, const T* cov, const T* h, T* projection) {
    return Form::project(S(n), cov, h, n, projection);
  }

  [[gnu::flatten]] static Absorbed<T> absorb(int n, T* cov, const T* h, const T* projection,
                                             const T& r, const Mask<T>& used, T* gain) {
    return Form::template absorb<true>(S(n), cov, h, n, projection, r, used, gain);
  }
};

// The table for shape S. Kernels that are seldom called come from `General`, a shape with the same
// layout, so that they need not be compiled for every size. Firmware leaves the smoother out.
template <class Form, class S, class General = S, bool Smooths = true>
Kernels<typename S::Scalar> make_kernels(int n = S::kSize) {
  using Common = ShapeKernels<S>;
  using Often = FormKernels<Form, S>;
  using Seldom = FormKernels<Form, General>;
  decltype(&Often::smooth) smooth = nullptr;
  if constexpr (Smooths) smooth = Often::smooth;
  return {n,
          S::padded(n),
          Form::kFactored,
          Common::transform,
          Common::measure,
          Common::decorrelate,
          Common::finite,
          Often::root,
          Often::assign,
          Often::moments,
          Seldom::variances,
          Often::steps,
          smooth,
          Seldom::propagate,
          Seldom::project,
          Seldom::absorb};
}

}  // namespace kalmanac
