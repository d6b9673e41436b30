// A filter whose members fill the lanes, so that it holds one run: an ensemble or a mixture.
#pragma once

#include <memory>

#include "kalmanac/drivers/assembly.hpp"

namespace kalmanac {

// The outcome of an update.
struct Reading {
  int size;
  const Entry<double>* entries;
  double nis;
  bool rejected;
};

class SoloFilter {
 public:
  virtual ~SoloFilter() = default;
  virtual void begin(Index run, Index first_step) = 0;
  virtual void predict(const Sample<double>& from) = 0;
  // The moments of the measurement before it is used; either may be null.
  virtual void expect(const double* y, const Sample<double>& at, double* mean, double* cov) = 0;
  // `other` is null for the model's sensor. Unless it `reads`, `reading` may be out of date.
  virtual void update(const double* y, const Sample<double>& at, const SensorSpec* other,
                      bool reads) = 0;

  virtual Status status() const = 0;
  virtual double loglik() const = 0;
  virtual Reading reading() const = 0;
  virtual void moments(double* mean, double* cov) = 0;
  // Writes the fields that only its kind has.
  virtual void record(const Records& out, Index row) = 0;

  virtual Index snapshot_size() const = 0;
  virtual void snapshot(double* out) = 0;
  virtual void resume(const double* snapshot, double loglik = 0) = 0;
  // Clears the status, and keeps the state that `undo` returns to.
  virtual void remember() = 0;
  virtual void undo() = 0;
};

// The program that uses the drivers defines this; see `select_moments`. S is a Shape of lanes.
template <class S>
std::unique_ptr<SoloFilter> select_solo_filter(const ModelSpec& model, const FilterSpec& filter);

}  // namespace kalmanac
