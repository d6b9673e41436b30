// One network with its weights, and the filter that trains them a row at a time.
#pragma once

#include "kalmanac/drivers/heap_memory.hpp"
#include "kalmanac/neural/weight_filters.hpp"

namespace kalmanac {

// Of standardised outputs. A smaller R would leave P to rounding.
inline constexpr double kLeastNoise = 1e-10;

class Trainee {
  HeapMemory<double> memory_;

 public:
  Trainee(const WeightKernels& table, const Architecture& shape, const Scaling& scaling,
          const Tuning& settings, const double* first_weights)
      : kernels(table),
        tuning(settings),
        network(table, shape, scaling, memory_),
        weights(memory_.take(network.size())),
        noise(shape.outputs),
        filter_(make_weight_filter(table, network.net, settings, memory_)),
        room_(memory_.take(network.size())) {
    restart(first_weights);
  }

  const WeightKernels& kernels;
  const Tuning& tuning;
  Recurrence network;
  double* const weights;
  std::vector<double> noise;  // R of each output
  double summed_squares = 0;  // the SSE of (20)

  int count() const { return network.net.weights(); }
  bool sequential() const { return filter_ != nullptr; }

  void restart(const double* from) {
    copy(from, count(), weights);
    std::fill(noise.begin(), noise.end(), tuning.first_noise);
    if (filter_) filter_->reset(tuning.prior);
  }

  // R, given the mean squared errors of late.
  void set_noise(const double* squares, double epoch) {
    const double scheduled =
        (tuning.first_noise - tuning.last_noise) * std::exp(-tuning.noise_decay * epoch) +
        tuning.last_noise;
    for (std::size_t j = 0; j < noise.size(); ++j) {
      const double value = tuning.learns_noise ? squares[j] : scheduled;
      if (is_finite(value)) noise[j] = max(value, kLeastNoise);
    }
  }

  // Follows `network.predict`.
  void learn(const double* y) {
    const Lesson lesson{kernels, network, weights, y, noise.data()};
    network.differentiate(weights);
    if (std::all_of(y, y + lesson.outputs(), is_nan<double>)) return;
    if (tuning.drift_size > 0 || tuning.drift_extra > 0) drift(lesson);
    filter_->learn(lesson);
  }

  void exchange(Archive& archive, const std::string& name) {
    archive.array((name + "_weights").c_str(), weights, count());
    archive.array((name + "_noise").c_str(), noise.data(), noise.size());
    network.exchange(archive, name);
    if (filter_) filter_->exchange(archive, name + "_P");
  }

 private:
  // No variance is let far past the prior, or it would grow for ever along what the data never
  // excite.
  void drift(const Lesson& lesson) {
    if (tuning.drift == DriftRule::local_error) propagate_errors(lesson, room_);
    filter_->variances(room_);
    if (tuning.drift == DriftRule::forgetting) {
      if (*std::max_element(room_, room_ + count()) < 10 * tuning.prior) {
        filter_->inflate(1 / tuning.drift_size);
      }
      return;
    }
    const auto& neurons = network.net.neurons();
    for (int j = 0, count = static_cast<int>(neurons.size()); j < count; ++j) {
      const double q = process_noise(j);
      const int first = neurons[j].first, output = j - count + lesson.outputs();
      for (int i = first; i < first + neurons[j].count; ++i) {
        room_[i] = max(std::min(q, tuning.prior - room_[i]), 0.0);
      }
      if (tuning.drift == DriftRule::relative && output >= 0) {  // a bias is always excited
        room_[first + neurons[j].sources] += tuning.drift_extra * noise[output];
      }
    }
    filter_->add_variances(room_);
  }

  double process_noise(int neuron) const {
    switch (tuning.drift) {
      case DriftRule::relative:
        return tuning.drift_size * *std::min_element(noise.begin(), noise.end());
      case DriftRule::summed_error:
        return tuning.drift_size * std::expm1(summed_squares / 100);
      case DriftRule::local_error:
        return tuning.drift_size * square(network.net.error(neuron)) - tuning.drift_extra;
      default:
        return tuning.drift_size;
    }
  }

  std::unique_ptr<WeightFilter> filter_;
  double* room_;
};

}  // namespace kalmanac
