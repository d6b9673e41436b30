// Uniform and normal draws as functions of (seed, stream, run, step, position), in lanes of double.
// Nothing is carried between draws, so no result depends on how runs are shared out.
#pragma once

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
  resampling = 6
};

namespace detail {

// log(x) for a positive normal x = 2^e f, from log f = 2 atanh((f - 1) / (f + 1)).
template <class T>
T log_positive(T x) {
  constexpr std::uint64_t kRootHalf = 0x3FE6A09E667F3BCDu, kOne = 0x3FF0000000000000u;
  const Bits<T> power = (bit_cast<Bits<T>>(x) + (kOne - kRootHalf)) >> 52;
  const T f = bit_cast<T>(bit_cast<Bits<T>>(x) + kOne - (power << 52));  // within sqrt(2) of 1
  const T e = bit_cast<T>(power | 0x4330000000000000u) - (0x1p52 + 1023);
  const T z = (f - 1) / (f + 1), w = z * z;
  T series = splat<T>(1.0 / 19);
  for (int k = 17; k >= 1; k -= 2) series = series * w + 1.0 / k;
  return e * 0.6931471805599453094 + 2 * z * series;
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
void unit_vector(T turn, T& cosine, T& sine) {
  const T shifted = 4 * turn + 0x1p52;  // its low bits are the nearest quadrant
  const T angle = (4 * turn - (shifted - 0x1p52)) * 1.5707963267948966192, w = angle * angle;
  T c = splat<T>(1), s = splat<T>(1);
  for (int k = 16; k >= 2; k -= 2) {
    c = 1 - c * (w * (1.0 / (k * (k - 1))));
    s = 1 - s * (w * (1.0 / (k * (k + 1))));
  }
  s *= angle;
  const Bits<T> quadrant = bit_cast<Bits<T>>(shifted);
  const Mask<T> odd = bit_cast<T>((quadrant & 1) << 62) != 0;
  cosine = bit_cast<T>(bit_cast<Bits<T>>(select(odd, s, c)) ^ ((quadrant + 1) >> 1 << 63));
  sine = bit_cast<T>(bit_cast<Bits<T>>(select(odd, c, s)) ^ (quadrant >> 1 << 63));
}

}  // namespace detail

// The counter is (block, step, run, stream), so steps and runs are limited to 2^32 each.
template <class T>
struct RandomSource {
  std::uint64_t seed;
  Bits<T> run;

  // Two uniforms on the 2^52 midpoints of (0, 1).
  void uniform_pair(RandomStream stream, Index step, Bits<T> block, T& first, T& second) const {
    const Bits<T> zero{};
    const auto [word] = philox<Bits<T>>({{block, zero + static_cast<std::uint64_t>(step), run,
                                          zero + static_cast<std::uint64_t>(stream)}},
                                        seed);
    const auto uniform = [](Bits<T> high, Bits<T> low) {
      return bit_cast<T>(high << 20 | low >> 12 | 0x3FF0000000000000u) - (1 - 0x1p-53);
    };
    first = uniform(word[0], word[1]);
    second = uniform(word[2], word[3]);
  }

  // Standard normals by Box and Muller, two from each block.
  void normals(RandomStream stream, Index step, int count, T* out,
               Bits<T> block = Bits<T>{}) const {
    for (int i = 0; i < count; i += 2, block += 1) {
      T level, turn, cosine, sine;
      uniform_pair(stream, step, block, level, turn);
      detail::unit_vector(turn, cosine, sine);
      const T radius = sqrt(-2 * detail::log_positive(level));
      out[i] = radius * cosine;
      if (i + 1 < count) out[i + 1] = radius * sine;
    }
  }
};

}  // namespace kalmanac
