#include "kernels.hpp"

namespace kalmanac::target {

template Kernels<double> kernels_for<JosephForm, Single>(int);
template Kernels<Lanes> kernels_for<JosephForm, Batch>(int);

}  // namespace kalmanac::target
