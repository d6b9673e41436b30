// The drivers that take one run at a time.
#include "kalmanac/drivers/dynamics.hpp"
#include "kalmanac/drivers/gaussian_core.hpp"
#include "kalmanac/drivers/series.hpp"
#include "target.hpp"

namespace kalmanac::target {

void run_series(const ModelSpec& model, const FilterSpec& filter, const SeriesJob& job,
                bool in_lanes) {
  if (filter.members > 0) return run_solo_series(model, filter, job);
  (in_lanes ? run_batch : kalmanac::run_series<Single>)(model, filter, job);
}

Stream* open_stream(const ModelSpec& model, const FilterSpec& filter, int lag) {
  if (filter.members > 0) return open_solo_stream(model, filter);
  return new FilterStream<GaussianCore<Single>>(model, filter, lag);
}

Dynamics* open_dynamics(const ModelSpec& model, const FilterSpec& filter) {
  return new PointDynamics<Single>(model, filter);
}

}  // namespace kalmanac::target
