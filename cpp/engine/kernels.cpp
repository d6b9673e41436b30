// Every size of one form's kernels. Compiled once for each KALMANAC_FORM.
#include "kalmanac/forms/factored.hpp"
#include "kalmanac/forms/joseph.hpp"
#include "target.hpp"

namespace kalmanac::target {
namespace {

template <class Form, class S, int N>
Kernels<typename S::Scalar> from_size(int n) {
  if constexpr (N > kLargestFixedSize) {
    return make_kernels<Form, S>(n);
  } else {
    if (n == N) return make_kernels<Form, Shape<typename S::Scalar, N, S::kWidth>, S>();
    return from_size<Form, S, N + 1>(n);
  }
}

}  // namespace

template <class Form, class S>
Kernels<typename S::Scalar> kernels_for(int n) {
  return from_size<Form, S, 1>(n);
}

template Kernels<Single::Scalar> kernels_for<KALMANAC_FORM, Single>(int);
template Kernels<Batch::Scalar> kernels_for<KALMANAC_FORM, Batch>(int);

}  // namespace kalmanac::target
