// Moves plain columns from the diffuse start into covariances in the filter's form.
#pragma once

#include "kalmanac/diffuse/vectors.hpp"
#include "kalmanac/filters/kernels.hpp"

namespace kalmanac::diffuse {

// Adds B B' to the covariances of some lanes, in the filter's form.
template <class T>
class OuterProducts {
 public:
  static constexpr int storage(int n) { return 2 * n * n + n; }

  OuterProducts(const Kernels<T>& kernels, T* work, Memory<T>& memory)
      : kernels_(kernels),
        work_(work),
        columns_(memory.take(kernels.n * kernels.stride)),
        sum_(memory.take((kernels.n + 1) * kernels.stride)) {}

  void set(int lane, Matrix<Element<T>> B, int count) {
    const int n = kernels_.n, stride = kernels_.stride;
    if (!any(lanes_)) {
      fill(columns_, n * stride, T{});
      for (int i = 0; i < n; ++i) columns_[i * stride + i] = splat<T>(1);
      kernels_.assign(n, sum_, columns_, work_);
      fill(columns_, n * stride, T{});
    }
    for (int k = 0; k < count; ++k) write_lane(B.column(k), n, lane, columns_ + k * stride);
    lanes_ = lanes_ | lanes_where<T>([&](int i) { return i == lane; });
  }

  // B I B' + P is a propagation, so a factored form squares nothing.
  void add_to(T* cov) {
    if (!any(lanes_)) return;
    kernels_.propagate(kernels_.n, sum_, columns_, cov, work_);
    copy_where(std::exchange(lanes_, Mask<T>{}), sum_, (kernels_.n + 1) * kernels_.stride, cov);
  }

 private:
  const Kernels<T>& kernels_;
  T *work_, *columns_, *sum_;
  Mask<T> lanes_{};
};

}  // namespace kalmanac::diffuse
