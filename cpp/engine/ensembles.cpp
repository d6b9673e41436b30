// Everything that draws random numbers: simulation and the ensemble filters.
#include "kalmanac/drivers/ensemble_core.hpp"
#include "kalmanac/drivers/ensemble_series.hpp"
#include "kalmanac/drivers/simulate.hpp"
#include "target.hpp"

namespace kalmanac::target {

void run_ensemble_series(const ModelSpec& model, const FilterSpec& filter, const SeriesJob& job) {
  kalmanac::run_ensemble_series<Batch>(model, filter, job);
}

Stream* open_ensemble_stream(const ModelSpec& model, const FilterSpec& filter) {
  return new FilterStream<EnsembleCore<Batch>>(model, filter, 0);
}

void simulate(const ModelSpec& model, const SimulationJob& job) {
  kalmanac::simulate<Batch>(model, job);
}

}  // namespace kalmanac::target
