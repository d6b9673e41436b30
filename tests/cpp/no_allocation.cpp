// Once a stream is open, no step of it may touch the heap.
#include "allocations.hpp"
#include "check.hpp"
#include "kalmanac/drivers/gaussian_core.hpp"
#include "kalmanac/forms/factored.hpp"
#include "kalmanac/forms/joseph.hpp"
#include "kalmanac/models/continuous_linear.hpp"

namespace kalmanac {

template <class S>
Kernels<typename S::Scalar> select_kernels(FormId form, int n) {
  if (form == FormId::joseph) return make_kernels<JosephForm, S>(n);
  if (form == FormId::sqrt) return make_kernels<SqrtForm, S>(n);
  return n == 2 ? make_kernels<UdForm, Shape<double, 2>, S>() : make_kernels<UdForm, S>(n);
}

template <class S>
std::shared_ptr<Moments<typename S::Scalar>> select_moments(
    const ModelSpec& model, const FilterSpec&, const Kernels<typename S::Scalar>& kernels,
    Memory<typename S::Scalar>& memory) {
  if (!model.continuous) return std::make_shared<LinearMoments<double>>(model, kernels, memory);
  return std::make_shared<ContinuousLinearMoments<double>>(model, kernels, memory);
}

}  // namespace kalmanac

using namespace kalmanac;

// Gaps, outliers, a gate, uneven times, a diffuse start and the fixed-lag smoother, all at once.
void check_stream(FormId form, int n, bool continuous, bool diffuse) {
  std::vector<double> F(n * n), identity(n * n), H(2 * n), zeros(n), means(4 * n), covs(4 * n * n);
  for (int i = 0; i < n; ++i) {
    identity[i * n + i] = 1;
    F[i * n + i] = continuous ? -0.1 : 0.9;
    if (i + 1 < n) F[i * n + i + 1] = 0.3;
  }
  H[0] = H[n + 1] = 1;
  const double R[] = {1, 0.5, 0.5, 1}, gate[] = {1e300, 100, 100};
  ModelSpec model;
  model.states = n;
  model.measurements = 2;
  model.continuous = continuous;
  model.F.data = F.data();
  model.Q.data = identity.data();
  model.H.data = H.data();
  model.R.data = R;
  model.x0.data = zeros.data();
  if (!diffuse) model.P0.data = identity.data();
  const FilterSpec filter{form, gate};

  const long before_opening = allocations;
  FilterStream<GaussianCore<Shape<double>>> stream(model, filter, 3);
  const long before_steps = allocations;
  CHECK(before_steps > before_opening);  // the count does see allocations
  for (int k = 0; k < 100; ++k) {
    const double y[] = {k % 7 == 3 ? not_a_number<double>() : std::sin(k), k == 80 ? 1e6 : 0.5};
    CHECK(stream.step(y, nullptr, k + 0.3 * std::sin(k)) == Status::ok);
    CHECK(stream.smooth_window(means.data(), covs.data()) == Status::ok);
  }
  CHECK(allocations == before_steps);
  CHECK(stream.report().rejections == 1);
}

int main() {
  for (FormId form : {FormId::ud, FormId::sqrt, FormId::joseph}) {
    for (int n : {2, 9}) {
      for (int kind = 0; kind < 4; ++kind) check_stream(form, n, kind & 1, kind & 2);
    }
  }
  return failures;
}
