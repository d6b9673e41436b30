// Where filters get their storage. They take it all when constructed and nothing afterwards.
#pragma once

#include <new>

#include "kalmanac/core/scalar.hpp"

namespace kalmanac {

template <class T>
class Memory {
 public:
  // `count` zeroed entries that last as long as this object.
  virtual T* take(int count) = 0;

  // The same for `count` objects of a plain type.
  template <class Plain>
  Plain* take_as(int count) {
    const auto entries =
        (sizeof(Plain) * static_cast<std::size_t>(count) + sizeof(T) - 1) / sizeof(T);
    auto* objects = reinterpret_cast<Plain*>(take(static_cast<int>(entries)));
    for (int i = 0; i < count; ++i) new (objects + i) Plain{};
    return objects;
  }

 protected:
  ~Memory() = default;
};

// Storage without a heap. Running out is a programming error, and traps.
template <class T, int Capacity>
class FixedMemory final : public Memory<T> {
 public:
  T* take(int count) override {
    if (count > Capacity - used_) __builtin_trap();
    used_ += count;
    return entries_ + used_ - count;
  }

 private:
  T entries_[Capacity] = {};
  int used_ = 0;
};

}  // namespace kalmanac
