// What the UD and square-root forms share. Both hold P = L D L' with L lower triangular: UD keeps
// the diagonal of L at one, and the square root keeps D at the identity.
#pragma once

#include "kalmanac/core/ldl.hpp"
#include "kalmanac/forms/form.hpp"

namespace kalmanac {

template <bool Weighted>
struct FactoredForm {
  static constexpr bool kFactored = true;

  // value * D_jj
  template <class S, class T>
  static T weigh([[maybe_unused]] S s, [[maybe_unused]] const T* cov, [[maybe_unused]] int j,
                 T value) {
    if constexpr (Weighted) {
      return value * s.column(cov, s.n())[j];
    } else {
      return value;
    }
  }

  // L_jj. Where the size is fixed, the compiler drops the products with a known one.
  template <class S, class T>
  static T diagonal(S s, const T* cov, int j) {
    return Weighted && S::kSize != kDynamic ? splat<T>(1) : s.column(cov, j)[j];
  }

  template <class S, class T>
  static void assign(S s, T* __restrict cov, const T* __restrict P, T* work) {
    Scratch<S, 1, 0> inverse(s, work);
    T* d = s.column(cov, s.n());
    s.zero(cov, s.n() + 1);
    factor_ldl(s.n(), s.stride(), P, cov, d, inverse.get());
    if constexpr (!Weighted) {
      for (int j = 0; j < s.n(); ++j) {
        const T root = sqrt(d[j]);
        for (int i = j; i < s.n(); ++i) s.column(cov, j)[i] *= root;
        d[j] = T{};
      }
    }
  }

  template <class S, class T>
  static const T* expand(S s, const T* __restrict cov, T* __restrict P) {
    for (int j = 0; j < s.n(); ++j) {
      const auto weight = [&](int k) { return weigh(s, cov, k, s.column(cov, k)[j]); };
      s.packs(j, [&](int i) { s.store(s.column(P, j) + i, s.combine(cov, i, 0, j + 1, weight)); });
    }
    return P;
  }

  template <class S, class T>
  static void root(S s, const T* __restrict cov, T* __restrict factor, T*) {
    for (int j = 0; j < s.n(); ++j) {
      const T scale = Weighted ? sqrt(s.column(cov, s.n())[j]) : splat<T>(1);
      s.packs(j, [&](int i) {
        s.store(s.column(factor, j) + i, s.load(s.column(cov, j) + i) * scale);
      });
    }
  }

  template <class S, class T>
  static void variances(S s, const T* __restrict cov, T* __restrict out) {
    s.zero(out, 1);
    for (int j = 0; j < s.n(); ++j) {
      const T weight = weigh(s, cov, j, splat<T>(1));
      s.packs(j, [&](int i) {
        const auto entry = s.load(s.column(cov, j) + i);
        s.store(out + i, s.load(out + i) + entry * (entry * weight));
      });
    }
  }

  // Thornton's weighted Gram-Schmidt: make the rows of [F L, Lq] orthogonal under the weights
  // (D, Dq). Row j of the triangular Lq ends at column j, and the eliminations keep it so.
  template <class S, class T>
  static void propagate(S s, T* __restrict cov, const T* __restrict F, const T* __restrict noise,
                        T* work) {
    const int n = s.n();
    Scratch<S, 2, 0> array_memory(s, work);
    Scratch<S, 0, 2> row_memory(s, work), weighted_memory(s, work);
    Scratch<S, 0, 1> weights_memory(s, work), products_memory(s, work), explained_memory(s, work);
    T *array = array_memory.get(), *row = row_memory.get(), *weighted = weighted_memory.get();
    T *weights = weights_memory.get(), *products = products_memory.get();
    T* explained = explained_memory.get();  // the part of each variance already factored out

    s.columns([&](int k) {
      const auto entry = [&](int l) {
        return S::kSize != kDynamic && l == k ? diagonal(s, cov, k) : s.column(cov, k)[l];
      };
      s.packs(0, [&](int i) { s.store(s.column(array, k) + i, s.combine(F, i, k, n, entry)); });
    });
    s.copy(noise, n, s.column(array, n));
    s.copy(s.column(cov, n), 1, weights);
    s.zero(explained, 1);

    for (int j = 0; j < n; ++j) {
      const int columns = n + j + 1;
      for (int k = 0; k < columns; ++k) {
        row[k] = weighted[k] = s.column(array, k)[j];
        if constexpr (Weighted) weighted[k] *= k < n ? weights[k] : s.column(noise, n)[k - n];
      }
      s.packs(j, [&](int i) {
        s.store(products + i, s.combine(array, i, 0, columns, [&](int k) { return weighted[k]; }));
      });
      // A row that is all rounding would put its noise into the columns of L at full size.
      const Mask<T> zero = products[j] - resolution<T>(true, 8) * explained[j] <= kTiny<T>;
      const T pivot = only_where(!zero, products[j]);
      const T inverse = only_where(!zero, 1 / products[j]);
      const T root = Weighted ? splat<T>(1) : sqrt(pivot);
      if constexpr (Weighted) s.column(cov, n)[j] = pivot;
      s.packs(j, [&](int i) {
        const auto share = s.load(products + i) * inverse;
        s.store(s.column(cov, j) + i, s.triangular(i, j, root, share * root));
        if (i + S::kWidth <= j + 1 || j + 1 == n) return;
        s.store(explained + i, s.load(explained + i) + share * s.load(products + i));
        for (int k = 0; k < columns; ++k) {
          T* at = s.column(array, k) + i;
          s.store(at, s.load(at) - share * row[k]);
        }
      });
    }
  }

  // projection = L'h, which reaches no further than h
  template <class S, class T>
  static T project(S s, const T* __restrict cov, const T* __restrict h, int reach,
                   T* __restrict projection) {
    T variance{};
    for (int j = reach - 1; j >= 0; --j) {
      projection[j] = diagonal(s, cov, j) * h[j];
      if constexpr (S::kSize == kDynamic) {
        projection[j] = s.dot(s.column(cov, j), h, j, reach);
      } else {
        for (int i = j + 1; i < reach; ++i) projection[j] += s.column(cov, j)[i] * h[i];
      }
      variance += weigh(s, cov, j, projection[j]) * projection[j];
    }
    return variance;
  }

  // Bierman's update (Weighted) or Carlson's. With f = L'h, from the last column to the first:
  //   a <- a0 + D_j f_j^2,   L_j <- L_j - (f_j / a0) k,   k <- k + D_j f_j L_j (the old L_j),
  // and the column's weight shrinks by a0 / a. It starts at a0 = r and ends with the gain k / a.
  template <bool MayBeExact, class S, class T>
  static Absorbed<T> absorb(S s, T* __restrict cov, const T*, int reach,
                            const T* __restrict projection, const T& r, const Mask<T>& used,
                            T* __restrict gain) {
    T total = select(used, r, splat<T>(1));
    T inverse{};  // of `total`
    if constexpr (S::kWidth > 1) s.zero(gain, 1);
    for (int j = reach - 1; j >= 0; --j) {
      T* column = s.column(cov, j);
      const T weighted = only_where(used, weigh(s, cov, j, projection[j]));
      const T before = total, coupling = projection[j] * inverse;
      total += weighted * projection[j];
      inverse = 1 / total;
      T shrink = before * inverse;
      if constexpr (MayBeExact) {
        inverse = select(total <= kTiny<T>, T{}, inverse);
        shrink = select(total <= kTiny<T>, splat<T>(1), shrink);
      }
      const T scale = Weighted ? splat<T>(1) : sqrt(shrink);
      if constexpr (Weighted) s.column(cov, s.n())[j] *= shrink;
      s.packs(j, [&](int i) {
        const auto old = s.load(column + i);
        if (j + 1 == reach || i + S::kWidth <= j + 1) {  // k is still zero here
          if constexpr (!Weighted) s.store(column + i, old * scale);
          s.store(gain + i, old * weighted);
        } else {
          const auto k = s.load(gain + i);
          s.store(column + i, (old - k * coupling) * scale);
          s.store(gain + i, k + old * weighted);
        }
      });
    }
    s.packs(0, [&](int i) { s.store(gain + i, s.load(gain + i) * inverse); });
    return {total, inverse};
  }

  template <class S, class T>
  static T probe(S s, const T* cov) {
    T sum = s.column(cov, Weighted ? s.n() : 0)[0];
    for (int j = 1; j < s.n(); ++j) sum += s.column(cov, Weighted ? s.n() : j)[j];
    return sum;
  }
};

// The textbook U D U' with the states in reverse order. Then L sqrt(D) is the Cholesky factor,
// which every form shares.
using UdForm = FactoredForm<true>;
using SqrtForm = FactoredForm<false>;

}  // namespace kalmanac
