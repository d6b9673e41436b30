// Products with a transition matrix F, without the terms in which F is known to be zero.
#pragma once

#include "kalmanac/core/shape.hpp"

namespace kalmanac {

struct NoZeros {};

// Bit k of rows[i] is set unless F_ik is zero in every lane. Past the last bit, none is skipped.
struct KnownZeros {
  static constexpr int kBits = 64;
  const std::uint64_t* rows;
};

// The sum of term(k) F_ik, for k from `first` on.
template <class S, class T, class Zeros, class Term>
auto along_row(S s, const T* F, [[maybe_unused]] Zeros zeros, int i, int first, Term term) {
  const auto weighted = [&](int k) { return term_of(term(k), s.column(F, k)[i]); };
  if constexpr (std::is_same_v<Zeros, NoZeros>) {
    return s.add_up(first, s.n(), weighted);
  } else {
    decltype(weighted(0)) sum{};
    if constexpr (S::kSize != kDynamic) {
      s.columns([&](int k) {
        if (k >= first && zeros.rows[i] >> k & 1) sum += weighted(k);
      });
    } else {
      std::uint64_t left = first < Zeros::kBits ? zeros.rows[i] >> first << first : 0;
      for (; left != 0; left &= left - 1) sum += weighted(__builtin_ctzll(left));
      for (int k = max(first, Zeros::kBits); k < s.n(); ++k) sum += weighted(k);
    }
    return sum;
  }
}

// out = F X, where entry(k, j) is X_kj, and zero for k < j if X is Lower. It goes a column at a
// time, or a row at a time if that lets whole strips be skipped.
template <bool Lower, class S, class T, class Zeros, class Entry>
void premultiply(S s, const T* __restrict F, [[maybe_unused]] Zeros zeros, Entry entry,
                 T* __restrict out) {
  s.columns([&](int line) {
    if constexpr (std::is_same_v<Zeros, NoZeros>) {
      const auto weight = [&](int k) { return entry(k, line); };
      s.strips(0, [&](auto strip, int i) {
        strip.store(s.column(out, line) + i, strip.combine(F, i, Lower ? line : 0, s.n(), weight));
      });
    } else {
      s.bundles(0, [&](auto strip, int j) {
        const auto row = [&](int k) {
          return decltype(strip)::Pack::of([&](int r) { return entry(k, j + r); });
        };
        along_row(s, F, zeros, line, Lower ? j : 0, row).store(s.column(out, j) + line, s.stride());
      });
    }
  });
}

}  // namespace kalmanac
