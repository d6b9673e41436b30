// Checks each reading of a sensor against a stationary model of the healthy signal.
//
// The tests use a witness, which takes every reading but the wild and the stuck. Its residuals are
// then independent standard normals whatever alarms there have been, so the limits hold. Forecasts
// come from a second predictor that takes only readings with no alarm. When an alarm shows that
// some of those were faulty, it is rebuilt from a third that runs one window behind.
#pragma once

#include "kalmanac/longmemory/predictor.hpp"

namespace kalmanac {

enum class Alarm : std::int8_t { none, spike, bias, stuck, variance };

struct MonitorSpec {
  double mean = 0, variance = 1;
  std::vector<double> reflections;
  int window = 0;
  // A row of weights on the window's residuals for each test of bias, scaled to unit variance.
  std::vector<double> signatures;
  double spike_limit = 0, bias_limit = 0, least_squares = 0, most_squares = 0;
  double stuck_repeats = 0;
};

struct Verdict {
  double forecast, deviation, residual, value;
  Alarm alarm;
};

class Monitor {
 public:
  explicit Monitor(MonitorSpec spec)
      : spec_(std::move(spec)),
        window_(spec_.window),
        table_(spec_.reflections.data(), static_cast<int>(spec_.reflections.size()),
               spec_.variance),
        witness_(table_),
        trusted_(table_),
        settled_(table_),
        residuals_(window_),
        accepted_(window_, not_a_number<double>()) {
    for (std::size_t first = 0; first < spec_.signatures.size(); first += window_) {
      int unused = 0;
      while (unused + 1 < window_ && spec_.signatures[first + unused] == 0) ++unused;
      lengths_.push_back(window_ - unused);
    }
  }

  Monitor(const Monitor&) = delete;

  double forecast() const { return spec_.mean + trusted_.mean; }
  double deviation() const { return std::sqrt(trusted_.variance); }

  // NaN is missing.
  Verdict step(double reading) {
    const Finding finding = is_nan(reading) ? Finding{} : examine(reading);
    if (is_nan(reading)) witness_.take(reading);
    if (finding.since > 0) disown(finding.since);
    const bool sound = !is_nan(reading) && finding.alarm == Alarm::none;
    const double spread = deviation(), centred = reading - spec_.mean;
    const Verdict verdict{forecast(), spread, (centred - trusted_.mean) / spread,
                          sound ? reading : forecast(), finding.alarm};
    if (pending_ == window_) settled_.take(accepted_.data()[0]);
    pending_ = std::min(pending_ + 1, window_);
    accepted_.push(sound ? centred : not_a_number<double>());
    trusted_.take(accepted_.ago(0));
    return verdict;
  }

  void exchange(Archive& archive) {
    witness_.exchange(archive, "witness");
    trusted_.exchange(archive, "trusted");
    settled_.exchange(archive, "settled");
    residuals_.exchange(archive, "residuals");
    accepted_.exchange(archive, "accepted");
    archive.number("pending", pending_);
    archive.number("tested", tested_);
    archive.number("last", last_);
    archive.number("repeats", repeats_);
    archive.number("wild", wild_);
    archive.number("lean", lean_);
    archive.require(0 <= pending_ && pending_ <= window_ && 0 <= tested_ && tested_ <= window_);
  }

 private:
  struct Finding {
    Alarm alarm = Alarm::none;
    double since = 0;  // how many earlier samples it casts doubt on
  };

  Finding examine(double reading) {
    repeats_ = reading == last_ ? repeats_ + 1 : 0;
    last_ = reading;
    const double centred = reading - spec_.mean,
                 z = (centred - witness_.mean) / std::sqrt(witness_.variance);
    const bool stuck = repeats_ >= spec_.stuck_repeats, wild = abs(z) > spec_.spike_limit;
    witness_.take(stuck || wild ? not_a_number<double>() : centred);
    wild_ = wild ? wild_ + 1 : 0;
    lean_ = wild ? lean_ + (z > 0 ? 1 : -1) : 0;
    if (stuck) return {Alarm::stuck, repeats_};
    if (wild_ >= 3) return {abs(lean_) == wild_ ? Alarm::bias : Alarm::variance};
    if (!wild) {
      residuals_.push(z);
      tested_ = std::min(tested_ + 1, window_);
    }
    const Finding lasting = test_window();
    return lasting.alarm == Alarm::none && wild ? Finding{Alarm::spike} : lasting;
  }

  // If both kinds of test fire, the name goes to the larger likelihood ratio.
  Finding test_window() const {
    const double* z = residuals_.data();
    double bias = 0;
    int length = 0;
    for (std::size_t k = 0; k < lengths_.size(); ++k) {
      const int first = window_ - lengths_[k];
      const double sum = abs(dot(&spec_.signatures[k * window_ + first], z + first, lengths_[k]));
      if (sum > bias) std::tie(bias, length) = std::pair{sum, lengths_[k]};
    }
    const double squares = dot(z, z, window_);
    const bool biased = bias > spec_.bias_limit;
    const bool changed =
        squares > spec_.most_squares || (tested_ == window_ && squares < spec_.least_squares);
    if (biased && (!changed || bias * bias > squares - window_ * (1 + std::log(squares / window_))))
      return {Alarm::bias, length - 1.0};
    return changed ? Finding{Alarm::variance, window_ - 1.0} : Finding{};
  }

  // Takes the last samples out of the trusted history.
  void disown(double samples) {
    bool changed = false;
    for (int k = 0; k < pending_ && k < samples; ++k) {
      changed |= !is_nan(std::exchange(accepted_.ago(k), not_a_number<double>()));
    }
    if (!changed) return;
    trusted_ = settled_;
    for (int k = pending_ - 1; k >= 0; --k) trusted_.take(accepted_.ago(k));
  }

  const MonitorSpec spec_;
  const int window_;
  const PredictorTable table_;
  std::vector<int> lengths_;  // of the signatures
  GapPredictor witness_, trusted_, settled_;
  Recent residuals_, accepted_;
  int pending_ = 0;  // samples that `settled_` has yet to take
  int tested_ = 0;
  double last_ = not_a_number<double>(), repeats_ = 0;
  double wild_ = 0, lean_ = 0;  // the wild readings in a row, and the sum of their signs
};

}  // namespace kalmanac
