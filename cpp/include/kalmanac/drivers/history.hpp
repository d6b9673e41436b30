// The filtered beliefs of one group, kept for the smoother's backward pass.
#pragma once

#include "kalmanac/drivers/heap_memory.hpp"
#include "kalmanac/filters/moments.hpp"

namespace kalmanac {

// Diffuse beliefs, which come first if at all, are kept whole. Of the rest only the head is.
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
    if (!belief.diffuse) return copy(belief.data, belief.head_size(), head(step));
    diffuse_steps_ = step + 1;
    if (static_cast<Index>(whole_.size()) <= step) whole_.push_back(memory_.take(belief.size()));
    copy(belief.data, belief.size(), whole_[static_cast<std::size_t>(step)]);
  }

  void restore_noise(Index step) const {
    if (learner_) copy(noises_.get() + step * noise_size_, noise_size_, learner_->state);
  }

  Belief<T> at(Index step) const {
    const bool diffuse = step < diffuse_steps_;
    return {diffuse ? whole_[static_cast<std::size_t>(step)] : head(step), like_.n, like_.stride,
            diffuse};
  }

  // Copies a stored belief into the chosen lanes of a whole one.
  void load_where(Mask<T> lanes, Index step, Belief<T>& out) const {
    const Belief<T> stored = at(step);
    const int kept = stored.diffuse ? stored.size() : stored.head_size();
    copy_where(lanes, stored.data, kept, out.data);
    for (int i = kept; i < out.size(); ++i) out.data[i] = only_where(!lanes, out.data[i]);
    out.diffuse = out.diffuse || stored.diffuse;
  }

  T* head(Index step) const { return heads_.get() + step * like_.head_size(); }

 private:
  Belief<T> like_;
  Learner<T>* learner_;
  int noise_size_;
  Block<T> heads_, noises_;
  HeapMemory<T> memory_;
  std::vector<T*> whole_;
  Index diffuse_steps_ = 0;
};

}  // namespace kalmanac
