// The generator against published vectors, and its elementary functions against the C library.
#include "check.hpp"
#include "kalmanac/random/normal.hpp"

using namespace kalmanac;

template <class U>
void check_vector(const std::uint64_t (&counter)[4], std::uint64_t key,
                  const std::uint64_t (&expected)[4]) {
  PhiloxWords<U> words;
  for (int i = 0; i < 4; ++i) words.word[i] = U{} + counter[i];
  words = philox(words, key);
  for (int i = 0; i < 4; ++i) CHECK(lane(words.word[i], kLanes<U> - 1) == expected[i]);
}

// The known answers for philox4x32 with 10 rounds that come with Random123.
template <class U>
void check_known_answers() {
  check_vector<U>({0, 0, 0, 0}, 0, {0x6627e8d5, 0xe169c58d, 0xbc57ac4c, 0x9b00dbd8});
  check_vector<U>({0xffffffff, 0xffffffff, 0xffffffff, 0xffffffff}, 0xffffffffffffffff,
                  {0x408f276d, 0x41c83b0e, 0xa20bc7c6, 0x6d5451fd});
  check_vector<U>({0x243f6a88, 0x85a308d3, 0x13198a2e, 0x03707344}, 0x299f31d0a4093822,
                  {0xd16cfe09, 0x94fdcceb, 0x5001e420, 0x24126ea1});
}

void check_functions(double x) {
  double cosine, sine;
  detail::unit_vector(x, cosine, sine);
  CHECK(std::abs(detail::log_positive(x) / std::log(x) - 1) < 1e-15);
  CHECK(std::abs(detail::exp_negative(-600 * x) / std::exp(-600 * x) - 1) < 1e-15);
  CHECK(std::abs(cosine - std::cos(2 * M_PI * x)) < 2e-15);
  CHECK(std::abs(sine - std::sin(2 * M_PI * x)) < 2e-15);
}

int main() {
  check_known_answers<std::uint64_t>();
  check_known_answers<Simd<std::uint64_t, 2, 2>>();
  for (int i = 1; i < 4096; ++i) check_functions(i / 4096.0);
  check_functions(0x1p-53);
  check_functions(1 - 0x1p-53);
  return failures;
}
