// The driver of the Gaussian filters, for runs in lanes.
#include "kalmanac/drivers/series.hpp"
#include "target.hpp"

namespace kalmanac::target {

void run_batch(const ModelSpec& model, const FilterSpec& filter, const SeriesJob& job) {
  kalmanac::run_series<Batch>(model, filter, job);
}

}  // namespace kalmanac::target
