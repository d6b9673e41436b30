// The Gaussian log-likelihood, -(count log(2 pi) + sum log(s) + sum e^2 / s) / 2.
#pragma once

#include "kalmanac/core/scalar.hpp"

namespace kalmanac {

// Multiplies the variances s instead of adding their logarithms, moving the exponent out of the
// product each time so that it cannot overflow. A step then needs no logarithm.
template <class T>
struct Likelihood {
  T count{};
  T squares{};
  T product = splat<T>(1);
  Bits<T> exponent{};  // in two's complement

  void multiply(const T& variance) {
    using Word = Element<Bits<T>>;
    constexpr int kFraction = std::numeric_limits<Element<T>>::digits - 1;
    constexpr Word kBias = std::numeric_limits<Element<T>>::max_exponent - 1;
    const Bits<T> bits = bit_cast<Bits<T>>(product * variance);
    exponent += (bits >> kFraction) - kBias;
    product = bit_cast<T>((bits & ((Word{1} << kFraction) - 1)) | kBias << kFraction);
  }

  void assign_where(const Mask<T>& lanes, const Likelihood& other) {
    count = select(lanes, other.count, count);
    squares = select(lanes, other.squares, squares);
    product = select(lanes, other.product, product);
    exponent = bit_cast<Bits<T>>(select(lanes, bit_cast<T>(other.exponent), bit_cast<T>(exponent)));
  }

  Element<T> value(int i = 0) const {
    using E = Element<T>;
    constexpr E kLogTwo = E(0.6931471805599453094), kLogTwoPi = E(1.8378770664093454836);
    const auto power = static_cast<std::make_signed_t<Element<Bits<T>>>>(lane(exponent, i));
    const E logs = std::log(lane(product, i)) + kLogTwo * static_cast<E>(power);
    return 0 - (kLogTwoPi * lane(count, i) + logs + lane(squares, i)) / 2;
  }
};

}  // namespace kalmanac
