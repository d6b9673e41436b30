// Chooses the kernels and moments for a model.
#include "kalmanac/forms/factored.hpp"
#include "kalmanac/forms/joseph.hpp"
#include "kalmanac/models/continuous.hpp"
#include "kalmanac/models/continuous_linear.hpp"
#include "kalmanac/models/polynomial.hpp"
#include "kalmanac/noise/adaptive_moments.hpp"
#include "target.hpp"

namespace kalmanac {
namespace {

template <class T, int N = target::kLargestFixedSize>
std::shared_ptr<Lineariser<T>> sigma_points(const ModelSpec& model, const SigmaRule& rule,
                                            const Mapping& mapping, FunctionCaller<T>& call,
                                            Memory<T>& memory) {
  if constexpr (N > 0) {
    if (model.states != N) return sigma_points<T, N - 1>(model, rule, mapping, call, memory);
  }
  return std::make_shared<SigmaLineariser<T, N>>(model, rule, mapping, call, memory);
}

template <class Model, class S, class T = typename S::Scalar>
std::shared_ptr<Moments<T>> with_linearisers(const ModelSpec& model, const FilterSpec& filter,
                                             const Kernels<T>& kernels, Memory<T>& memory) {
  struct Whole {
    Model moments;
    std::shared_ptr<Lineariser<T>> f, h;
  };
  std::shared_ptr<Whole> whole(new Whole{Model(model, filter, kernels, memory), {}, {}});
  FunctionCaller<T>& call = whole->moments.call;
  const auto make = [&](const Mapping& mapping,
                        bool needs_slope) -> std::shared_ptr<Lineariser<T>> {
    if (filter.method == Method::sigma_points)
      return sigma_points(model, filter.sigma, mapping, call, memory);
    if (filter.method == Method::polynomial)
      return std::make_shared<PolynomialLineariser<S>>(model.states, mapping, call, memory);
    if (filter.method == Method::sampling && !needs_slope)
      return std::make_shared<PointLineariser<T>>(mapping, call);
    return std::make_shared<TangentLineariser<T>>(model, mapping, call, memory);
  };
  whole->f = make(whole->moments.f_mapping(), model.continuous);
  if (model.h) whole->h = make(whole->moments.h_mapping(), false);
  whole->moments.attach(whole->f.get(), whole->h.get());
  return {whole, &whole->moments};
}

template <class S, class T = typename S::Scalar>
std::shared_ptr<Moments<T>> own_moments(const ModelSpec& model, const FilterSpec& filter,
                                        const Kernels<T>& kernels, Memory<T>& memory) {
  if (model.f && model.continuous)
    return with_linearisers<ContinuousMoments<T>, S>(model, filter, kernels, memory);
  if (model.f) return with_linearisers<NonlinearMoments<T>, S>(model, filter, kernels, memory);
  if (model.continuous) return std::make_shared<ContinuousLinearMoments<T>>(model, kernels, memory);
  return std::make_shared<LinearMoments<T>>(model, kernels, memory);
}

}  // namespace

template <class S>
Kernels<typename S::Scalar> select_kernels(FormId form, int n) {
  if (form == FormId::ud) return target::kernels_for<UdForm, S>(n);
  if (form == FormId::sqrt) return target::kernels_for<SqrtForm, S>(n);
  return target::kernels_for<JosephForm, S>(n);
}

template <class S>
std::shared_ptr<Moments<typename S::Scalar>> select_moments(
    const ModelSpec& model, const FilterSpec& filter, const Kernels<typename S::Scalar>& kernels,
    Memory<typename S::Scalar>& memory) {
  auto own = own_moments<S>(model, filter, kernels, memory);
  if (!filter.adapts()) return own;
  return std::make_shared<AdaptiveMoments<typename S::Scalar>>(own, model, filter, kernels, memory);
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
  HeapMemory<double> memory;
  Discretiser<double> result(n, model.inputs, memory);
  result.compute(model.F.at(run, step), model.B ? model.B.at(run, step) : nullptr,
                 model.Q.at(run, step), dt);
  copy(result.F, n * n, F);
  copy(result.Q, n * n, Q);
  if (model.B) copy(result.B, n * model.inputs, B);
}

}  // namespace kalmanac
