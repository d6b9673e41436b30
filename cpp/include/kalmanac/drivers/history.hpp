// The filtered beliefs of one group, kept for the smoother's backward pass.
#pragma once

#include "kalmanac/drivers/heap_memory.hpp"
#include "kalmanac/filters/moments.hpp"

namespace kalmanac {

// It keeps the head of each belief, and the start of the diffuse ones, which come first if at all.
template <class T>
class History {
 public:
  // With a learner, it also keeps the noise that was in force.
  History(const Belief<T>& like, Learner<T>* learner, Index steps)
      : like_(like),
        learner_(learner),
        noise_size_(learner ? learner->in_force : 0),
        heads_(allocate<T>(static_cast<std::size_t>(steps * like.head_size()))),
        noises_(allocate<T>(static_cast<std::size_t>(steps * noise_size_))) {}

  void clear() { diffuse_steps_ = 0; }

  void store(Index step, const Belief<T>& belief) {
    if (learner_) copy(learner_->state, noise_size_, noises_.get() + step * noise_size_);
    copy(belief.data, belief.head_size(), head(step));
    if (!belief.diffuse) return;
    diffuse_steps_ = step + 1;
    const int size = kLanes<T> == 1 ? belief.start(0).extent() : belief.starts_size();
    if (static_cast<Index>(starts_.size()) <= step) starts_.emplace_back();
    auto& kept = starts_[static_cast<std::size_t>(step)];
    if (!kept || kLanes<T> == 1) kept = allocate<Element<T>>(static_cast<std::size_t>(size));
    belief.copy_starts(kept.get());
  }

  void restore_noise(Index step) const {
    if (learner_) copy(noises_.get() + step * noise_size_, noise_size_, learner_->state);
  }

  Belief<T> at(Index step) const {
    const bool diffuse = step < diffuse_steps_;
    return {head(step), like_.n, like_.stride, diffuse,
            diffuse ? starts_[static_cast<std::size_t>(step)].get() : nullptr};
  }

  T* head(Index step) const { return heads_.get() + step * like_.head_size(); }

 private:
  Belief<T> like_;
  Learner<T>* learner_;
  int noise_size_;
  Block<T> heads_, noises_;
  std::vector<Block<Element<T>>> starts_;
  Index diffuse_steps_ = 0;
};

}  // namespace kalmanac
