// Simulates, filters and scores each group of runs a few steps at a time, so that nothing leaves
// the cache and no run is stored.
#pragma once

#include <array>
#include <mutex>

#include "kalmanac/drivers/simulate.hpp"
#include "kalmanac/studies/scores.hpp"
#include "kalmanac/studies/shared_gain.hpp"

namespace kalmanac {

inline double step_cost(const ModelSpec& truth, const StudyJob& job) {
  double cost = step_cost(truth);
  for (const Entrant& entrant : job.entrants) {
    cost += step_cost(*entrant.model) * static_cast<double>(1 + entrant.filter->members);
  }
  return cost;
}

// One thread's share. Up to LargestFixed scored states, the loops over them are unrolled.
template <class S, int LargestFixed, class T = typename S::Scalar>
class StudyWorker {
 public:
  StudyWorker(const ModelSpec& truth, const StudyJob& job)
      : job_(job),
        n_(truth.states),
        m_(truth.measurements),
        stretch_(choose_stretch(truth, job)),
        width_(row_width(job)),
        simulator_(truth, job.log, job.seed, job.pattern, stretch_, memory_),
        row_(width_),
        extremes_(job.entrants.size(), {-infinity<double>(), -1, -infinity<double>(), -1}) {
    for (const Entrant& entrant : job.entrants) {
      if (entrant.filter->members > 0) {
        contenders_.push_back(std::make_unique<SoloContender<S>>(entrant, stretch_));
      } else if (entrant.shares_gains) {
        contenders_.push_back(
            std::make_unique<SharedGainContender<S, LargestFixed>>(entrant, job.pattern, stretch_));
      } else {
        contenders_.push_back(std::make_unique<GaussianContender<S>>(entrant, stretch_));
      }
      scorers_.emplace_back(entrant, contenders_.back()->track(), job.interval_width, memory_);
    }
    for (const Pairing& pairing : job.pairings) {
      pairs_.push_back({pairing, scorers_[pairing.first], scorers_[pairing.second]});
    }
  }

  static int row_width(const StudyJob& job) {
    int width = 1;
    for (const Entrant& entrant : job.entrants) width += Scorer<T>::size(entrant.own.count);
    for (const Pairing& pair : job.pairings) width += PairScorer<T>::size(pair.first_states.count);
    return width;
  }

  // The sums of `count` groups from `first`, which is one node of the tree.
  std::vector<double> run(Index first, Index count, Crew::Shift& shift) {
    for (Index number = first; number < first + count; ++number) {
      auto sums = tree_.blank(static_cast<std::size_t>((job_.log.steps + 1) * width_ + kLanes<T>));
      if (!run_group(Group<T>(job_.log, number, job_.last), sums.data(), shift)) return {};
      tree_.add(number, 1, std::move(sums));
    }
    return tree_.total();
  }

  void report_extremes() const {
    for (std::size_t f = 0; f < extremes_.size(); ++f) {
      Scorer<T>::keep_larger(extremes_[f][0], extremes_[f][1], job_.entrants[f].worst);
      Scorer<T>::keep_larger(extremes_[f][2], extremes_[f][3], job_.entrants[f].earliest);
    }
  }

 private:
  // Short enough for the first-level cache, and for Ctrl-C.
  static int choose_stretch(const ModelSpec& truth, const StudyJob& job) {
    double entries = truth.states + truth.measurements;
    for (const Entrant& entrant : job.entrants) entries += square(entrant.model->states + 2);
    const double fitting = 4 * std::ceil(8192 / (entries * sizeof(T)));
    return static_cast<int>(std::clamp(1e6 / step_cost(truth, job), 1.0, fitting));
  }

  bool run_group(const Group<T>& group, double* sums, Crew::Shift& shift) {
    const Mask<T> real = from_lanes<T>([&](int i) { return i < group.size; }) != 0;
    const Index steps = job_.log.steps;
    simulator_.begin(group);
    for (const auto& contender : contenders_) contender->begin(group);
    for (Scorer<T>& scorer : scorers_) scorer.begin(real);

    for (Index first = 0; first < steps; first += stretch_) {
      const int count = static_cast<int>(std::min<Index>(stretch_, steps - first));
      simulator_.walk(first, count);
      if (job_.dropout) drop_at_random(first, count);
      if (job_.x) {
        const Index run = group.runs.index[0], row = (run - job_.first) * steps + first;
        scatter(simulator_.x, count * n_, group.size, job_.x + row * n_, steps * n_);
        scatter(simulator_.y, count * m_, group.size, job_.y + row * m_, steps * m_);
      }
      for (std::size_t f = 0; f < scorers_.size(); ++f) {
        contenders_[f]->advance(first, count, simulator_.y, scorers_[f].alive);
      }
      for (int k = 0; k < count; ++k) score(first + k, k, sums + (first + k) * width_);
      if (!shift.tick(count)) return false;
    }
    finish(group, sums + steps * width_);
    return true;
  }

  // Block 0 decides the rows of four steps, and block j + 1 their entries j.
  void drop_at_random(Index first, int count) const {
    for (int j = 0; j <= m_; ++j) {
      PhiloxWords<Bits<T>> draws{};
      for (int k = 0; job_.dropout[j] > 0 && k < count; ++k) {
        const Index step = first + k;
        if (k == 0 || step % 4 == 0) {
          const Bits<T> block = Bits<T>{} + static_cast<std::uint64_t>(j);
          draws = simulator_.sampler.random.words(RandomStream::dropout, step / 4, block);
        }
        const Mask<T> lost = uniform<T, 32>(draws.word[step % 4]) < job_.dropout[j];
        T* y = simulator_.y + k * m_;
        for (int i = std::max(j - 1, 0); i < (j == 0 ? m_ : j); ++i) {
          y[i] = select(lost, not_a_number<T>(), y[i]);
        }
      }
    }
  }

  template <int N = LargestFixed>
  void score_one(Scorer<T>& scorer, int n, Index step, int k, int at) {
    if constexpr (N > 0) {
      if (n != N) return score_one<N - 1>(scorer, n, step, k, at);
    }
    scorer.template score<N>(step, k, simulator_.x + k * n_, simulator_.sound[k], row_, at);
  }

  void score(Index step, int k, double* out) {
    write_row(
        simulator_.sound[k], out,
        [&](Scorer<T>& one, int n, int at) { score_one(one, n, step, k, at); },
        [&](const PairScorer<T>& pair, int at) { pair.score(row_, at); });
  }

  void finish(const Group<T>& group, double* out) {
    write_row(
        simulator_.sampler.health.live(), out,
        [&](Scorer<T>& one, int, int at) { one.finish(job_.log.steps, row_, at); },
        [&](const PairScorer<T>& pair, int at) { pair.finish(row_, at); });
    for (std::size_t f = 0; f < scorers_.size(); ++f) {
      scorers_[f].report(group, job_.first, &extremes_[f][0], &extremes_[f][2]);
    }
  }

  template <class One, class Two>
  void write_row(const Mask<T>& possible, double* out, One one, Two two) {
    int at = 0;
    row_.set(at++, count_of<T>(possible));
    for (std::size_t f = 0; f < scorers_.size(); ++f) {
      const int n = job_.entrants[f].own.count;
      one(scorers_[f], n, at);
      at += Scorer<T>::size(n);
    }
    for (const PairScorer<T>& pair : pairs_) {
      two(pair, at);
      at += PairScorer<T>::size(pair.pairing.first_states.count);
    }
    row_.write(width_, out);
  }

  const StudyJob& job_;
  int n_, m_, stretch_, width_;
  HeapMemory<T> memory_;
  Simulator<S, LargestFixed> simulator_;
  LaneSums<T> row_;
  std::vector<std::array<double, 4>> extremes_;
  std::vector<std::unique_ptr<Contender<T>>> contenders_;
  std::vector<Scorer<T>> scorers_;
  std::vector<PairScorer<T>> pairs_;
  PairwiseSum<T> tree_;
};

template <class S, int LargestFixed>
void run_study(const ModelSpec& truth, const StudyJob& job) {
  using Worker = StudyWorker<S, LargestFixed>;
  constexpr Index kWidth = kLanes<typename S::Scalar>;
  const Index first = job.first / kWidth, groups = (job.last - job.first + kWidth - 1) / kWidth;
  const double cost = step_cost(truth, job);
  Index share = 1;  // groups in a task
  while (2 * share <= groups && static_cast<double>(share * job.log.steps) * cost < 1e6) share *= 2;

  std::mutex lock;
  PairwiseSum<typename S::Scalar> tree;
  Crew crew(job.execution, (groups + share - 1) / share, share * job.log.steps, cost);
  crew.run([&](Crew::Shift& shift) {
    Worker worker(truth, job);
    for (Index task; shift.next(task);) {
      const Index start = task * share;
      auto sums = worker.run(first + start, std::min(share, groups - start), shift);
      const std::lock_guard<std::mutex> hold(lock);
      if (!sums.empty()) tree.add(task, 1, std::move(sums));
    }
    const std::lock_guard<std::mutex> hold(lock);
    worker.report_extremes();
  });
  const std::vector<double> total = tree.total();
  if (!total.empty())
    std::copy_n(total.data(), (job.log.steps + 1) * Worker::row_width(job), job.sums);
}

}  // namespace kalmanac
