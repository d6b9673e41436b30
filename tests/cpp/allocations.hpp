// Counts the calls to the allocator.
#pragma once

#include <cstdlib>

namespace {
volatile long allocations = 0;
}

#if defined(__GLIBC__) && !defined(__SANITIZE_ADDRESS__) && !defined(__SANITIZE_THREAD__)
// operator new and Eigen both end up here.
extern "C" void* __libc_malloc(std::size_t);
extern "C" void* __libc_memalign(std::size_t, std::size_t);
extern "C" void* malloc(std::size_t size) noexcept {
  allocations = allocations + 1;
  return __libc_malloc(size);
}
extern "C" void* aligned_alloc(std::size_t alignment, std::size_t size) noexcept {
  allocations = allocations + 1;
  return __libc_memalign(alignment, size);
}
#else
void* operator new(std::size_t size) {
  allocations = allocations + 1;
  return std::malloc(size);
}
void operator delete(void* block) noexcept { std::free(block); }
void operator delete(void* block, std::size_t) noexcept { std::free(block); }
#endif
