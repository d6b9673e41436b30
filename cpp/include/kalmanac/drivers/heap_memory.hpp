// Storage for filters whose size is known only at run time.
#pragma once

#include <algorithm>
#include <cstdlib>
#include <memory>
#include <new>
#include <vector>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#endif

#include "kalmanac/core/memory.hpp"

namespace kalmanac {

struct Free {
  void operator()(void* block) const { std::free(block); }
};

template <class T>
using Block = std::unique_ptr<T[], Free>;

inline constexpr std::size_t kCacheLine = 64;

// Uninitialised entries on whole cache lines, so that threads never share one.
template <class T>
Block<T> allocate(std::size_t count) {
  const std::size_t bytes = (count * sizeof(T) / kCacheLine + 1) * kCacheLine;
  void* block = std::aligned_alloc(kCacheLine, bytes);
  if (!block) throw std::bad_alloc();
#if defined(__linux__)
  if (constexpr std::size_t kPage = 4096; bytes >= 1024 * kPage) {  // far fewer page faults
    const std::size_t offset = kPage - reinterpret_cast<std::uintptr_t>(block) % kPage;
    madvise(static_cast<char*>(block) + offset, bytes - offset, MADV_HUGEPAGE);
  }
#endif
  return Block<T>(static_cast<T*>(block));
}

template <class T>
class HeapMemory final : public Memory<T> {
 public:
  T* take(int count) override {
    constexpr std::size_t kLine = (kCacheLine + sizeof(T) - 1) / sizeof(T),
                          kLeast = 8192 / sizeof(T);
    const auto used = static_cast<std::size_t>(count);
    const std::size_t wanted = ((used + kLine - 1) / kLine + kGuardLines) * kLine;
    if (blocks_.empty() || wanted > left_) {
      left_ = std::max(wanted, kLeast);
      blocks_.push_back(allocate<T>(left_));
      next_ = blocks_.back().get();
    }
    T* taken = next_;
    std::memset(static_cast<void*>(taken), 0, wanted * sizeof(T));
#if defined(__SANITIZE_ADDRESS__)
    ASAN_POISON_MEMORY_REGION(taken + used, (wanted - used) * sizeof(T));
#endif
    next_ += wanted;
    left_ -= wanted;
    return taken;
  }

 private:
#if defined(__SANITIZE_ADDRESS__)  // or it could not see one array run into the next
  static constexpr std::size_t kGuardLines = 1;
#else
  static constexpr std::size_t kGuardLines = 0;
#endif

  std::vector<Block<T>> blocks_;
  T* next_ = nullptr;
  std::size_t left_ = 0;
};

}  // namespace kalmanac
