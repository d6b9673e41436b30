// The drivers, for one run and for lanes.
#include "kalmanac/drivers/series.hpp"
#include "kalmanac/drivers/simulate.hpp"
#include "kalmanac/drivers/stream.hpp"
#include "target.hpp"

namespace kalmanac::target {

void run_series(const ModelSpec& model, const FilterSpec& filter, const SeriesJob& job,
                bool in_lanes) {
  (in_lanes ? kalmanac::run_series<Batch> : kalmanac::run_series<Single>)(model, filter, job);
}

Stream* open_stream(const ModelSpec& model, const FilterSpec& filter, int lag) {
  return new FilterStream<Single>(model, filter, lag);
}

void simulate(const ModelSpec& model, const SimulationJob& job) {
  kalmanac::simulate<Batch>(model, job);
}

}  // namespace kalmanac::target
