// Chooses the kernels and moments for a model.
#include "kalmanac/forms/factored.hpp"
#include "kalmanac/forms/joseph.hpp"
#include "kalmanac/models/continuous_linear.hpp"
#include "target.hpp"

namespace kalmanac {

template <class S>
Kernels<typename S::Scalar> select_kernels(FormId form, int n) {
  if (form == FormId::ud) return target::kernels_for<UdForm, S>(n);
  if (form == FormId::sqrt) return target::kernels_for<SqrtForm, S>(n);
  return target::kernels_for<JosephForm, S>(n);
}

template <class S>
std::shared_ptr<Moments<typename S::Scalar>> select_moments(
    const ModelSpec& model, const FilterSpec&, const Kernels<typename S::Scalar>& kernels,
    Memory<typename S::Scalar>& memory) {
  using T = typename S::Scalar;
  if (model.continuous) return std::make_shared<ContinuousLinearMoments<T>>(model, kernels, memory);
  return std::make_shared<LinearMoments<T>>(model, kernels, memory);
}

#define KALMANAC_INSTANTIATE(S)                                   \
  template Kernels<S::Scalar> select_kernels<S>(FormId, int);     \
  template std::shared_ptr<Moments<S::Scalar>> select_moments<S>( \
      const ModelSpec&, const FilterSpec&, const Kernels<S::Scalar>&, Memory<S::Scalar>&);

KALMANAC_INSTANTIATE(target::Single)
KALMANAC_INSTANTIATE(target::Batch)

void target::discretise(const ModelSpec& model, Index run, Index step, double dt, double* F,
                        double* B, double* Q) {
  const int n = model.states;
  Discretiser result(n, model.inputs);
  result.compute(model.F.at(run, step), model.B ? model.B.at(run, step) : nullptr,
                 model.Q.at(run, step), dt);
  copy(result.F.data(), n * n, F);
  copy(result.Q.data(), n * n, Q);
  if (model.B) copy(result.B.data(), n * model.inputs, B);
}

}  // namespace kalmanac
