// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011): 128 random bits as a function of a
// 128-bit counter and a 64-bit key. Each 32-bit word sits in the low half of a 64-bit lane.
#pragma once

#include "kalmanac/core/scalar.hpp"

namespace kalmanac {

template <class U>
struct PhiloxWords {
  U word[4];
};

namespace detail {

// The 64-bit product of the low 32 bits of `a` and of `b`.
inline std::uint64_t wide_product(std::uint64_t a, std::uint32_t b) {
  return (a & 0xFFFFFFFFu) * b;
}

template <int W, int K>
KALMANAC_INLINE auto wide_product(const Simd<std::uint64_t, W, K>& a, std::uint32_t b) {
  using U = Simd<std::uint64_t, W, K>;
  using Value = typename U::Value;
  const auto product = [&](Value x) {
#if defined(__AVX512F__)
    if constexpr (W == 8)
      return (Value)_mm512_maskz_mul_epu32(0xFF, (__m512i)x, _mm512_set1_epi64(b));
#endif
#if defined(__AVX2__)
    if constexpr (W == 4) return (Value)_mm256_mul_epu32((__m256i)x, _mm256_set1_epi64x(b));
#endif
#if defined(__SSE2__)
    if constexpr (W == 2) return (Value)_mm_mul_epu32((__m128i)x, _mm_set1_epi64x(b));
#endif
    return (x & 0xFFFFFFFFu) * std::uint64_t{b};
  };
  KALMANAC_PARTS(U, product(a.part[k]));
}

}  // namespace detail

template <class U>
KALMANAC_INLINE PhiloxWords<U> philox(PhiloxWords<U> counter, std::uint64_t key) {
  auto [a, b, c, d] = counter.word;
  auto low_key = static_cast<std::uint32_t>(key), high_key = static_cast<std::uint32_t>(key >> 32);
#pragma GCC unroll 10
  for (int round = 0; round < 10; ++round) {  // the high halves hold leftovers until the end
    const U first = detail::wide_product(a, 0xD2511F53u),
            second = detail::wide_product(c, 0xCD9E8D57u);
    a = (second >> 32) ^ b ^ std::uint64_t{low_key};
    b = second;
    c = (first >> 32) ^ d ^ std::uint64_t{high_key};
    d = first;
    low_key += 0x9E3779B9u;
    high_key += 0xBB67AE85u;
  }
  constexpr std::uint64_t kLow = 0xFFFFFFFFu;
  return {{a & kLow, b & kLow, c & kLow, d & kLow}};
}

}  // namespace kalmanac
