// Which shape serves each size. Each form instantiates this in a source file of its own.
#pragma once

#include "kalmanac/forms/factored.hpp"
#include "kalmanac/forms/joseph.hpp"
#include "target.hpp"

namespace kalmanac::target {

// Up to three registers, a whole column is one pack; longer ones go two registers at a time.
template <class Form>
Kernels<double> larger(Single, int n) {
  const int stride = Single::padded(n);
  if constexpr (kLargestFixedSize == 0) {
    return make_kernels<Form, Single>(n);
  } else {
    if constexpr (kPackRegister == 4) {
      if (stride == 8) return make_kernels<Form, Shape<double, kDynamic, Pack<2>, 8>, Single>(n);
    }
    if (stride == 3 * kPackRegister) {
      return make_kernels<Form, Shape<double, kDynamic, Pack<3>, 3 * kPackRegister>, Single>(n);
    }
    return make_kernels<Form, Shape<double, kDynamic, Pack<2>>, Single>(n);
  }
}

template <class Form>
Kernels<Lanes> larger(Batch, int n) {
  return make_kernels<Form, Batch>(n);
}

template <class Form, class S, int N>
Kernels<typename S::Scalar> from_size(int n) {
  if constexpr (N > kLargestFixedSize) {
    return larger<Form>(S(n), n);
  } else {
    if (n == N) return make_kernels<Form, Shape<typename S::Scalar, N, typename S::Pack>, S>();
    return from_size<Form, S, N + 1>(n);
  }
}

template <class Form, class S>
Kernels<typename S::Scalar> kernels_for(int n) {
  return from_size<Form, S, 1>(n);
}

}  // namespace kalmanac::target
