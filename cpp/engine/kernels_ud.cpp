#include "kernels.hpp"

namespace kalmanac::target {

template Kernels<double> kernels_for<UdForm, Single>(int);
template Kernels<Lanes> kernels_for<UdForm, Batch>(int);

}  // namespace kalmanac::target
