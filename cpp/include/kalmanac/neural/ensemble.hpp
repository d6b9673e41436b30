// Networks of one shape that predict by their median, and learn on-line together.
#pragma once

#include "kalmanac/neural/running_scale.hpp"
#include "kalmanac/neural/trainee.hpp"

namespace kalmanac {

class NetworkEnsemble {
 public:
  // `first_weights` has a row for each member. A scale that is NaN is found as the rows come.
  NetworkEnsemble(const WeightKernels& kernels, Architecture architecture, Scaling given,
                  const Tuning& settings, std::vector<double> first_weights)
      : shape(std::move(architecture)),
        scaling(std::move(given)),
        tuning(settings),
        first_weights_(std::move(first_weights)),
        running_(shape, scaling),
        squares_(shape.outputs) {
    for (std::size_t at = 0; at < first_weights_.size(); at += members[0]->count()) {
      members.push_back(
          std::make_unique<Trainee>(kernels, shape, scaling, tuning, &first_weights_[at]));
    }
    votes_.resize(members.size());
  }

  NetworkEnsemble(const NetworkEnsemble&) = delete;

  const Architecture shape;
  Scaling scaling;
  Tuning tuning;
  bool learning = true;
  std::vector<std::unique_ptr<Trainee>> members;

  Index rows() const { return rows_; }

  void keep(std::vector<std::unique_ptr<Trainee>> chosen) {
    members = std::move(chosen);
    votes_.resize(members.size());
  }

  // The next row starts a new recording.
  void rewind() {
    rows_ = 0;
    running_.rewind();
  }

  // Writes the prediction of y that it made before learning from it. The first row of a recording
  // must have every output. Returns false if the arithmetic failed.
  bool step(const double* u, const double* y, double* prediction) {
    const auto too_large = [](double value) { return abs(value) > 1e150; };  // to be squared
    if (std::any_of(u, u + shape.inputs, too_large) || std::any_of(y, y + shape.outputs, too_large))
      return false;
    if (rescales() && running_.take_input(u)) relearn();
    for (const auto& member : members) predict(*member, rows_, u, y);
    for (int j = 0; j < shape.outputs; ++j) {
      for (std::size_t i = 0; i < members.size(); ++i) votes_[i] = members[i]->network.output(j);
      prediction[j] = median(votes_);
    }
    if (running_.active() && rows_ == 0 && shape.memory() > 0) copy(y, shape.outputs, prediction);
    if (!std::all_of(prediction, prediction + shape.outputs, is_finite<double>)) return false;
    if (rescales() && running_.take_row(u, y)) {
      relearn();
    } else {
      for (const auto& member : members) learn(*member, rows_, y);
    }
    ++rows_;
    return true;
  }

  // Changes the input of the last row, once a controller has chosen it.
  void amend_input(const double* u) {
    if (rescales()) {
      running_.amend_input(u);
      if (running_.take_input(u)) relearn();
    }
    for (const auto& member : members) member->network.set_input(1, u);
  }

  // A NaN counts as the largest.
  static double median(std::vector<double>& values) {
    for (double& value : values) value = is_nan(value) ? infinity<double>() : value;
    std::sort(values.begin(), values.end());
    return (values[(values.size() - 1) / 2] + values[values.size() / 2]) / 2;
  }

  // What `rewind` forgets.
  void exchange_position(Archive& archive) {
    archive.number("rows", rows_);
    running_.exchange_position(archive);
  }

  void exchange(Archive& archive) {
    exchange_position(archive);
    archive.array("centre", scaling.centre.data(), scaling.centre.size());
    archive.array("scale", scaling.scale.data(), scaling.scale.size());
    running_.exchange(archive);
    for (std::size_t i = 0; i < members.size(); ++i) {
      members[i]->exchange(archive, "member" + std::to_string(i));
    }
  }

 private:
  static constexpr double kNoiseGain = 0.02;  // R is a mean of the last 50 or so squared errors

  bool rescales() const { return learning && running_.active(); }

  static void predict(Trainee& member, Index row, const double* u, const double* y) {
    if (row == 0 && member.network.shape().memory() > 0) member.network.start(u, y);
    member.network.predict(member.weights, u);
  }

  void learn(Trainee& member, Index row, const double* y) {
    if (learning && row >= shape.memory()) {
      member.summed_squares = 0;
      for (int j = 0; j < shape.outputs; ++j) {
        const double latest = square(member.network.error(j, y[j]));
        squares_[j] = member.noise[j] + kNoiseGain * (latest - member.noise[j]);
        if (!is_nan(latest)) member.summed_squares += latest;
      }
      member.set_noise(squares_.data(), static_cast<double>(row));
      member.learn(y);
    }
    member.network.force(y);
    member.network.advance();
  }

  // Under a new scale the old weights mean nothing, so it starts again from the rows it has kept.
  void relearn() {
    for (std::size_t i = 0; i < members.size(); ++i) {
      Trainee& member = *members[i];
      member.restart(&first_weights_[i * member.count()]);
      running_.replay([&](Index row, const double* u, const double* y) {
        predict(member, row, u, y);
        learn(member, row, y);
      });
    }
  }

  std::vector<double> first_weights_;
  RunningScale running_;
  std::vector<double> squares_, votes_;
  Index rows_ = 0;
};

}  // namespace kalmanac
