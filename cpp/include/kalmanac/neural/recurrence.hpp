// A perceptron with tap delays: y[k] from y[k-1], y[k-2], ... and u[k], u[k-1], ...
//
// A row is `predict`, perhaps `differentiate` and `shift_weights`, perhaps `force`, then `advance`.
// An output that is not forced is fed back, along with its derivative by the weights:
//
//   dy[k]/dw = (the perceptron's own) + sum_i (dy[k]/dy[k-i]) dy[k-i]/dw.
//
// Callers give and get values in the data's units. Taps, errors and derivatives are standardised.
#pragma once

#include "kalmanac/drivers/archive.hpp"
#include "kalmanac/neural/kernels.hpp"
#include "kalmanac/neural/perceptron.hpp"

namespace kalmanac {

// Everything that a network remembers of the past. Rows are newest first, from the present one.
struct Taps {
  std::vector<double> outputs, inputs;
  std::vector<double> level;  // the last output, in the data's units

  void exchange(Archive& archive, const std::string& name) {
    archive.array((name + "_outputs").c_str(), outputs.data(), outputs.size());
    archive.array((name + "_inputs").c_str(), inputs.data(), inputs.size());
    archive.array((name + "_level").c_str(), level.data(), level.size());
  }
};

class Recurrence {
 public:
  Recurrence(const WeightKernels& kernels, const Architecture& shape, const Scaling& scaling,
             Memory<double>& memory)
      : net(shape),
        kernels_(kernels),
        shape_(shape),
        scaling_(scaling),
        m_(shape.inputs),
        p_(shape.outputs),
        size_(whole_tiles(net.weights())),
        slots_(shape.fed_back() + p_),
        derivatives_(memory.take((slots_ + p_) * size_)),
        shares_(memory.take(slots_ + p_)),
        forced_(p_) {
    taps.outputs.resize(slots_);
    taps.inputs.resize((shape.input_lags + 1) * m_);
    taps.level.resize(p_);
  }

  Perceptron net;
  Taps taps;

  const Architecture& shape() const { return shape_; }
  int size() const { return size_; }
  double output_scale(int j) const { return scaling_.scale[m_ + j]; }
  double input_scale(int i) const { return scaling_.scale[i]; }

  // As if the plant had always been at rest here.
  void start(const double* u, const double* y) {
    copy(y, p_, taps.level.data());
    for (int i = 0; i < slots_; ++i) taps.outputs[i] = standard(i % p_, y[i % p_]);
    for (int lag = 0; lag <= shape_.input_lags; ++lag) set_input(lag, u);
    fill(derivatives_, (slots_ + p_) * size_, 0.0);
    newest_ = live_ = 0;
  }

  void set_input(int lag, const double* u) {
    for (int i = 0; i < m_; ++i) {
      taps.inputs[lag * m_ + i] = (u[i] - scaling_.centre[i]) / scaling_.scale[i];
    }
  }

  void predict(const double* w, const double* u) {
    set_input(0, u);
    const double* inputs = taps.inputs.data() + (shape_.feedthrough ? 0 : m_);
    std::copy(inputs, inputs + shape_.regressors() - shape_.fed_back(),
              std::copy(taps.outputs.begin() + p_, taps.outputs.end(), net.input()));
    net.forward(w);
    std::copy_n(net.output(), p_, taps.outputs.begin());
  }

  double output(int j) const {
    return (shape_.integrating ? taps.level[j] : 0) + scaling_.centre[m_ + j] +
           output_scale(j) * taps.outputs[j];
  }

  double error(int j, double y) const { return standard(j, y) - taps.outputs[j]; }

  void differentiate(const double* w) {
    for (int j = 0; j < p_; ++j) {
      fill(shares_, p_, 0.0);
      shares_[j] = 1;
      net.backward(w, shares_);
      double* own = slot(j);
      net.weight_gradient(own);
      if (live_ > 0) {
        fill(shares_, slots_, 0.0);
        for (int i = p_; i < slots_; ++i) shares_[position(i)] = net.input_gradient()[i - p_];
        kernels_.add(size_, derivatives_, slots_, shares_, own);
      }
      if (shape_.integrating) kernels_.add(size_, own, 1, &kOne, level_slot(j));
    }
    differentiated_ = true;
  }

  // Of output j by the weights.
  const double* derivative(int j) { return shape_.integrating ? level_slot(j) : slot(j); }

  // Moves what is fed back to where the changed weights would have put it. Without this, free-run
  // training corrects one error again and again, and can blow up.
  void shift_weights(const double* direction, double length) {
    const int first = live_ > 0 ? 0 : newest_, count = live_ > 0 ? slots_ : p_;
    kernels_.dots(size_, derivatives_ + first * size_, count, direction, shares_ + first);
    for (int i = 0; i < count; ++i) taps.outputs[i] += length * shares_[position(i)];
    if (shape_.integrating) kernels_.dots(size_, level_slot(0), p_, direction, shares_ + slots_);
    for (int j = 0; shape_.integrating && j < p_; ++j) {
      taps.level[j] += length * output_scale(j) * (shares_[slots_ + j] - shares_[position(j)]);
    }
  }

  // Teacher forcing: the measurements that are present replace the predictions.
  void force(const double* y) {
    for (int j = 0; j < p_; ++j) {
      if (is_nan(y[j])) continue;
      taps.outputs[j] = standard(j, y[j]);
      forced_[j] = true;
      if (!differentiated_) continue;
      if (!shape_.integrating) {
        fill(slot(j), size_, 0.0);
        continue;
      }
      // After a gap, a measured increment still starts from a predicted level.
      for (int i = 0; i < size_; ++i) {
        slot(j)[i] -= std::exchange(level_slot(j)[i], 0);
        if (slot(j)[i] != 0) forced_[j] = false;
      }
    }
  }

  void advance() {
    live_ = max(live_ - 1, 0);
    for (int j = 0; j < p_; ++j) {
      taps.level[j] = output(j);
      if (!std::exchange(forced_[j], false) && differentiated_) live_ = shape_.output_lags;
    }
    differentiated_ = false;
    std::copy_backward(taps.outputs.begin(), taps.outputs.end() - p_, taps.outputs.end());
    std::copy_backward(taps.inputs.begin(), taps.inputs.end() - m_, taps.inputs.end());
    newest_ = (newest_ == 0 ? slots_ : newest_) - p_;
  }

  void exchange(Archive& archive, const std::string& name) {
    taps.exchange(archive, name);
    archive.array((name + "_derivatives").c_str(), derivatives_, (slots_ + p_) * size_);
    archive.number((name + "_newest").c_str(), newest_);
    archive.number((name + "_live").c_str(), live_);
    archive.require(newest_ < slots_ && newest_ % p_ == 0);
  }

 private:
  static constexpr double kOne = 1;

  double standard(int j, double y) const {
    return (y - (shape_.integrating ? taps.level[j] : 0) - scaling_.centre[m_ + j]) /
           output_scale(j);
  }

  // The derivatives lie in a ring, followed by those of the levels.
  int position(int tap) const { return tap + newest_ - (tap + newest_ >= slots_ ? slots_ : 0); }
  double* slot(int tap) { return derivatives_ + position(tap) * size_; }
  double* level_slot(int j) { return derivatives_ + (slots_ + j) * size_; }

  const WeightKernels& kernels_;
  const Architecture& shape_;
  const Scaling& scaling_;
  int m_, p_, size_, slots_;
  int newest_ = 0, live_ = 0;  // the ring's start, and the rows until it holds only zeros
  double *derivatives_, *shares_;
  std::vector<char> forced_;
  bool differentiated_ = false;
};

}  // namespace kalmanac
