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
  T exponent{};

  void multiply(T variance) {
    constexpr int kFraction = std::numeric_limits<Element<T>>::digits - 1;
    const T integers = splat<T>(1 / kEpsilon<T>);  // adding 1 to its bits adds 1 to its value
    const Bits<T> bits = bit_cast<Bits<T>>(product * variance), one = bit_cast<Bits<T>>(splat<T>(1));
    const Bits<T> power = bits >> kFraction;
    product = bit_cast<T>((bits - (power << kFraction)) | one);
    exponent += bit_cast<T>(power | bit_cast<Bits<T>>(integers)) -
                bit_cast<T>((one >> kFraction) | bit_cast<Bits<T>>(integers));
  }

  Element<T> value(int i = 0) const {
    using E = Element<T>;
    constexpr E kLogTwo = E(0.6931471805599453094), kLogTwoPi = E(1.8378770664093454836);
    const E logs = std::log(lane(product, i)) + kLogTwo * lane(exponent, i);
    return 0 - (kLogTwoPi * lane(count, i) + logs + lane(squares, i)) / 2;
  }
};

}  // namespace kalmanac
