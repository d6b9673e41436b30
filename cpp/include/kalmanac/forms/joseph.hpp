// The covariance held as it is, with Joseph's stabilised update.
#pragma once

#include "kalmanac/forms/factored.hpp"

namespace kalmanac {

struct JosephForm {
  static constexpr bool kFactored = false;

  template <class S, class T>
  static void assign(S s, T* __restrict cov, const T* __restrict P, T*) {
    s.copy(P, s.n(), cov);
  }

  // Rounding can leave a variance that is truly zero just below it.
  template <class S, class T>
  static T variance(S s, const T* cov, int j) {
    return max(s.column(cov, j)[j], T{});
  }

  template <class S, class T>
  static const T* expand(S, const T* cov, T*) {
    return cov;
  }

  template <class S, class T>
  static void root(S s, const T* __restrict cov, T* __restrict factor, T* work) {
    SqrtForm::assign(s, factor, cov, work);
  }

  template <class S, class T>
  static void variances(S s, const T* __restrict cov, T* __restrict out) {
    s.zero(out, 1);
    for (int j = 0; j < s.n(); ++j) out[j] = variance(s, cov, j);
  }

  // Reads the lower triangle of P alone, so asymmetry from rounding cannot build up.
  template <class S, class T, class Zeros = NoZeros>
  static void propagate(S s, T* __restrict cov, const T* __restrict F, const T* __restrict noise,
                        T* work, Zeros zeros = {}) {
    Scratch<S, 1, 0> product_memory(s, work);
    T* FP = product_memory.get();
    premultiply<false>(s, F, zeros, [&](int k, int j) { return s.symmetric(cov, k, j); }, FP);
    s.columns([&](int j) {
      s.bundles(s.symmetric_from(j), [&](auto strip, int i) {
        const auto column = [&](int k) { return strip.load(s.column(FP, k) + i); };
        const auto product = along_row(s, F, zeros, j, 0, column);
        strip.store(s.column(cov, j) + i, product + strip.load(s.column(noise, j) + i));
      });
    });
  }

  // Calls visit(first), where h is zero before `first`. A sensor that reads one state is common,
  // and then each sum over h is one term. That shortens a single run's chain; lanes lose by the
  // branch.
  template <class S, class T, class F>
  static auto from_first(S, [[maybe_unused]] const T* h, [[maybe_unused]] int reach, F visit) {
    if constexpr (S::kSize != kDynamic && S::kWidth > 1) {
      int first = 0;
      while (first + 1 < reach && h[first] == 0) ++first;
      if (first + 1 == reach) return visit(reach - 1);
    }
    return visit(0);
  }

  // projection = P h
  template <class S, class T>
  static T project(S s, const T* __restrict cov, const T* __restrict h, int reach,
                   T* __restrict projection) {
    return from_first(s, h, reach, [&](int first) {
      s.packs(0, [&](int i) {
        const auto term = [&](int k) { return term_of(s.load_symmetric(cov, i, k), h[k]); };
        s.store(projection + i, s.add_up(first, reach, term));
      });
      return s.dot(projection, h, first, reach);
    });
  }

  // P <- (I - k h') P (I - k h')' + k r k', as A = P - k (Ph)' and then A - (A h - r k) k'.
  template <bool MayBeExact, class S, class T>
  static Absorbed<T> absorb(S s, T* __restrict cov, const T* __restrict h, int reach,
                            const T* __restrict projection, const T& r, const Mask<T>& used,
                            T* __restrict gain) {
    return from_first(s, h, reach, [&](int first) {
      const auto term = [&](int j) {
        return j == first ? term_of(projection[j], h[j]) + r : term_of(projection[j], h[j]);
      };
      const T sum =
          S::kSize == kDynamic ? s.dot(projection, h, 0, reach) + r : s.add_up(first, reach, term);
      const T total = select(used, sum, splat<T>(1));
      const T inverse = 1 / total;
      const T scale = only_where(used, inverse);
      s.packs(0, [&](int i) { s.store(gain + i, s.load(projection + i) * scale); });
      s.packs(0, [&](int i) {
        const auto k = s.load(gain + i);
        const auto A = [&](int j) { return s.load_symmetric(cov, i, j) - k * projection[j]; };
        const auto excess = s.add_up(first, reach, [&](int j) {
          return j == first ? term_of(A(j), h[j]) - k * r : term_of(A(j), h[j]);
        });
        for (int j = 0; j < s.n() && s.symmetric_from(j) <= i; ++j) {
          s.store(s.column(cov, j) + i, A(j) - excess * gain[j]);
        }
      });
      return Absorbed<T>{total, inverse};
    });
  }

  // Just A, which is shorter but loses the digits of h'Ph / r. `variance` is h'Ph + r.
  template <class S, class T>
  static void absorb_mild(S s, T* __restrict cov, const T* __restrict projection, const T& variance,
                          T* __restrict gain) {
    const T inverse = 1 / variance;
    s.packs(0, [&](int i) {
      const auto k = s.load(projection + i) * inverse;
      s.store(gain + i, k);
      for (int j = 0; j < s.n() && s.symmetric_from(j) <= i; ++j) {
        s.store(s.column(cov, j) + i, s.load(s.column(cov, j) + i) - k * projection[j]);
      }
    });
  }

  template <class S, class T>
  static T probe(S s, const T* cov) {
    T sum = cov[0];
    for (int j = 1; j < s.n(); ++j) sum += s.column(cov, j)[j];
    return sum;
  }
};

}  // namespace kalmanac
