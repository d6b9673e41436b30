// Sums whose bits do not depend on who adds what, or when.
#pragma once

#include <map>
#include <vector>

#include "kalmanac/core/scalar.hpp"

namespace kalmanac {

// Adds arrays along one fixed binary tree. A node covers `size` leaves from `first`, a multiple of
// that power of two, and is joined to its sibling as soon as both are there.
template <class T>
class PairwiseSum {
 public:
  using Array = std::vector<double>;

  // Its entries are not cleared.
  Array blank(std::size_t length) {
    Array array;
    if (!spare_.empty()) {
      array = std::move(spare_.back());
      spare_.pop_back();
    }
    array.resize(length);
    return array;
  }

  void add(Index first, Index size, Array array) {
    for (;; first &= ~size, size *= 2) {
      const auto sibling = nodes_.find({first ^ size, size});
      if (sibling == nodes_.end()) break;
      absorb(array, sibling->second);
      nodes_.erase(sibling);
    }
    nodes_[{first, size}] = std::move(array);
  }

  // Empties the tree, as if the leaves after the last were zero.
  Array total() {
    Array sum;
    for (auto node = nodes_.rbegin(); node != nodes_.rend(); ++node) {
      sum.empty() ? sum.swap(node->second) : absorb(sum, node->second);
    }
    nodes_.clear();
    return sum;
  }

 private:
  void absorb(Array& sum, Array& term) {
    double *to = sum.data(), *from = term.data(), *const end = to + sum.size();
    for (; end - to >= kLanes<T>; to += kLanes<T>, from += kLanes<T>)
      (T::load(to) + T::load(from)).store(to);
    while (to < end) *to++ += *from++;
    if (spare_.size() < 4) spare_.push_back(std::move(term));
  }

  std::map<std::pair<Index, Index>, Array> nodes_;
  std::vector<Array> spare_;
};

// Collects values in lanes, and sums each across its lanes, W of them at a time.
template <class T>
class LaneSums;

template <int W, int K>
class LaneSums<Simd<double, W, K>> {
  using Value = typename Simd<double, W>::Value;

 public:
  explicit LaneSums(int count) : entries_(static_cast<std::size_t>(count + W)) {}

  KALMANAC_INLINE void set(int at, const Simd<double, W, K>& value) {
    Value sum = value.part[0];
    for (int k = 1; k < K; ++k) sum += value.part[k];
    entries_[static_cast<std::size_t>(at)].part[0] = sum;
  }

  // It may write up to W - 1 entries past `count`.
  void write(int count, double* out) const {
    for (int first = 0; first < count; first += W) {
      Simd<double, W> sums;
      sums.part[0] = fold<W>(entries_.data() + first);
      sums.store(out + first);
    }
  }

 private:
  // Lane i is from b if i has the bit Half, and else from a. It is their lane i ^ Flip.
  template <int Half, int Flip, int... I>
  KALMANAC_INLINE static Value merge(Value a, Value b, std::integer_sequence<int, I...>) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, ((I ^ Flip) + (I & Half ? W : 0))...);
#else
    using Choice = typename Simd<std::uint64_t, W>::Value;
    return __builtin_shuffle(a, b, Choice{((I ^ Flip) + (I & Half ? W : 0))...});
#endif
  }

  // Lane i is the sum of entry i % Count over the Count lanes around i.
  template <int Count>
  KALMANAC_INLINE static Value fold(const Simd<double, W>* from) {
    if constexpr (Count == 1) {
      return from->part[0];
    } else {
      constexpr int kHalf = Count / 2;
      const Value a = fold<kHalf>(from), b = fold<kHalf>(from + kHalf);
      constexpr std::make_integer_sequence<int, W> kEach;
      return merge<kHalf, 0>(a, b, kEach) + merge<kHalf, kHalf>(a, b, kEach);
    }
  }

  std::vector<Simd<double, W>> entries_;
};

}  // namespace kalmanac
