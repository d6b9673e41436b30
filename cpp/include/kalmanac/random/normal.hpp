// Uniform and normal draws as functions of (seed, stream, run, step, position), in lanes of double.
// Nothing is carried between draws, so no result depends on how runs are shared out.
#pragma once

#include <algorithm>
#include <array>

#include "kalmanac/core/memory.hpp"
#include "kalmanac/random/philox.hpp"

namespace kalmanac {

// One for each use of randomness. The values are part of what a seed means: never renumber them.
enum class RandomStream : std::uint32_t {
  initial_state = 0,
  process = 1,
  measurement = 2,
  member_prior = 3,
  member_process = 4,
  member_measurement = 5,
  resampling = 6,
  dropout = 7,
  parameters = 8,
  restart = 9,
  noise_rule = 10,
  series = 11
};

namespace detail {

// The sum of Coefficient(k) w^k for k < Count, by Horner's rule in w^2 on the even and on the odd
// terms, since the processor can follow two short chains at once.
template <double (*Coefficient)(int), int Count, class T>
KALMANAC_INLINE T power_series(const T& w) {
  constexpr auto kTerms = [] {
    std::array<double, Count> terms{};
    for (int k = 0; k < Count; ++k) terms[static_cast<std::size_t>(k)] = Coefficient(k);
    return terms;
  }();
  const T squared = w * w;
  T last = kTerms[Count - 1], other = kTerms[Count - 2];
#pragma GCC unroll 8
  for (int k = Count - 3; k >= 0; k -= 2) {
    last = last * squared + kTerms[static_cast<std::size_t>(k)];
    if (k > 0) other = other * squared + kTerms[static_cast<std::size_t>(k - 1)];
  }
  return Count % 2 ? last + w * other : other + w * last;
}

constexpr double alternating_reciprocal_factorial(int k) {
  return k < 2 ? 1 : -alternating_reciprocal_factorial(k - 2) / (k * (k - 1));
}

// Of atanh(x) / x, cos(x) and sin(x) / x, in powers of x^2.
constexpr double atanh_term(int k) { return 1.0 / (2 * k + 1); }
constexpr double cosine_term(int k) { return alternating_reciprocal_factorial(2 * k); }
constexpr double sine_term(int k) { return alternating_reciprocal_factorial(2 * k + 1); }

// log(x) for a positive normal x = 2^e f, from log f = 2 atanh((f - 1) / (f + 1)).
template <class T>
KALMANAC_INLINE T log_positive(T x) {
  constexpr std::uint64_t kRootHalf = 0x3FE6A09E667F3BCDu, kOne = 0x3FF0000000000000u;
  const Bits<T> power = (bit_cast<Bits<T>>(x) + (kOne - kRootHalf)) >> 52;
  const T f = bit_cast<T>(bit_cast<Bits<T>>(x) + kOne - (power << 52));  // within sqrt(2) of 1
  const T e = bit_cast<T>(power | 0x4330000000000000u) - (0x1p52 + 1023);
  const T z = (f - 1) / (f + 1);
  return e * 0.6931471805599453094 + 2 * z * power_series<atanh_term, 10>(z * z);
}

// exp(x) for x <= 0, as 2^k exp(r) with |r| <= log(2) / 2. Below 1e-300 it is zero.
template <class T>
T exp_negative(T x) {
  const T shifted = x * 1.4426950408889634074 + (0x1p52 + 1023), k = shifted - (0x1p52 + 1023);
  const T r = (x - k * 0.693147180369123816490) - k * 1.90821492927058770002e-10;
  T series = splat<T>(1);
  for (int i = 13; i >= 1; --i) series = 1 + series * (r * (1.0 / i));
  return select(x < -690, T{}, series * bit_cast<T>(bit_cast<Bits<T>>(shifted) << 52));
}

// The cosine and sine of 2 pi turn, for a turn that is not negative.
template <class T>
KALMANAC_INLINE void unit_vector(T turn, T& cosine, T& sine) {
  const T shifted = 4 * turn + 0x1p52;  // its low bits are the nearest quadrant
  const T angle = (4 * turn - (shifted - 0x1p52)) * 1.5707963267948966192, w = angle * angle;
  const T c = power_series<cosine_term, 9>(w), s = power_series<sine_term, 8>(w) * angle;
  const Bits<T> quadrant = bit_cast<Bits<T>>(shifted);
  const Mask<T> odd = bit_cast<T>((quadrant & 1) << 62) != 0;
  cosine = bit_cast<T>(bit_cast<Bits<T>>(select(odd, s, c)) ^ ((quadrant + 1) >> 1 << 63));
  sine = bit_cast<T>(bit_cast<Bits<T>>(select(odd, c, s)) ^ (quadrant >> 1 << 63));
}

}  // namespace detail

// The midpoint of one of 2^Count equal parts of (0, 1).
template <class T, int Count>
KALMANAC_INLINE T uniform(const Bits<T>& bits) {
  constexpr double kHalf = 0.5 / static_cast<double>(std::uint64_t{1} << Count);
  return bit_cast<T>(bits << (52 - Count) | 0x3FF0000000000000u) - (1 - kHalf);
}

// Turns pairs of uniforms into pairs of standard normals. Short loops overlap better than one long.
template <class T>
KALMANAC_INLINE void box_muller(int pairs, T* __restrict draws) {
  for (int i = 0; i < pairs; ++i) draws[2 * i] = -2 * detail::log_positive(draws[2 * i]);
  for (int i = 0; i < pairs; ++i) {
    const T radius = sqrt(draws[2 * i]);
    T cosine, sine;
    detail::unit_vector(draws[2 * i + 1], cosine, sine);
    draws[2 * i] = radius * cosine;
    draws[2 * i + 1] = radius * sine;
  }
}

// The counter is (block, step, run, stream), so steps and runs are limited to 2^32 each.
template <class T>
struct RandomSource {
  std::uint64_t seed;
  Bits<T> run;

  KALMANAC_INLINE PhiloxWords<Bits<T>> words(RandomStream stream, Index step, Bits<T> block) const {
    const Bits<T> zero{};
    return philox<Bits<T>>({{block, zero + static_cast<std::uint64_t>(step), run,
                             zero + static_cast<std::uint64_t>(stream)}},
                           seed);
  }

  // Two uniforms of 52 bits.
  KALMANAC_INLINE void uniform_pair(RandomStream stream, Index step, Bits<T> block, T& first,
                                    T& second) const {
    const auto [word] = words(stream, step, block);
    first = uniform<T, 52>(word[0] << 20 | word[1] >> 12);
    second = uniform<T, 52>(word[2] << 20 | word[3] >> 12);
  }

  // Standard normals, two from each block.
  [[gnu::noinline]] void normals(RandomStream stream, Index step, int count, T* out,
                                 Bits<T> block = Bits<T>{}) const {
    for (int i = 0; i < count; i += 2, block += 1) {
      T pair[2];
      uniform_pair(stream, step, block, pair[0], pair[1]);
      box_muller(1, pair);
      out[i] = pair[0];
      if (i + 1 < count) out[i + 1] = pair[1];
    }
  }
};

// The normals of one stream, `count` a step, made several steps at a time so that the processor has
// independent work. Steps 4 k to 4 k + 3 share the `count` blocks of counter step k. A block makes
// two pairs, each from 42 bits of radius and 22 of angle, so the tails reach 7.7 deviations.
template <class T>
class NormalSupply {
 public:
  NormalSupply(RandomStream stream, int count, Memory<T>& memory)
      : stream_(stream),
        count_(count),
        steps_(4 * std::max(1, 4 / count)),
        draws_(memory.take(steps_ * count)) {}

  void forget() { first_ = -steps_; }

  // Steps must not fall between calls of `forget`.
  KALMANAC_INLINE const T* at(const RandomSource<T>& random, Index step) {
    if (step >= first_ + steps_) refill(random, step - step % 4);
    return draws_ + (step - first_) * count_;
  }

 private:
  [[gnu::noinline]] void refill(const RandomSource<T> random, Index first) {
    first_ = first;
    T* __restrict out = draws_;
    for (int k = 0; k < steps_ / 4; ++k) {
      for (std::uint64_t block = 0; block < static_cast<std::uint64_t>(count_); ++block) {
        const auto [word] = random.words(stream_, first / 4 + k, Bits<T>{} + block);
#pragma GCC unroll 2
        for (int i = 0; i < 4; i += 2) {
          *out++ = uniform<T, 42>(word[i] << 10 | word[i + 1] >> 22);
          *out++ = uniform<T, 22>(word[i + 1] & 0x3FFFFFu);
        }
      }
    }
    box_muller(steps_ / 2 * count_, draws_);
  }

  RandomStream stream_;
  int count_, steps_;
  T* draws_;
  Index first_ = 0;
};

}  // namespace kalmanac
