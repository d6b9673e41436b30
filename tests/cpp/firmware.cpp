// The filter as firmware would use it: float, a fixed size, and no heap, exceptions or RTTI.
#include "check.hpp"
#include "kalmanac/embedded/filter.hpp"
#include "kalmanac/filters/gaussian_filter.hpp"
#include "kalmanac/forms/factored.hpp"
#include "kalmanac/forms/joseph.hpp"
#include "kalmanac/models/linear.hpp"

using namespace kalmanac;

// Scheffer's scalar example: predict, then measure 1200.
template <class Form>
void check_scalar_example() {
  using S = Shape<float, 1>;
  const double F = 0.9, Q = 100, H = 1, R = 10000, x0 = 1000, P0 = 40000;
  ModelSpec model;
  model.states = model.measurements = 1;
  model.F.data = &F;
  model.Q.data = &Q;
  model.H.data = &H;
  model.R.data = &R;
  model.x0.data = &x0;
  model.P0.data = &P0;

  FixedMemory<float, 256> memory;
  const Kernels<float> kernels = make_kernels<Form, S>();
  LinearMoments<float> moments(model, kernels, memory);
  GaussianFilter<S> filter(kernels, moments, false, memory);
  Channel<float> channel(kernels, 1, nullptr, memory);

  const float y = 1200;
  float variance;
  filter.begin({});
  const auto sample = [] { return Sample<float>{}; };
  filter.predict(sample);
  filter.update(&y, sample, channel);
  filter.moments(nullptr, &variance);
  CHECK(filter.health.status() == Status::ok);
  CHECK(std::abs(filter.belief.mean()[0] - 1129.4118f) < 1e-3f);
  CHECK(std::abs(variance - 7647.0588f) < 1e-2f);
  CHECK(std::abs(filter.likelihood.value() + 7.306392f) < 1e-4f);  // N(300; 0, 42500)

  const float huge = 3e38f;
  filter.update(&huge, sample, channel);
  CHECK(filter.health.status() == Status::update_overflow);
}

struct Level : embedded::ModelDefaults {
  static constexpr int kStates = 1, kMeasurements = 1;
  static constexpr double one = 1;

  template <class T>
  static constexpr void describe(ModelSpec& model, FilterSpec&) {
    model.F.data = model.Q.data = model.H.data = model.R.data = &one;
    model.x0.data = model.P0.data = &one;
  }
};

void check_that_a_failed_call_changes_nothing() {
  embedded::Filter<Level, float> filter;
  const float y = 3, huge = 3e38f;
  CHECK(filter.update(&y) == Status::ok);
  CHECK(filter.update(&huge) == Status::update_overflow);
  CHECK(filter.predict(nullptr, 0.5f) == Status::time_mismatch);
  CHECK(filter.mean()[0] == 2 && filter.innovation(0) == 2 && filter.nis() == 2);
}

int main() {
  check_that_a_failed_call_changes_nothing();
  check_scalar_example<UdForm>();
  check_scalar_example<SqrtForm>();
  check_scalar_example<JosephForm>();
  return failures;
}
