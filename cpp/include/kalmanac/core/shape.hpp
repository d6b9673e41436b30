// Column operations, from which every kernel is built.
//
// A matrix is a run of columns, each padded with zeros to `stride()` entries. A kernel walks a
// column one pack at a time. For a single run a pack is a SIMD register of W rows; for lanes, where
// each entry already fills a register, and for firmware, it is one entry. So one recursion is
// vectorised across states or across runs, and with one-entry packs it skips every structural zero.
#pragma once

#include "kalmanac/core/bundle.hpp"
#include "kalmanac/core/scalar.hpp"

namespace kalmanac {

inline constexpr int kDynamic = 0;

// a * b, as a term of a sum. An exported filter's matrices are constants, but a compiler may not
// drop a product with zero. It may drop the addition of -0.
template <class A, class B>
KALMANAC_INLINE auto term_of(const A& a, const B& b) {
  if constexpr (std::is_floating_point_v<A> && std::is_floating_point_v<B>) {
    if ((__builtin_constant_p(a) && a == 0) || (__builtin_constant_p(b) && b == 0)) return -A{};
  }
  return a * b;
}

// Columns of length N (or kDynamic), with entries T walked in packs P. `Stride` fixes the padded
// length even where N is dynamic.
template <class T, int N = kDynamic, class P = T, int Stride = kDynamic>
class Shape {
 public:
  using Scalar = T;
  using Pack = P;
  static constexpr int kSize = N;
  static constexpr int kWidth = sizeof(P) / sizeof(T);

  // To whole registers, and past three of them to whole pairs. Every pack of the same registers
  // gives the same answer, so that kernels of different shapes can share a matrix.
  static constexpr int padded(int n) {
    if constexpr (kWidth == 1) {
      return n;
    } else {
      constexpr int kRegister = sizeof(typename P::Value) / sizeof(T);
      const int unit = n > 3 * kRegister ? 2 * kRegister : kRegister;
      return (n + unit - 1) / unit * unit;
    }
  }

  explicit constexpr Shape(int n = N) : n_(n), stride_(padded(n)) {}

  constexpr int n() const { return N == kDynamic ? n_ : N; }
  constexpr int stride() const {
    if constexpr (N != kDynamic && Stride == kDynamic) return padded(N);
    return Stride ? Stride : stride_;
  }
  constexpr int matrix() const { return n() * stride(); }

  template <class Entry>
  Entry* column(Entry* matrix, int j) const {
    return matrix + j * stride();
  }

  static Pack load(const T* at) {
    if constexpr (std::is_same_v<P, T>) {
      return *at;
    } else {
      return P::load(at);
    }
  }

  static void store(T* at, const Pack& value) {
    if constexpr (std::is_same_v<P, T>) {
      *at = value;
    } else {
      value.store(at);
    }
  }

  // Calls visit(i) with the first row of each pack that holds a row from `first` on.
  template <class F>
  void packs(int first, F visit) const {
    for (int i = pack_of(first); i < stride(); i += W) visit(i);
  }

  // Like `packs`, in strips of up to four registers or lane entries. A long sum then has enough
  // independent chains, and skips every register above `first`. Calls visit(strip, i), where
  // `strip` is a Shape of this layout whose pack is the strip.
  template <class F>
  void strips(int first, F visit) const {
    if constexpr (N == kDynamic && kLanes<T> > 1) {
      strips_from<4>(first, visit);
    } else if constexpr (N == kDynamic && W > 1 && (Stride == kDynamic || Stride > 8)) {
      constexpr int kRegister = sizeof(typename P::Value) / sizeof(T);
      strips_from<Stride ? Stride / kRegister : 4>(first / kRegister * kRegister, visit);
    } else {
      packs(first, [&](int i) { visit(*this, i); });
    }
  }

  // The same, but the lanes of a fixed size are one strip too.
  template <class F>
  void bundles(int first, F visit) const {
    if constexpr (N != kDynamic && kLanes<T> > 1) {
      with_count(N - first, [&](auto count) { visit(strip_of<count()>(), N - count()); });
    } else {
      strips(first, visit);
    }
  }

  // Calls visit(j) for each column. GCC would not unroll a triangular nest of lanes by itself.
  template <class F>
  void columns(F visit) const {
    if constexpr (N == kDynamic) {
      for (int j = 0; j < n(); ++j) visit(j);
    } else {
#pragma GCC unroll 8
      for (int j = 0; j < N; ++j) visit(j);
    }
  }

  void copy(const T* from, int columns, T* to) const {
    for (int i = 0; i < columns * stride(); i += W) store(to + i, load(from + i));
  }

  // Copies the n entries of one column.
  void unpad(const T* from, T* to) const {
    const int whole = n() / W * W;
    for (int i = 0; i < whole; i += W) store(to + i, load(from + i));
    for (int i = whole; i < n(); ++i) to[i] = from[i];
  }

  void zero(T* to, int columns) const {
    for (int i = 0; i < columns * stride(); i += W) store(to + i, Pack{});
  }

  // The pack at row i of the sum of column(k) * weight(k), for first <= k < last.
  template <class F>
  Pack combine(const T* matrix, int i, int first, int last, F weight) const {
    return add_up(first, last,
                  [&](int k) { return term_of(load(column(matrix, k) + i), weight(k)); });
  }

  // The sum of term(k), for first <= k < last.
  template <class F>
  static auto add_up(int first, int last, F term) {
    auto even = term(first);
    int k = first + 1;
    // Two chains halve the latency, if there are registers to spare and the rows do not overlap.
    if constexpr ((W > 1 || (kLanes<T> > 1 && N >= 4)) && N != 1 && sizeof(P) < 128) {
      if (k + (W == 1 ? 3 : 0) < last) {
        auto odd = term(k);
        for (++k; k + 1 < last; k += 2) {
          even += term(k);
          odd += term(k + 1);
        }
        if (k < last) even += term(k);
        return even + odd;
      }
    }
    for (; k < last; ++k) even += term(k);
    return even;
  }

  // The pack at row i of matrix * vector.
  Pack times(const T* matrix, int i, const T* vector) const {
    return combine(matrix, i, 0, n(), [&](int k) { return vector[k]; });
  }

  // a'b, where one of them is zero outside the rows first <= i < last.
  T dot(const T* a, const T* b, int first, int last) const {
    if constexpr (W == 1 || N != kDynamic) {  // a few scalar products beat a sum across a register
      T sum = term_of(a[first], b[first]);
      for (int i = first + 1; i < last; ++i) sum += term_of(a[i], b[i]);
      return sum;
    } else {
      int i = pack_of(first);
      Pack sum = load(a + i) * load(b + i);
      for (i += W; Stride != W && i < last; i += W) sum += load(a + i) * load(b + i);
      return total(sum);
    }
  }

  T dot(const T* a, const T* b) const { return dot(a, b, 0, n()); }

  // Calls visit(count). Where the size is fixed the count is a constant in each copy of the call,
  // so that loops up to it unroll.
  template <int Count = 1, class F>
  static auto with_count(int count, F visit) {
    if constexpr (N == kDynamic) {
      return visit(count);
    } else if constexpr (Count == N) {
      return visit(std::integral_constant<int, N>{});
    } else {
      if (count == Count) return visit(std::integral_constant<int, Count>{});
      return with_count<Count + 1>(count, visit);
    }
  }

  T sum(const T* a) const {
    Pack sum = load(a);
    for (int i = W; i < stride(); i += W) sum += load(a + i);
    return total(sum);
  }

  static T total(const Pack& pack) {
    if constexpr (W == 1) {
      return pack;
    } else {
      return horizontal_sum(pack);
    }
  }

  // The pack at row i of a column that is zero above row j, `diagonal` at it and `below` under it.
  static Pack triangular(int i, int j, const T& diagonal, const Pack& below) {
    if constexpr (W == 1) {
      return i == j ? diagonal : below;
    } else {
      const Pack row = from_lanes<Pack>([](int r) { return r; });
      const Pack at = splat<Pack>(j - i);
      return select(row > at, below, only_where(row == at, Pack(diagonal)));
    }
  }

  // A symmetric matrix is computed from this row of column j down. Wide packs compute whole
  // columns, which is cheaper than transposing.
  static constexpr int symmetric_from(int j) { return W == 1 ? j : 0; }

  // The pack at row i of column j of such a matrix.
  Pack load_symmetric(const T* matrix, int i, int j) const {
    return i < symmetric_from(j) ? load(column(matrix, i) + j) : load(column(matrix, j) + i);
  }

  // Entry (i, j) of a symmetric matrix, from its lower triangle.
  T symmetric(const T* matrix, int i, int j) const {
    return i < j ? column(matrix, i)[j] : column(matrix, j)[i];
  }

 private:
  template <class, int, class, int>
  friend class Shape;

  static constexpr int W = kWidth;

  constexpr Shape(int n, int its_stride) : n_(n), stride_(its_stride) {}

  template <int K>
  auto strip_of() const {
    if constexpr (W == 1) {
      return Shape<T, kDynamic, Bundle<T, K>, N>(n(), stride());
    } else {
      return Shape<T, kDynamic, Simd<T, sizeof(typename P::Value) / sizeof(T), K>, Stride>(
          n(), stride());
    }
  }

  // Strips of Most, and then one of what is left.
  template <int Most, int K = Most, class F>
  void strips_from(int i, F& visit) const {
    const auto strip = strip_of<K>();
    for (; i + strip.kWidth <= n_padded(); i += strip.kWidth) {
      visit(strip, i);
      if constexpr (K < Most || Stride != kDynamic) return;
    }
    if constexpr (K > 1) strips_from<Most, K - 1>(i, visit);
  }

  // n, in whole registers
  constexpr int n_padded() const {
    constexpr int kUnit = decltype(strip_of<1>())::kWidth;
    return Stride ? Stride : (n() + kUnit - 1) / kUnit * kUnit;
  }

  static constexpr int pack_of(int row) { return Stride == W ? 0 : row / W * W; }

  int n_, stride_;
};

// A kernel's temporaries: on the stack when the size is fixed, so that they can live in
// registers, and in the caller's `work` otherwise. Holds Matrices * n + Vectors columns.
template <class S, int Matrices, int Vectors>
class Scratch {
 public:
  using T = typename S::Scalar;

  // Advances `work` past what it takes, so that the rest can be passed on.
  Scratch([[maybe_unused]] S s, [[maybe_unused]] T*& work) {
    if constexpr (S::kSize == kDynamic) {
      storage_ = work;
      work += (Matrices * s.n() + Vectors) * s.stride();
    }
  }

  T* get() { return storage_; }

 private:
  static constexpr int kCount = (Matrices * S::kSize + Vectors) * S::padded(S::kSize);
  alignas(typename S::Pack) std::conditional_t<kCount == 0, T*, T[kCount + (kCount == 0)]> storage_;
};

// Entries of `work` that are enough for any kernel.
constexpr int work_size(int n, int stride) { return (5 * n + 16) * stride; }

}  // namespace kalmanac
