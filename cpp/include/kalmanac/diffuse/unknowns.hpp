// The unknown start of one run, as in de Jong's augmented filter:
//
//   x = a + A d + e,   e ~ N(0, P),   d flat.
//
// The ordinary filter carries a and P, which are the mean and covariance given d. What the data say
// of d is kept apart as the least-squares problem R d = z, with R triangular. So no early estimate
// of d, however wild, ever enters the recursion.
//
// The entries of d are rotated so that those which some measurement has *seen* come first. R covers
// only these. The rest are *unseen*, and are still flat. Rotations keep the prior kappa I as it is,
// so every result is the limit of the proper filter's as kappa grows.
#pragma once

#include "kalmanac/diffuse/vectors.hpp"

namespace kalmanac::diffuse {

// Each of these is a share of the terms that a number was computed from, so none has units.
// A sum this small is rounding, and is set to zero.
template <class E>
inline constexpr E kRounding = 4 * kEpsilon<E>;
// A singular value of R this small determines nothing.
template <class E>
inline constexpr E kRank = (sizeof(E) == 8 ? 1024 : 32) * kEpsilon<E>;
// The same for terms that count inherited errors, whose sizes are only estimates.
template <class E>
inline constexpr E kResidue = std::max(kRounding<E>, kRank<E> / 32);
// A flat direction is trusted down to this.
template <class E>
inline constexpr E kNoise = kRank<E> / 4;
// A flat direction that moves a state by less than this leaves its variance finite.
template <class E>
inline constexpr E kReach = (sizeof(E) == 8 ? 16 : 4) * kRank<E>;

template <class V>
V cleaned(const V& sum, const V& terms, Element<V> share = kRounding<Element<V>>) {
  return select(abs(sum) <= terms * share, V{}, sum);
}

// Arbitrary numbers of size 1/2 to 1 and either sign, which stand in for rounding errors.
template <class E>
struct RoundingPattern {
  static constexpr int kPeriod = 64;
  E values[kPeriod + 2 * kDoublesInRegister] = {};

  constexpr RoundingPattern() {
    std::uint32_t bits = 1;
    for (E& value : values) {
      bits = bits * 1664525u + 1013904223u;
      value = (bits >> 31 ? 1 : -1) * (1 + static_cast<E>(bits >> 15 & 0xFFFF) / 0x10000) / 2;
    }
  }
};

// The error of a sum, in units of epsilon: what it has inherited, and the rounding of its
// `terms`. The errors have signs so that they grow and decay with the model, as bounds would not.
template <class V, class P>
P with_rounding(V v, int place, const P& inherited, const P& terms) {
  using Pattern = RoundingPattern<typename V::Scalar>;
  static constexpr Pattern kPattern;
  const P fresh = v.load(kPattern.values + place % Pattern::kPeriod) * terms;
  const P error = inherited + fresh;
  return select(abs(error) < abs(fresh), fresh, error);
}

// A view of the numbers, which are also what a file holds. Fields of zero mean an ordinary belief.
template <class E>
class Unknowns {
 public:
  enum Field {
    kActive,     // 1, until the start has been merged into the ordinary belief
    kCount,      // of the entries of d
    kSeen,       // how many of them R covers
    kIdle,       // predictions since the last entry was first seen
    kSteps,      // predictions, modulo the period of the rounding pattern
    kCollapsed,  // whether the last prediction began by merging the seen entries
    kFormat1,    // whether it was saved in format 1, with no link to the next sample's d
    kDeviance,   // what R and z have added to -2 log likelihood
    kCondition,  // of R, when `kIdle` was last a power of two
    kPinned,  // whether a sensor had no noise given d when last read: 2 at this sample, or else 1
    kFields
  };

  static constexpr int column_size(int n) { return 4 * n + 3; }
  static constexpr int size(int n) { return kFields + (5 + n + column_size(n)) * n; }

  Unknowns(E* data, int states) : n(states), data_(data) {}

  const int n;

  E* data() const { return data_; }
  E& operator[](Field field) const { return data_[field]; }
  bool active() const { return data_[kActive] != 0; }
  int count() const { return static_cast<int>(data_[kCount]); }
  int seen() const { return static_cast<int>(data_[kSeen]); }

  // Whether the counts, which may have come from a file, are possible.
  bool is_sound() const {
    return data_[kSeen] >= 0 && data_[kSeen] <= data_[kCount] && data_[kCount] <= E(n) &&
           data_[kSteps] >= 0 && data_[kSteps] < RoundingPattern<E>::kPeriod;
  }

  // The smoother needs the d of the sample before, which is origin + T d.
  E* origin() const { return data_ + kFields; }
  E* z() const { return origin() + n; }
  // For each column of R, the length that it would have if none of its terms had cancelled. The
  // second also counts the errors that A has gathered, and is the scale of the column's rounding.
  E* terms_of_R() const { return z() + n; }
  E* sizes() const { return terms_of_R() + n; }
  // The largest entry that each row of the unseen columns has had.
  E* row_scales() const { return sizes() + n; }
  E* row_of_R(int i) const { return row_scales() + (1 + i) * n; }

  // Four matrices are stacked, since a change of d does the same to the columns of each.
  Matrix<E> A() const { return {row_of_R(n), column_size(n)}; }
  // A less its prediction, which the smoother needs to more digits than a subtraction leaves.
  Matrix<E> correction() const { return A().from(n, 0); }
  Matrix<E> T() const { return A().from(2 * n, 0); }
  // Of A; see `with_rounding`.
  Matrix<E> error() const { return A().from(3 * n, 0); }
  // Column j stands for 2^exponent times itself, or a long gap would underflow a decaying mode.
  E& exponent(int j) const { return A()(4 * n, j); }
  // Whether a measurement has rotated column j since the last prediction.
  E& rotated(int j) const { return A()(4 * n + 1, j); }

  // The size of the terms in which this sample's measurements have failed to see column j, in
  // deviations of their noise. What they did see of it is lost in the rounding of those terms.
  E& exposure(int j) const { return A()(4 * n + 2, j); }

  // The size of the terms behind A, from entry i of column j on.
  template <class V>
  auto terms(V v, int i, int j) const {
    return max(abs(v.load(&A()(i, j))), abs(v.load(&error()(i, j))));
  }

  // The logarithm of the true size of a number that is in proportion to column j.
  E log_size(int j, E value) const {
    return std::log(abs(value)) + exponent(j) * E(0.6931471805599453094);
  }

  // Where column j starts in the rounding pattern.
  int place(int j) const { return 7 * static_cast<int>(data_[kSteps]) + 13 * j; }

  // How far the numbers that are in use reach.
  int extent() const { return size(n) - (n - count()) * column_size(n); }

  // Copies the numbers that are in use, and leaves the rest of `to` as it is.
  void copy_to(E* to) const {
    const Unknowns other(to, n);
    copy(data_, kFields + (active() ? (5 + seen()) * n : 0), to);
    if (active()) copy(A().data, count() * column_size(n), other.A().data);
  }

  void clear() const { fill(data_, kFields, E(0)); }

  // Makes one more state flat, in numbers that were zero to begin with.
  void add(int state) const {
    A()(state, count()) = row_scales()[state] = 1;
    data_[kActive] = 1;
    ++data_[kCount];
  }

  // Keeps this share of what R and z say, for a filter that forgets.
  void fade(E share) const {
    for (E* values : {z(), terms_of_R(), sizes()}) scale(seen(), sqrt(share), values);
    for (int i = 0; i < seen(); ++i) scale(seen() - i, sqrt(share), row_of_R(i) + i);
  }

  void swap(int i, int j) const {
    if (i != j) std::swap_ranges(A().column(i), A().column(i + 1), A().column(j));
  }

  // Drops the columns from `first` up to `last`.
  void remove(int first, int last) const {
    std::copy(A().column(last), A().column(count()), A().column(first));
    data_[kCount] -= E(last - first);
  }

  // What `gather` did to a pair of columns, so that it can be done to others.
  struct Rotation {
    bool swapped;
    E cosine, into_first, into_second;

    template <class P>
    void apply(P& first, P& second) const {
      if (swapped) std::swap(first, second);
      const P old = first;
      first = first * cosine + second * into_first;
      second = second * cosine + old * into_second;
    }
  };

  // Rotates columns i and j so that a row which sees x of the first and y of the second sees only
  // the first. With exponents, the tangent of the angle is y / x times the ratio of their scales.
  Rotation gather(int i, int j, E& x, E& y) const {
    const auto ratio = [&] { return power_of_two(exponent(j) - exponent(i)); };
    const bool swapped = y != 0 && (x == 0 || abs(y) * ratio() > abs(x));
    if (swapped) swap(i, j), std::swap(x, y);
    if (y == 0) return {swapped, 1, 0, 0};
    const E share = y / x, tangent = share * ratio(), secant = sqrt(1 + square(tangent));
    const Rotation turn{swapped, 1 / secant, tangent * ratio() / secant, -share / secant};
    rotate(i, j, turn);
    exposure(j) = length(exposure(j) * turn.cosine, exposure(i) * turn.into_second);
    x *= secant;
    y = 0;
    return turn;
  }

  // Held to where its square is finite. Beyond that, one scale swamps the other all the same.
  static E power_of_two(E exponent) {
    constexpr E kMost = std::numeric_limits<E>::max_exponent / 3;
    if (!(abs(exponent) > 0)) return 1;
    return std::ldexp(E(1), static_cast<int>(std::clamp(exponent, -kMost, kMost)));
  }

 private:
  void rotate(int i, int j, const Rotation& turn) const {
    const Rotation plain{false, turn.cosine, turn.into_first, turn.into_second};
    const Rotation sizes{false, turn.cosine, abs(turn.into_first), abs(turn.into_second)};
    E *first = A().column(i), *second = A().column(j);
    for (int part = 0; part < 3; ++part, first += n, second += n) {
      const E share = part == 2 ? kRank<E> : kRounding<E>;  // T has no errors to tell its zeros by
      each<E>(n, [&](auto v, int k) {
        auto a = v.load(first + k), b = v.load(second + k), terms_a = abs(a), terms_b = abs(b);
        plain.apply(a, b);
        sizes.apply(terms_a, terms_b);
        v.store(first + k, cleaned(a, terms_a, share));
        v.store(second + k, cleaned(b, terms_b, share));
        if (part > 0) return;
        auto error_a = v.load(&error()(k, i)), error_b = v.load(&error()(k, j));
        plain.apply(error_a, error_b);
        v.store(&error()(k, i), with_rounding(v, place(i + 2 * j) + k, error_a, terms_a));
        v.store(&error()(k, j), with_rounding(v, place(j + 2 * i) + k, error_b, terms_b));
      });
    }
  }

  E* data_;
};

}  // namespace kalmanac::diffuse
