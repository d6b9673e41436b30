#include "kernels.hpp"

namespace kalmanac::target {

template Kernels<double> kernels_for<SqrtForm, Single>(int);
template Kernels<Lanes> kernels_for<SqrtForm, Batch>(int);

}  // namespace kalmanac::target
