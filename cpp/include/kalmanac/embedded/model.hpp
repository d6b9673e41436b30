// How a model is described to the embedded filter, and the storage that follows from that.
#pragma once

#include "kalmanac/diffuse/start.hpp"
#include "kalmanac/filters/spec.hpp"
#include "kalmanac/forms/factored.hpp"
#include "kalmanac/models/spec.hpp"

namespace kalmanac::embedded {

// Derive a model from this, and hide what differs. It must add `kStates`, `kMeasurements`, and
//
//   template <class T> static constexpr void describe(ModelSpec&, FilterSpec&);
//
// which points the specs at its matrices, and at its functions for the scalar type T.
struct ModelDefaults {
  using Form = UdForm;
  static constexpr int kInputs = 0, kParameters = 0;
  static constexpr bool kLinear = true, kContinuous = false;
  static constexpr Method kMethod = Method::tangent;
  static constexpr int kPolynomialEntries = 0;  // that the tables of a large polynomial need
};

// Entries of the scalar type that the filter takes from its Memory, part by part.
template <class Model>
constexpr int storage_for(const ModelSpec& spec, const FilterSpec& settings = {}) {
  constexpr int n = Model::kStates, m = Model::kMeasurements, u = Model::kInputs, nn = n * n;
  constexpr int belief = (n + 4) * n, work = work_size(n, n), discretiser = 7 * nn;
  constexpr int transition = 3 * nn + 2 * n, observation = m * (1 + n + m);
  const auto decorrelator = [](int k) { return k * (3 * k + 5 + n) + n; };
  const auto lineariser = [](int k) {
    if (Model::kMethod == Method::polynomial) return k * (k + 3);
    return Model::kMethod == Method::tangent ? n + 2 * k
                                             : (2 * n + 1) * (n + k) + (n + 1) * k + 2 * n;
  };
  const int starts = 2 + (settings.gate != nullptr) + (settings.iterations > 1);
  const int start =
      starts * diffuse::Unknowns<double>::size(n) + diffuse::Start<double>::storage(n);
  const int filter = 4 * belief + work + 3 * nn + 8 * n + decorrelator(m) + 6 * m +
                     (spec.starts_diffuse() ? start : 0);
  const int shared = filter + work + transition + observation;
  if (Model::kLinear) {
    return shared + (n + m) * u +
           (Model::kContinuous ? 4 * transition + 5 * n * u + discretiser : 0);
  }
  const auto turn_counter = [](int k, int angles) {
    const bool walks = Model::kMethod == Method::sigma_points && angles > 0;
    return walks ? (n + 1) * (n + k) + (n + 2) * angles : 0;
  };
  const int turns = turn_counter(n, Model::kContinuous ? 0 : spec.state_angles.count) +
                    turn_counter(m, spec.measurement_angles.count);
  const int point = n + 2 * nn, stages = spec.integrator == Integrator::rk4 ? 4 : 7;
  const int flow = (stages + 5) * point + 6 * n * (n + 2) + 4 * n + 2 * spec.switch_count +
                   (spec.integrator == Integrator::stiff ? discretiser + 3 * n + point : 0);
  return shared + Model::kParameters + 4 * n * (n + 1) + m * (3 * m + 2) + turns + lineariser(n) +
         lineariser(m) + Model::kPolynomialEntries + (Model::kContinuous ? flow : 0);
}

}  // namespace kalmanac::embedded
