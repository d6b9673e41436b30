// Vector operations for the diffuse start. Its ranks and pivots differ from run to run, so it works
// on the plain numbers of one run at a time, and on vectors whose length changes as it goes.
#pragma once

#include <algorithm>

#include "kalmanac/core/shape.hpp"

namespace kalmanac::diffuse {

// Loads and stores a SIMD register of E, where there is one.
template <class E>
using Wide = Shape<E, kDynamic,
                   std::conditional_t<sizeof(E) == 8 && (kDoublesInRegister > 1),
                                      Simd<double, kDoublesInRegister>, E>>;

// Calls visit(v, i) until `count` entries are covered. `v` loads and stores those from i on: a
// whole register while there is one left, and then single entries.
template <class E, class F>
KALMANAC_INLINE void each(int count, F visit) {
  int i = 0;
  if constexpr (constexpr int W = Wide<E>::kWidth; W > 1) {
    for (; i + W <= count; i += W) visit(Wide<E>(), i);
  }
  for (; i < count; ++i) visit(Shape<E>(), i);
}

// The same with two registers at a time, for a `visit` that holds a long chain of additions.
template <class E, class F>
KALMANAC_INLINE void each_pair(int count, F visit) {
  int done = 0;
  if constexpr (constexpr int W = Wide<E>::kWidth; W > 1) {
    for (; done + 2 * W <= count; done += 2 * W) visit(Shape<E, kDynamic, Simd<E, W, 2>>(), done);
  }
  each<E>(count - done, [&](auto v, int i) { visit(v, done + i); });
}

// The sum of term(v, i) over the same entries.
template <class E, class F>
KALMANAC_INLINE E sum_of(int count, F term) {
  typename Wide<E>::Pack whole{};
  E rest = 0;
  each<E>(count, [&](auto v, int i) {
    if constexpr (decltype(v)::kWidth > 1) {
      whole += term(v, i);
    } else {
      rest += term(v, i);
    }
  });
  return Wide<E>::total(whole) + rest;
}

template <class E>
E dot(int count, const E* a, const E* b) {
  return sum_of<E>(count, [&](auto v, int i) { return v.load(a + i) * v.load(b + i); });
}

// y += a x
template <class E>
void add_multiple(int count, E a, const E* x, E* y) {
  if (a == 0) return;
  each<E>(count, [&](auto v, int i) { v.store(y + i, v.load(y + i) + v.load(x + i) * a); });
}

template <class E>
void scale(int count, E a, E* x) {
  each<E>(count, [&](auto v, int i) { v.store(x + i, v.load(x + i) * a); });
}

template <class E>
E largest(int count, const E* x, int step = 1) {
  E most = 0;
  for (int i = 0; i < count; ++i) most = max(most, abs(x[i * step]));
  return most;
}

// The Euclidean length, even where the squares would overflow or underflow.
template <class E>
E length(int count, const E* x, int step = 1) {
  const E most = largest(count, x, step), unit = 1 / max(most, kTiny<E>);
  E sum = 0;
  for (int i = 0; i < count; ++i) sum += square(x[i * step] * unit);
  return sqrt(sum) * max(most, kTiny<E>);
}

template <class E>
E length(E a, E b) {
  const E sum = a * a + b * b;
  if (sum > kTiny<E> / kEpsilon<E> && is_finite(sum)) return sqrt(sum);
  const E pair[] = {a, b};
  return length(2, pair);
}

// sum += a x, and terms += |a x|.
template <class E>
void add_with_terms(int count, E a, const E* x, E* sum, E* terms) {
  each<E>(a == 0 ? 0 : count, [&](auto v, int i) {
    const auto term = v.load(x + i) * a;
    v.store(sum + i, v.load(sum + i) + term);
    v.store(terms + i, v.load(terms + i) + abs(term));
  });
}

// The rotation that takes (a, b) to (its length, 0).
template <class E>
struct Givens {
  Givens(E a, E b) : cosine(a / length(a, b)), sine(b / length(a, b)) {}

  void apply(int count, E* x, E* y) const {
    each<E>(count, [&](auto v, int i) {
      const auto first = v.load(x + i), second = v.load(y + i);
      v.store(x + i, first * cosine + second * sine);
      v.store(y + i, second * cosine - first * sine);
    });
  }

  E cosine, sine;
};

// A matrix whose columns are `stride` apart.
template <class E>
struct Matrix {
  E* data;
  int stride;

  E* column(int j) const { return data + Index{j} * stride; }
  E& operator()(int i, int j) const { return column(j)[i]; }
  Matrix from(int i, int j) const { return {column(j) + i, stride}; }
};

// out += X Y, where X has `rows` by `inner` entries and Y_jk is entry(j, k). It makes four columns
// of `out` at a time, and skips the rows of Y that are zero at the top and bottom of them.
template <class E, class Entry>
void add_product(int rows, int inner, int columns, Matrix<E> X, Entry entry, Matrix<E> out) {
  int k = 0;
  for (; k + 4 <= columns; k += 4) {
    const auto is_zero = [&](int j) {
      return entry(j, k) == 0 && entry(j, k + 1) == 0 && entry(j, k + 2) == 0 &&
             entry(j, k + 3) == 0;
    };
    int first = 0, last = inner;
    while (first < last && is_zero(first)) ++first;
    while (first < last && is_zero(last - 1)) --last;
    each_pair<E>(rows, [&](auto v, int i) {
      typename decltype(v)::Pack sums[4] = {};
      for (int j = first; j < last; ++j) {
        const auto x = v.load(X.column(j) + i);
#pragma GCC unroll 4
        for (int c = 0; c < 4; ++c) sums[c] += x * entry(j, k + c);
      }
#pragma GCC unroll 4
      for (int c = 0; c < 4; ++c) v.store(&out(i, k + c), v.load(&out(i, k + c)) + sums[c]);
    });
  }
  for (; k < columns; ++k) {
    for (int j = 0; j < inner; ++j) add_multiple(rows, entry(j, k), X.column(j), out.column(k));
  }
}

// The entries of lane i, to and from plain numbers.
template <class T>
void read_lane(const T* from, int i, int count, Element<T>* to) {
  for (int k = 0; k < count; ++k) to[k] = lane(from[k], i);
}

template <class T>
void write_lane(const Element<T>* from, int count, int i, T* to) {
  for (int k = 0; k < count; ++k) set_lane(to[k], i, from[k]);
}

template <class T>
void add_to_lane(const Element<T>* from, int count, int i, T* to) {
  for (int k = 0; k < count; ++k) set_lane(to[k], i, lane(to[k], i) + from[k]);
}

template <class T, class F>
Mask<T> lanes_where(F test) {
  return from_lanes<T>(test) != 0;
}

template <class T>
bool in_lane(const Mask<T>& mask, int i) {
  return lane(only_where(mask, splat<T>(1)), i) != 0;
}

}  // namespace kalmanac::diffuse
