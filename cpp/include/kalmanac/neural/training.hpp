// Off-line training: teacher-forced epochs, then free-run ones. The weights that are kept are those
// with the least error on the whole record: in free run, unless there are no such epochs.
#pragma once

#include "kalmanac/neural/batch_trainers.hpp"

namespace kalmanac {

struct Curriculum {
  int forced_epochs = 0, free_epochs = 0;
  int patience = 0;  // a phase ends after so many epochs that gain less than a thousandth
};

enum class Ending : int { epochs, plateau, diverged };

struct TrainingHistory {
  struct Epoch {
    bool free_run;
    double training, simulated;  // root mean squares
  };
  std::vector<Epoch> epochs;
  double least = infinity<double>();
  Ending ending = Ending::epochs;
};

class Training {
 public:
  Training(Trainee& trainee, const Dataset& data)
      : trainee_(trainee),
        data_(data),
        first_(trainee.weights, trainee.weights + trainee.count()),
        best_(first_),
        best_misfit_(trainee.network.shape().outputs),
        latest_(best_misfit_) {}

  TrainingHistory run(const Curriculum& plan) {
    const Architecture& shape = trainee_.network.shape();
    one_step_ = plan.free_epochs == 0 && (shape.output_lags > 0 || shape.integrating);
    phase(false, plan.forced_epochs, plan.patience);
    const std::vector<double> one_step = trainee_.noise;
    if (plan.free_epochs > 0) {
      // One-step weights that run away are no start for free-run training.
      if (!(latest_.rms() < 3 * history_.least)) {
        restore_best();
        latest_ = best_misfit_;
      }
      if (!(history_.least < 3) && !shape.integrating) {  // far worse than predicting the mean
        trainee_.restart(first_.data());
        latest_ = misfit_of(trainee_.network, trainee_.weights, data_, true);
      }
      trainee_.set_noise(latest_.means().data(), history_.epochs.size());
      phase(true, plan.free_epochs, plan.patience);
    }
    if (is_finite(history_.least)) restore_best();
    trainee_.noise = one_step;
    return history_;
  }

 private:
  void phase(bool free_run, int epochs, int patience) {
    BatchTrainer batch(trainee_, data_, free_run);
    history_.ending = Ending::epochs;
    double record = infinity<double>();
    for (int epoch = 0, stale = 0; epoch < epochs; ++epoch) {
      const Misfit seen = trainee_.sequential() ? sequential_epoch(free_run) : batch.epoch();
      const Misfit& simulated = latest_ =
          misfit_of(trainee_.network, trainee_.weights, data_, true);
      history_.epochs.push_back({free_run, seen.rms(), simulated.rms()});
      const double error =
          (one_step_ ? misfit_of(trainee_.network, trainee_.weights, data_, false) : simulated)
              .rms();
      if (error < history_.least) {
        history_.least = error;
        best_misfit_ = simulated;
        best_.assign(trainee_.weights, trainee_.weights + trainee_.count());
      }
      if (!is_finite(seen.total())) {
        history_.ending = Ending::diverged;
        return trainee_.restart(best_.data());
      }
      trainee_.summed_squares = seen.total();
      trainee_.set_noise(seen.means().data(), history_.epochs.size());
      const double reached = free_run ? simulated.rms() : seen.rms();
      stale = reached < 0.999 * record ? 0 : stale + 1;
      if (stale == 0) record = reached;
      if (stale >= patience) {
        history_.ending = Ending::plateau;
        return;
      }
    }
  }

  Misfit sequential_epoch(bool free_run) {
    return run_pass(trainee_.network, trainee_.weights, data_, free_run,
                    [&](const double* y) { trainee_.learn(y); });
  }

  void restore_best() { copy(best_.data(), trainee_.count(), trainee_.weights); }

  Trainee& trainee_;
  const Dataset& data_;
  std::vector<double> first_, best_;
  Misfit best_misfit_, latest_;  // in free run
  TrainingHistory history_;
  bool one_step_ = false;
};

}  // namespace kalmanac
