// What the UD and square-root forms share. Both hold P = L D L' with L lower triangular: UD keeps
// the diagonal of L at one, and the square root keeps D at the identity.
#pragma once

#include "kalmanac/core/ldl.hpp"
#include "kalmanac/forms/form.hpp"
#include "kalmanac/forms/products.hpp"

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
      s.strips(j, [&](auto strip, int i) {
        strip.store(s.column(P, j) + i, strip.combine(cov, i, 0, j + 1, weight));
      });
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
  template <class S, class T, class Zeros = NoZeros>
  static void propagate(S s, T* __restrict cov, const T* __restrict F, const T* __restrict noise,
                        T* work, [[maybe_unused]] Zeros zeros = {}) {
    const int n = s.n(), noisy = noisy_columns(s, noise);
    Scratch<S, 2, 0> array_memory(s, work);
    Scratch<S, 0, 2> row_memory(s, work), weighted_memory(s, work);
    Scratch<S, 0, 1> weights_memory(s, work), products_memory(s, work), explained_memory(s, work);
    T *array = array_memory.get(), *row = row_memory.get(), *weighted = weighted_memory.get();
    T *weights = weights_memory.get(), *products = products_memory.get();
    T* explained = explained_memory.get();  // the part of each variance already factored out

    const auto entry = [&](int k, int j) {
      return S::kSize != kDynamic && k == j ? diagonal(s, cov, j) : s.column(cov, j)[k];
    };
    if constexpr (S::kSize == kDynamic) {
      premultiply<true>(s, F, zeros, entry, array);
    } else {  // unrolled, it saves more by the zeros of L
      premultiply<true>(s, F, NoZeros{}, entry, array);
    }
    s.copy(noise, noisy, s.column(array, n));
    s.copy(s.column(cov, n), 1, weights);
    s.zero(explained, 1);
    s.zero(products, 1);  // strips may stop short of the padding

    // One pass over the array takes row j - 1 out of the rows below it, and finds their products
    // with row j. Row j - 1 has `earlier` columns, and `inverse` is that of its pivot.
    T inverse{};
    for (int j = 0, earlier = 0; j < n; ++j) {
      const int columns = n + (j < noisy ? j + 1 : noisy);
      const T own_share = j > 0 ? products[j] * inverse : T{};
      const auto weigh_row = [&](int k, const T& weight) {
        T value = s.column(array, k)[j];
        if (j > 0 && k < earlier) {
          const T above = s.column(array, k)[j - 1];
          value -= own_share * above;
          row[k] = above;
        }
        weighted[k] = Weighted ? value * weight : value;
      };
      for (int k = 0; k < n; ++k) weigh_row(k, weights[k]);
      for (int k = n; k < columns; ++k) weigh_row(k, s.column(noise, n)[k - n]);
      s.strips(j, [&](auto strip, int i) {
        typename decltype(strip)::Pack share{};
        if (j > 0) {
          share = strip.load(products + i) * inverse;
          strip.store(explained + i, strip.load(explained + i) + share * strip.load(products + i));
        }
        strip.store(products + i, strip.add_up(0, columns, [&](int k) {
          auto entries = strip.load(s.column(array, k) + i);
          if (k < earlier) strip.store(s.column(array, k) + i, entries = entries - share * row[k]);
          return entries * weighted[k];
        }));
      });
      earlier = columns;
      // A row that is all rounding would put its noise into the columns of L at full size.
      const Mask<T> zero = products[j] - resolution<T>(true, 8) * explained[j] <= kTiny<T>;
      const T pivot = only_where(!zero, products[j]);
      inverse = only_where(!zero, 1 / products[j]);
      const T root = Weighted ? splat<T>(1) : sqrt(pivot);
      if constexpr (Weighted) s.column(cov, n)[j] = pivot;
      s.packs(j, [&](int i) {
        s.store(s.column(cov, j) + i,
                s.triangular(i, j, root, s.load(products + i) * inverse * root));
      });
    }
  }

  // How many columns of Lq come before those that have no variance in any lane.
  template <class S, class T>
  static int noisy_columns(S s, [[maybe_unused]] const T* noise) {
    int count = s.n();
    if constexpr (S::kSize == kDynamic) {
      while (count > 0 && all(s.column(noise, Weighted ? s.n() : count - 1)[count - 1] == 0))
        --count;
    }
    return count;
  }

  // projection = L'h, which reaches no further than h
  template <class S, class T>
  static T project(S s, const T* __restrict cov, const T* __restrict h, int reach,
                   T* __restrict projection) {
    T variance{};
    for (int j = reach - 1; j >= 0; --j) {
      projection[j] = term_of(diagonal(s, cov, j), h[j]);
      if constexpr (S::kSize == kDynamic) {
        projection[j] = s.dot(s.column(cov, j), h, j, reach);
      } else {
        for (int i = j + 1; i < reach; ++i) projection[j] += term_of(s.column(cov, j)[i], h[i]);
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
