// The exact moments of a polynomial of x ~ N(m, P).
//
// Compiled code gives the mean and the mean slope. It also gives the coefficients of a HermiteSum,
// or for a small polynomial the spread itself.
#pragma once

#include "kalmanac/models/hermite.hpp"
#include "kalmanac/models/linearisers.hpp"

namespace kalmanac {

template <class S, class T = typename S::Scalar>
class PolynomialLineariser final : public Lineariser<T> {
 public:
  PolynomialLineariser(int states, const Mapping& mapping, FunctionCaller<T>& call,
                       Memory<T>& memory)
      : Lineariser<T>(Lineariser<T>::Needs::moments, mapping.function.spread.present()),
        n_(states),
        mapping_(mapping),
        call_(call),
        coefficients_(memory.take(mapping.function.spread.count)),
        hermite_(states, mapping.outputs, mapping.function.spread, memory) {}

  void linearise(const T*, const T* moments, T* value, T* J, T* noise, int noise_stride) override {
    call_(mapping_.function.jacobian, moments, value, J, mapping_.stride);
    if (!noise || !this->spreads) return;
    const PolynomialSpread& terms = mapping_.function.spread;
    const auto add = [=](const T& entry, int i, int j) {
      noise[i * noise_stride + j] = noise[j * noise_stride + i] += entry;
    };
    if (!terms.whole) {
      call_(terms.coefficients, moments, coefficients_);
      return hermite_.sum(moments + n_, coefficients_, add);
    }
    call_(terms.whole, moments, hermite_.spread);
    const T* entry = hermite_.spread;
    for (int j = 0; j < mapping_.outputs; ++j) {
      for (int i = j; i < mapping_.outputs; ++i) add(*entry++, i, j);
    }
  }

 private:
  int n_;
  Mapping mapping_;
  FunctionCaller<T>& call_;
  T* coefficients_;
  HermiteSum<S> hermite_;
};

}  // namespace kalmanac
