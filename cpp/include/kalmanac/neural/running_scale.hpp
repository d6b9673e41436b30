// Standardises a stream whose size is not known beforehand.
//
// The scale in use stays fixed until the mean or the deviation of all the rows so far has moved
// well away from it, which happens ever more seldom. The latest rows are kept, to be learned again
// then.
#pragma once

#include "kalmanac/drivers/archive.hpp"
#include "kalmanac/neural/spec.hpp"

namespace kalmanac {

class RunningScale {
 public:
  // It is in charge of the channels of `scaling` whose scale is NaN.
  RunningScale(const Architecture& shape, Scaling& scaling)
      : shape_(shape), scaling_(scaling), width_(shape.inputs + shape.outputs) {
    if (std::none_of(scaling.scale.begin(), scaling.scale.end(), is_nan<double>)) return;
    channels_.resize(width_);
    kept_.resize(kKept * width_);
    for (int i = 0; i < width_; ++i) {
      channels_[i].open = is_nan(scaling.scale[i]);
      if (channels_[i].open) scaling.centre[i] = 0, scaling.scale[i] = 1;
    }
  }

  bool active() const { return !channels_.empty(); }
  void rewind() { rows_ = 0; }

  // Each returns whether the scale has changed.
  bool take_input(const double* u) {
    bool changed = false;
    for (int i = 0; i < shape_.inputs; ++i) changed |= take(i, u[i]);
    return changed;
  }

  bool take_row(const double* u, const double* y) {
    bool changed = false;
    for (int j = 0, i = shape_.inputs; j < shape_.outputs; ++j, ++i) {
      const double before = !shape_.integrating ? 0 : rows_ > 0 ? row(rows_ - 1)[i] : y[j];
      if (!is_nan(y[j] - before)) changed |= take(i, y[j] - before);
    }
    std::copy_n(y, shape_.outputs, std::copy_n(u, shape_.inputs, row(rows_++)));
    return changed;
  }

  void amend_input(const double* u) { std::copy_n(u, shape_.inputs, row(rows_ - 1)); }

  // Calls visit(k, u, y) for the rows kept, from the first with every output.
  template <class Visit>
  void replay(Visit visit) {
    Index first = max<Index>(rows_ - kKept, 0);
    const auto has_gap = [&](Index k) {
      return std::any_of(row(k), row(k) + width_, is_nan<double>);
    };
    while (first < rows_ && shape_.memory() > 0 && has_gap(first)) ++first;
    for (Index k = first; k < rows_; ++k) visit(k - first, row(k), row(k) + shape_.inputs);
  }

  void exchange_position(Archive& archive) { archive.number("scale_rows", rows_); }

  void exchange(Archive& archive) {
    archive.array("scale_kept", kept_.data(), kept_.size());
    for (std::size_t i = 0; i < channels_.size(); ++i) {
      const std::string name = "channel" + std::to_string(i);
      archive.number((name + "_count").c_str(), channels_[i].count);
      archive.number((name + "_mean").c_str(), channels_[i].mean);
      archive.number((name + "_squares").c_str(), channels_[i].squares);
      archive.number((name + "_adopted").c_str(), channels_[i].adopted);
    }
  }

 private:
  static constexpr int kKept = 512;

  struct Channel {
    bool open = false;
    double count = 0, mean = 0, squares = 0;
    double adopted = -1;  // the deviation when the scale was last set
  };

  double* row(Index k) { return &kept_[k % kKept * width_]; }

  bool take(int i, double value) {
    Channel& channel = channels_[i];
    if (!channel.open) return false;
    const double step = value - channel.mean;
    channel.mean += step / ++channel.count;
    channel.squares += step * (value - channel.mean);
    const double deviation = std::sqrt(channel.squares / channel.count);
    const double moved = std::hypot(deviation, channel.mean - scaling_.centre[i]);
    if (moved <= 2 * channel.adopted) return false;
    // An input that has never moved has only ever been zero to the network, whatever its scale.
    if (i < shape_.inputs && channel.adopted == 0) {
      channel.adopted = scaling_.scale[i] = abs(step);
      return false;
    }
    channel.adopted = deviation;
    scaling_.centre[i] = channel.mean;
    // Until a channel moves, an input is given no effect and an output is expected to stay put.
    const double still = i < shape_.inputs ? 1e100 : 1e-12 * abs(channel.mean) + 1e-150;
    scaling_.scale[i] = deviation > 0 ? deviation : still;
    return true;
  }

  const Architecture& shape_;
  Scaling& scaling_;
  int width_;
  Index rows_ = 0;
  std::vector<Channel> channels_;
  std::vector<double> kept_;
};

}  // namespace kalmanac
