// The table of kernels for one form and state size. Only these are compiled for every size;
// filters and drivers call through the table and are compiled once.
#pragma once

#include "kalmanac/filters/recursions.hpp"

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
  // Writes the `count` columns h of a Rows from those of H'; `present` is 1 or 0 for each.
  void (*decorrelate)(int n, const T* Ht, const T* inverse, const T* present, int count, T* h);
  Mask<T> (*assign)(int n, T* cov, const T* P, T* work);
  // Writes P as n * n entries, without padding.
  void (*covariance)(int n, const T* cov, T* out, T* work);
  void (*variances)(int n, const T* cov, T* out);

  // Each of these three gives the lanes whose result is finite. `update` needs every r > 0.
  Mask<T> (*predict)(int n, T* head, const T* mean, const T* F, const T* noise, T* work);
  void (*update)(int n, T* head, const Rows<T>& rows, const T* e, Mask<T> active,
                 Residuals<T>& out, T* work);
  // `rows` is the transition as a measurement, and Q its dense noise.
  Mask<T> (*smooth)(int n, T* smoothed, const T* filtered, const Rows<T>& rows, const T* Q,
                    T* work);

  // The parts, for diffuse and exact cases.
  void (*propagate)(int n, T* cov, const T* F, const T* noise, T* work);
  Projection<T> (*project)(int n, const T* cov, const T* h, T* projection);
  Absorbed<T> (*absorb)(int n, T* cov, const T* h, const T* projection, T r, Mask<T> used, T* gain,
                        T* work);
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

  [[gnu::flatten]] static void decorrelate(int n, const T* __restrict Ht,
                                           const T* __restrict inverse, const T* __restrict present,
                                           int count, T* __restrict h) {
    const S s(n);
    for (int j = 0; j < count; ++j) {
      const auto entry = [&](int k) { return inverse[j * count + k]; };
      s.packs(0, [&](int i) {
        s.store(s.column(h, j) + i, s.combine(Ht, i, 0, j + 1, entry) * present[j]);
      });
    }
  }
};

template <class Form, class S>
struct FormKernels {
  using T = typename S::Scalar;

  [[gnu::flatten]] static Mask<T> assign(int n, T* cov, const T* P, T* work) {
    return Form::assign(S(n), cov, P, work);
  }

  [[gnu::flatten]] static void covariance(int n, const T* __restrict cov, T* __restrict out,
                                          T* work) {
    const S s(n);
    Scratch<S, 1, 0> P(s, work);
    Form::expand(s, cov, P.get());
    for (int j = 0; j < s.n(); ++j) {
      for (int i = 0; i < s.n(); ++i) out[j * s.n() + i] = s.symmetric(P.get(), i, j);
    }
  }

  [[gnu::flatten]] static void variances(int n, const T* cov, T* out) {
    Form::variances(S(n), cov, out);
  }

  [[gnu::flatten]] static Mask<T> predict(int n, T* __restrict head, const T* __restrict mean,
                                          const T* __restrict F, const T* __restrict noise,
                                          T* work) {
    const S s(n);
    T* cov = s.column(head, 2);
    Form::propagate(s, cov, F, noise, work);
    s.copy(mean, 1, head);
    s.zero(s.column(head, 1), 1);
    T probe = Form::probe(s, cov);
    for (int i = 0; i < s.n(); ++i) probe += mean[i];
    return is_finite(probe);
  }

  [[gnu::flatten]] static void update(int n, T* __restrict head, const Rows<T>& given,
                                      const T* __restrict e, Mask<T> active, Residuals<T>& out,
                                      T* work) {
    const S s(n);
    const Rows<T> rows = given;
    if constexpr (kLanes<T> == 1) active = true;  // the caller skips an empty row
    Scratch<S, 0, 1> projection_memory(s, work);
    T *projection = projection_memory.get(), *cov = s.column(head, 2);
    Mask<T> imprecise{};
    correct(s, head, s.column(head, 1), rows, e, out, work, [&](int j, T, T* gain, T* rest) {
      const T* h = s.column(rows.h, j);
      const Projection<T> seen = Form::project(s, cov, h, projection);
      if constexpr (!Form::kFactored) {
        imprecise = imprecise | (seen.variance + rows.r[j] <= seen.rounding);
      }
      return Form::absorb(s, cov, h, projection, rows.r[j], active, gain, rest);
    });
    out.imprecise = imprecise & active;
  }

  // P <- G P G' + C, where C is the filtered covariance given the next state. That is a
  // propagation, so the result is as surely positive as the form's own.
  [[gnu::flatten]] static Mask<T> smooth(int n, T* __restrict smoothed,
                                         const T* __restrict filtered, const Rows<T>& given,
                                         const T* __restrict Q, T* work) {
    const S s(n);
    const Rows<T> rows = given;
    Scratch<S, 1, 1> conditional_memory(s, work);
    Scratch<S, 1, 0> gain_memory(s, work);
    Scratch<S, 0, 1> projection_memory(s, work), next_memory(s, work), now_memory(s, work);
    T *C = conditional_memory.get(), *G = gain_memory.get(), *cov = s.column(smoothed, 2);
    T *projection = projection_memory.get(), *next = next_memory.get(), *now = now_memory.get();
    s.copy(s.column(filtered, 2), s.n() + 1, C);
    Form::variances(s, C, now);
    Form::variances(s, cov, next);
    for (int i = 0; i < s.n(); ++i) next[i] += s.column(Q, i)[i];
    backward_gain(s, rows, G, [&](int j, T* gain) {
      const T* h = s.column(rows.h, j);
      const T floor = smoother_floor(s, Form::kFactored, rows, j, next, now);
      const Mask<T> used = Form::project(s, C, h, projection).variance + rows.r[j] > floor;
      if (__builtin_expect(any(used), true)) {
        Form::absorb(s, C, h, projection, rows.r[j], used, gain, work);
      } else {
        s.zero(gain, 1);
      }
    });
    Form::propagate(s, cov, G, C, work);
    return smooth_mean(s, smoothed, filtered, G, work) & is_finite(Form::probe(s, cov));
  }

  [[gnu::flatten]] static void propagate(int n, T* cov, const T* F, const T* noise, T* work) {
    Form::propagate(S(n), cov, F, noise, work);
  }

  [[gnu::flatten]] static Projection<T> project(int n, const T* cov, const T* h, T* projection) {
    return Form::project(S(n), cov, h, projection);
  }

  [[gnu::flatten]] static Absorbed<T> absorb(int n, T* cov, const T* h, const T* projection, T r,
                                             Mask<T> used, T* gain, T* work) {
    return Form::absorb(S(n), cov, h, projection, r, used, gain, work);
  }
};

// The table for shape S. Kernels that are seldom called come from `General`, a shape with the same
// layout, so that they need not be compiled for every size.
template <class Form, class S, class General = S>
Kernels<typename S::Scalar> make_kernels(int n = S::kSize) {
  using Common = ShapeKernels<S>;
  using Often = FormKernels<Form, S>;
  using Seldom = FormKernels<Form, General>;
  return {n,
          S::padded(n),
          Form::kFactored,
          Common::transform,
          Common::measure,
          Common::decorrelate,
          Often::assign,
          Often::covariance,
          Seldom::variances,
          Often::predict,
          Often::update,
          Often::smooth,
          Seldom::propagate,
          Seldom::project,
          Seldom::absorb};
}

}  // namespace kalmanac
