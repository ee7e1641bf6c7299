// The lane operations for AVX2 and for any processor with four lanes, such as SSE2 or NEON.

// For each mask, the numbers of its set lanes, moved to the front.
struct PackOrders {
  int order[1 << LANES][LANES];
  constexpr PackOrders() : order() {
    for (int mask = 0; mask < 1 << LANES; mask++)
      for (int lane = 0, next = 0; lane < LANES; lane++)
        if (mask >> lane & 1) order[mask][next++] = lane;
  }
};
constexpr PackOrders PACK;

typedef int Aliased __attribute__((may_alias));

#if defined(__AVX2__)
INLINE Mask to_mask(Ints truth) { return _mm256_movemask_ps((__m256)truth); }
INLINE Ints pack(Ints value, Mask chosen) {
  return (Ints)_mm256_permutevar8x32_epi32((__m256i)value, (__m256i)load(PACK.order[chosen]));
}
// Single loads beat the gather instruction where microcode has slowed it down.
INLINE Ints gather(const int* from, Ints at) {
  const Aliased* words = from;
  return Ints{words[at[0]], words[at[1]], words[at[2]], words[at[3]],
              words[at[4]], words[at[5]], words[at[6]], words[at[7]]};
}
INLINE Floats root(Floats a) { return _mm256_sqrt_ps(a); }
INLINE Floats mul_add(Floats a, Floats b, Floats c) { return _mm256_fmadd_ps(a, b, c); }
INLINE Floats rough_inverse(Floats a) { return _mm256_rcp_ps(a); }
INLINE Floats load_quarters(const float* rows, const u32* at) {
  return _mm256_set_m128(_mm_load_ps(rows + 8ull * at[4]), _mm_load_ps(rows + 8ull * at[0]));
}
template <int Pattern>
INLINE Floats mix(Floats a, Floats b) {
  return _mm256_shuffle_ps(a, b, Pattern);
}
#else
INLINE Mask to_mask(Ints truth) {
#if defined(__SSE2__)
  return _mm_movemask_ps((__m128)truth);
#else
  const Ints bits = truth & Ints{1, 2, 4, 8};
  return bits[0] + bits[1] + bits[2] + bits[3];
#endif
}
INLINE Ints pack(Ints value, Mask chosen) {
  const int* order = PACK.order[chosen];
  return Ints{value[order[0]], value[order[1]], value[order[2]], value[order[3]]};
}
INLINE Ints gather(const int* from, Ints at) {
  const Aliased* words = from;
  return Ints{words[at[0]], words[at[1]], words[at[2]], words[at[3]]};
}
INLINE Floats root(Floats a) { return Floats{sqrtf(a[0]), sqrtf(a[1]), sqrtf(a[2]), sqrtf(a[3])}; }
INLINE Floats mul_add(Floats a, Floats b, Floats c) { return a * b + c; }
INLINE Floats rough_inverse(Floats a) { return 1.0f / a; }
INLINE Floats load_quarters(const float* rows, const u32* at) { return load(rows + 8ull * at[0]); }
template <int Pattern>
INLINE Floats mix(Floats a, Floats b) {
  return Floats{a[Pattern & 3], a[Pattern >> 2 & 3], b[Pattern >> 4 & 3], b[Pattern >> 6]};
}
#endif

INLINE Ints blend(Ints truth, Ints yes, Ints no) { return (truth & yes) | (~truth & no); }
INLINE Mask at_most(Floats a, Floats b) { return to_mask(a <= b); }
INLINE Mask below(Ints a, Ints b) { return to_mask(a < b); }
INLINE Mask differ(Ints a, Ints b) { return to_mask(a != b); }
INLINE Ints choose(Mask mask, Ints yes, Ints no) {
  return blend((splat((int)mask) & (splat(1) << count_from(0))) != 0, yes, no);
}
#if defined(__AVX2__)
INLINE Floats least(Floats a, Floats b) { return _mm256_min_ps(a, b); }
INLINE Floats most(Floats a, Floats b) { return _mm256_max_ps(a, b); }
#else
INLINE Floats least(Floats a, Floats b) { return (Floats)blend(a < b, (Ints)a, (Ints)b); }
INLINE Floats most(Floats a, Floats b) { return (Floats)blend(a > b, (Ints)a, (Ints)b); }
#endif
INLINE void scatter(int* to, Ints at, Ints value, Mask live) {
  for (; live; live &= live - 1)
    to[at[__builtin_ctz(live)]] = value[__builtin_ctz(live)];
}
