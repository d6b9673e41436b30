// What the doubt about the unknown start adds to the covariance of the state: B B', and an infinite
// multiple of Z Z'.
#pragma once

#include "kalmanac/diffuse/posterior.hpp"

namespace kalmanac::diffuse {

// `finite`, unless the vectors a and b of flat parts have a product that is more than rounding.
template <class E>
E unless_infinite(E finite, int count, const E* a, const E* b) {
  const E unit_a = largest(count, a), unit_b = largest(count, b);
  if (unit_a == 0 || unit_b == 0) return finite;
  E sum = 0, terms = 0;
  for (int k = 0; k < count; ++k) {
    const E term = (a[k] / unit_a) * (b[k] / unit_b);
    sum += term;
    terms += abs(term);
  }
  return abs(sum) <= kReach<E> * terms ? finite : sum * infinity<E>();
}

template <class E>
class Spread {
 public:
  static constexpr int storage(int n) { return 2 * n * n + 6 * n; }

  template <class T>
  Spread(int n, Memory<T>& memory)
      : B{memory.template take_as<E>(n * n), n},
        Z{memory.template take_as<E>(n * n), n},
        n_(n),
        block_{memory.template take_as<E>(4 * n), n},
        deviations_(memory.template take_as<E>(n)),
        terms_(memory.template take_as<E>(n)) {}

  Matrix<E> B, Z;
  int finite = 0, flats = 0;  // their numbers of columns

  void clear() { finite = flats = 0; }

  // Adds A root to B, whose new columns start from zero, and sets Z = A flat. Lane `at` of
  // `variances` has those of the state given the start.
  template <class T>
  [[gnu::noinline]] void add(const Unknowns<E>& start, const Posterior<E>& posterior,
                             const T* variances, int at) {
    const int n = n_, count = start.count();
    fill(B.column(finite), n * (posterior.finite - finite), E(0));
    finite = posterior.finite;
    add_product(n, count, finite, start.A(), posterior.root, B);
    flats = 0;
    bool measured = false;
    for (int k = 0; k < posterior.flats; ++k) {
      if (posterior.blur[k] > 0 && !std::exchange(measured, true)) {
        for (int i = 0; i < n; ++i)
          deviations_[i] = length(length(finite, &B(i, 0), n), sqrt(lane(variances[i], at)));
      }
      E* move = Z.column(flats);
      fill(move, n, E(0));
      fill(terms_, n, E(0));
      for (int j = 0; j < count; ++j) {
        const E share = posterior.flat(j, k);
        each<E>(share == 0 ? 0 : n, [&](auto v, int i) {
          v.store(move + i, v.load(move + i) + v.load(&start.A()(i, j)) * share);
          v.store(terms_ + i, v.load(terms_ + i) + start.terms(v, i, j) * abs(share));
        });
      }
      for (int i = 0; i < n; ++i) {
        if (!posterior.reaches(k, move[i], terms_[i], deviations_[i])) move[i] = 0;
      }
      flats += largest(n, move) > 0;
    }
  }

  // To lane `at` of a covariance with no padding.
  template <class T>
  [[gnu::noinline]] void add_to(T* cov, int at) {
    const int n = n_;
    for (int first = 0; finite > 0 && first < n; first += 4) {
      const int width = std::min(4, n - first);
      fill(block_.data, 4 * n, E(0));
      const auto entry = [&](int k, int j) { return B(first + j, k); };
      add_product(n - first, finite, width, B.from(first, 0), entry, block_.from(first, 0));
      for (int j = first; j < first + width; ++j) {
        for (int i = j; i < n; ++i) {
          const E sum = lane(cov[j * n + i], at) + block_(i, j - first);
          set_lane(cov[j * n + i], at, sum);
          set_lane(cov[i * n + j], at, sum);
        }
      }
    }
    if (flats > 0) add_infinities(cov, at);
  }

  template <class T>
  void add_to_variances(T* variances, int at) const {
    for (int i = 0; i < n_; ++i) {
      const bool flat = largest(flats, &Z(i, 0), n_) > 0;
      const E added = flat ? infinity<E>() : square(length(finite, &B(i, 0), n_));
      set_lane(variances[i], at, lane(variances[i], at) + added);
    }
  }

 private:
  // Column j of Z Z' is found with each row of Z scaled to a largest entry of one.
  template <class T>
  void add_infinities(T* cov, int at) {
    const int n = n_;
    E *units = deviations_, *sums = block_.data;
    for (int i = 0; i < n; ++i) units[i] = 1 / max(largest(flats, &Z(i, 0), n), kTiny<E>);
    for (int j = 0; j < n; ++j) {
      fill(sums, n, E(0));
      fill(terms_, n, E(0));
      for (int k = 0; k < flats; ++k) {
        const E share = Z(j, k) * units[j];
        each<E>(share == 0 ? 0 : n - j, [&](auto v, int i) {
          const auto term = v.load(&Z(j + i, k)) * v.load(units + j + i) * share;
          v.store(sums + i, v.load(sums + i) + term);
          v.store(terms_ + i, v.load(terms_ + i) + abs(term));
        });
      }
      for (int i = j; i < n; ++i) {
        if (abs(sums[i - j]) <= kReach<E> * terms_[i - j]) continue;
        set_lane(cov[j * n + i], at, sums[i - j] * infinity<E>());
        set_lane(cov[i * n + j], at, sums[i - j] * infinity<E>());
      }
    }
  }

  int n_;
  Matrix<E> block_;
  E *deviations_, *terms_;
};

}  // namespace kalmanac::diffuse
