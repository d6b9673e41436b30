// K SIMD registers of W entries each, used like one number.
//
// A filter step is a chain of dependent operations. Two registers side by side give the processor
// two independent chains, which nearly doubles its throughput.
#pragma once

#include <cstdint>
#include <cstring>
#include <type_traits>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#define KALMANAC_INLINE [[gnu::always_inline]] inline

namespace kalmanac {

// The widest register in which one run holds a column. It is 1 where there is no SIMD.
#if defined(__AVX__)
inline constexpr int kDoublesInRegister = 4;
#elif defined(__SSE2__) || defined(__aarch64__)
inline constexpr int kDoublesInRegister = 2;
#else
inline constexpr int kDoublesInRegister = 1;
#endif

template <class To, class From>
KALMANAC_INLINE To bit_cast(const From& from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(static_cast<void*>(&to), &from, sizeof to);
  return to;
}

namespace detail {

template <class E, int W>
struct Vector {
  typedef E Aligned __attribute__((vector_size(W * sizeof(E))));
  typedef E Unaligned __attribute__((vector_size(W * sizeof(E)), aligned(alignof(E))));
};

// What differs between instruction sets, for one register.
template <class E, int W>
struct PortableRegister {
  using Value = typename Vector<E, W>::Aligned;
  using Flags = typename Vector<std::int64_t, W>::Aligned;

  static Flags less(Value a, Value b) { return (Flags)(a < b); }
  static Flags at_most(Value a, Value b) { return (Flags)(a <= b); }
  static Flags equal(Value a, Value b) { return (Flags)(a == b); }
  static Value select(Flags flags, Value a, Value b) { return flags < 0 ? a : b; }
  static Value keep(Flags flags, Value a) { return (Value)(flags & (Flags)a); }
  static bool flag(Flags flags, int i) { return flags[i] != 0; }

  static bool any(Flags flags) {
#if defined(__AVX__)
    if constexpr (W == 4) return _mm256_movemask_pd((__m256d)flags) != 0;
#endif
    std::int64_t seen = 0;
    for (int i = 0; i < W; ++i) seen |= flags[i];
    return seen != 0;
  }

  static Value sqrt(Value x) {
#if defined(__AVX__)
    if constexpr (W == 4) return _mm256_sqrt_pd(x);
#endif
#if defined(__SSE2__)
    if constexpr (W == 2) return _mm_sqrt_pd(x);
#endif
    for (int i = 0; i < W; ++i) x[i] = __builtin_sqrt(x[i]);
    return x;
  }
};

template <class E, int W>
struct Register : PortableRegister<E, W> {};

#if defined(__AVX512F__)
template <>
struct Register<double, 8> : PortableRegister<double, 8> {
  using Flags = __mmask8;
  static Flags less(Value a, Value b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
  static Flags at_most(Value a, Value b) { return _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ); }
  static Flags equal(Value a, Value b) { return _mm512_cmp_pd_mask(a, b, _CMP_EQ_OQ); }
  static Value select(Flags flags, Value a, Value b) { return _mm512_mask_mov_pd(b, flags, a); }
  static Value keep(Flags flags, Value a) { return select(flags, a, Value{}); }
  static bool flag(Flags flags, int i) { return flags >> i & 1; }
  static bool any(Flags flags) { return flags != 0; }
  static Value sqrt(Value x) { return _mm512_maskz_sqrt_pd(0xFF, x); }
};
#endif

}  // namespace detail

// The body of a function that returns a `Result` whose part k is the given expression.
#define KALMANAC_PARTS(Result, ...)                                                     \
  Result result;                                                                        \
  _Pragma("GCC unroll 4") for (int k = 0; k < K; ++k) { result.part[k] = __VA_ARGS__; } \
  return result

template <int W, int K>
struct SimdMask {
  using Register = detail::Register<double, W>;
  using Flags = typename Register::Flags;
  Flags part[K];

  KALMANAC_INLINE friend SimdMask operator&(const SimdMask& a, const SimdMask& b) {
    KALMANAC_PARTS(SimdMask, a.part[k] & b.part[k]);
  }
  KALMANAC_INLINE friend SimdMask operator|(const SimdMask& a, const SimdMask& b) {
    KALMANAC_PARTS(SimdMask, a.part[k] | b.part[k]);
  }
  KALMANAC_INLINE friend SimdMask operator^(const SimdMask& a, const SimdMask& b) {
    KALMANAC_PARTS(SimdMask, a.part[k] ^ b.part[k]);
  }
  KALMANAC_INLINE friend SimdMask operator!(const SimdMask& a) {
    KALMANAC_PARTS(SimdMask, static_cast<Flags>(~a.part[k]));
  }
};

// E is double, or std::uint64_t for work on bits. A number converts to every lane holding it.
template <class E, int W, int K = 1>
struct Simd {
  using Register = detail::Register<E, W>;
  using Value = typename Register::Value;
  using Mask = SimdMask<W, K>;
  Value part[K];

  Simd() = default;
  KALMANAC_INLINE Simd(E value) {
#pragma GCC unroll 4
    for (int k = 0; k < K; ++k) part[k] = value - Value{};
  }

  KALMANAC_INLINE static Simd load(const E* at) {
    KALMANAC_PARTS(Simd,
                   *reinterpret_cast<const typename detail::Vector<E, W>::Unaligned*>(at + k * W));
  }

  // For a value that is used twice, which GCC would otherwise load twice.
  KALMANAC_INLINE static Simd load_once(const E* at) {
    Simd value = load(at);
#if defined(__AVX__)
#pragma GCC unroll 4
    for (int k = 0; k < K; ++k) asm("" : "+v"(value.part[k]));
#endif
    return value;
  }

  KALMANAC_INLINE void store(E* at) const {
#pragma GCC unroll 4
    for (int k = 0; k < K; ++k)
      *reinterpret_cast<typename detail::Vector<E, W>::Unaligned*>(at + k * W) = part[k];
  }

#define KALMANAC_OPERATOR(op)                                             \
  KALMANAC_INLINE friend Simd operator op(const Simd& a, const Simd& b) { \
    KALMANAC_PARTS(Simd, a.part[k] op b.part[k]);                         \
  }                                                                       \
  KALMANAC_INLINE Simd& operator op## = (const Simd& b) { return *this = *this op b; }
  KALMANAC_OPERATOR(+)
  KALMANAC_OPERATOR(-)
  KALMANAC_OPERATOR(*)
  KALMANAC_OPERATOR(/)
  KALMANAC_OPERATOR(&)
  KALMANAC_OPERATOR(|)
  KALMANAC_OPERATOR(^)
#undef KALMANAC_OPERATOR

  KALMANAC_INLINE Simd operator-() const { KALMANAC_PARTS(Simd, -part[k]); }
  KALMANAC_INLINE Simd operator<<(int bits) const { KALMANAC_PARTS(Simd, part[k] << bits); }
  KALMANAC_INLINE Simd operator>>(int bits) const { KALMANAC_PARTS(Simd, part[k] >> bits); }

  KALMANAC_INLINE friend Mask operator<(const Simd& a, const Simd& b) {
    KALMANAC_PARTS(Mask, Register::less(a.part[k], b.part[k]));
  }
  KALMANAC_INLINE friend Mask operator<=(const Simd& a, const Simd& b) {
    KALMANAC_PARTS(Mask, Register::at_most(a.part[k], b.part[k]));
  }
  KALMANAC_INLINE friend Mask operator==(const Simd& a, const Simd& b) {
    KALMANAC_PARTS(Mask, Register::equal(a.part[k], b.part[k]));
  }
  KALMANAC_INLINE friend Mask operator>(const Simd& a, const Simd& b) { return b < a; }
  KALMANAC_INLINE friend Mask operator>=(const Simd& a, const Simd& b) { return b <= a; }
  KALMANAC_INLINE friend Mask operator!=(const Simd& a, const Simd& b) { return !(a == b); }
};

template <int W, int K>
KALMANAC_INLINE Simd<double, W, K> select(const SimdMask<W, K>& mask, const Simd<double, W, K>& a,
                                          const Simd<double, W, K>& b) {
  using T = Simd<double, W, K>;
  KALMANAC_PARTS(T, T::Register::select(mask.part[k], a.part[k], b.part[k]));
}

template <int W, int K>
KALMANAC_INLINE Simd<double, W, K> only_where(const SimdMask<W, K>& mask,
                                              const Simd<double, W, K>& a) {
  using T = Simd<double, W, K>;
  KALMANAC_PARTS(T, T::Register::keep(mask.part[k], a.part[k]));
}

template <int W, int K>
KALMANAC_INLINE Simd<double, W, K> sqrt(const Simd<double, W, K>& x) {
  using T = Simd<double, W, K>;
  KALMANAC_PARTS(T, T::Register::sqrt(x.part[k]));
}

// The same bits as other entries.
template <class To, class E, int W, int K>
KALMANAC_INLINE To bit_cast(const Simd<E, W, K>& from) {
  KALMANAC_PARTS(To, (typename To::Value)from.part[k]);
}

template <int W, int K>
KALMANAC_INLINE Simd<double, W, K> abs(const Simd<double, W, K>& x) {
  return bit_cast<Simd<double, W, K>>(bit_cast<Simd<std::uint64_t, W, K>>(x) & (~0ull >> 1));
}

template <int W, int K>
KALMANAC_INLINE bool any(const SimdMask<W, K>& mask) {
  auto flags = mask.part[0];
  for (int k = 1; k < K; ++k) flags |= mask.part[k];
  return SimdMask<W, K>::Register::any(flags);
}

template <int W, int K>
bool lane(const SimdMask<W, K>& mask, int i) {
  return SimdMask<W, K>::Register::flag(mask.part[i / W], i % W);
}

template <class E, int W, int K>
E lane(const Simd<E, W, K>& value, int i) {
  return reinterpret_cast<const E*>(&value)[i];
}

template <int W, int K>
void set_lane(Simd<double, W, K>& to, int i, double value) {
  reinterpret_cast<double*>(&to)[i] = value;
}

template <int W, int K>
KALMANAC_INLINE double horizontal_sum(const Simd<double, W, K>& x) {
  auto sum = x.part[0];
  for (int k = 1; k < K; ++k) sum += x.part[k];
  if constexpr (W == 4) {
    const auto pair = bit_cast<Simd<double, 2, 2>>(sum);
    return horizontal_sum(pair);
  } else {
    double total = sum[0];
    for (int i = 1; i < W; ++i) total += sum[i];
    return total;
  }
}

}  // namespace kalmanac
