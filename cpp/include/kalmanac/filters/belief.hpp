// What a Gaussian filter knows about the state.
#pragma once

#include "kalmanac/core/memory.hpp"
#include "kalmanac/diffuse/unknowns.hpp"

namespace kalmanac {

// A view of one run of columns. The head is all that an ordinary step touches. In a lane whose
// start is still diffuse, the mean and covariance are those given that start.
template <class T>
struct Belief {
  using Start = diffuse::Unknowns<Element<T>>;

  T* data;
  int n;
  int stride;
  bool diffuse = false;          // whether any lane has a start; if not, `starts` means nothing
  Element<T>* starts = nullptr;  // one lane's after another

  static constexpr int head_columns(int n) { return n + 3; }
  static constexpr int columns(int n) { return n + 4; }

  static Belief take(Memory<T>& memory, int n, int stride) {
    return {memory.take(columns(n) * stride), n, stride};
  }

  // Makes room for a diffuse start, which is several times the size of the rest.
  void admit_diffuse(Memory<T>& memory) {
    if (!starts) starts = reinterpret_cast<Element<T>*>(memory.take(Start::size(n)));
  }

  T* mean() const { return data; }
  // The mean less its prediction. The smoother needs it to more digits than a subtraction leaves.
  T* correction() const { return data + stride; }
  // In the filter's form.
  T* cov() const { return data + 2 * stride; }
  // The largest terms that each entry of the mean was summed from; kept when R is singular.
  T* magnitude() const { return data + head_size(); }

  Start start(int lane) const { return {starts + Index{lane} * Start::size(n), n}; }

  // Calls visit(lane, start) for each lane that has one.
  template <class F>
  void each_start(F visit) const {
    for (int i = 0; diffuse && i < kLanes<T>; ++i) {
      if (start(i).active()) visit(i, start(i));
    }
  }

  Mask<T> diffuse_lanes() const {
    return diffuse::lanes_where<T>([&](int i) { return diffuse && start(i).active(); });
  }

  int cov_size() const { return (n + 1) * stride; }
  int head_size() const { return head_columns(n) * stride; }
  int size() const { return columns(n) * stride; }
  int starts_size() const { return kLanes<T> * Start::size(n); }

  void assign(const Belief& other) {
    copy(other.data, size(), data);
    diffuse = other.diffuse;
    if (diffuse) other.copy_starts(starts);
  }

  void copy_starts(Element<T>* to) const {
    for (int i = 0; i < kLanes<T>; ++i) start(i).copy_to(to + Index{i} * Start::size(n));
  }

  // Both must have a start, or neither.
  void assign_where(Mask<T> lanes, const Belief& other) {
    copy_where(lanes, other.data, size(), data);
    for (int i = 0; diffuse && i < kLanes<T>; ++i) {
      if (diffuse::in_lane<T>(lanes, i)) other.start(i).copy_to(start(i).data());
    }
  }
};

}  // namespace kalmanac
