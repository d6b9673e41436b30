// The little that the test programs need.
#pragma once

#include <cstdio>

inline int failures = 0;

#define CHECK(condition) \
  ((condition) ? void() : void(failures += std::printf("line %d: %s\n", __LINE__, #condition) > 0))
