// The lane operations that AVX-512 has instructions for.

INLINE Mask at_most(Floats a, Floats b) { return _mm512_cmp_ps_mask(a, b, _CMP_LE_OQ); }
INLINE Mask below(Ints a, Ints b) { return _mm512_cmplt_epi32_mask((__m512i)a, (__m512i)b); }
INLINE Mask differ(Ints a, Ints b) { return _mm512_cmpneq_epi32_mask((__m512i)a, (__m512i)b); }
INLINE Ints choose(Mask mask, Ints yes, Ints no) {
  return (Ints)_mm512_mask_blend_epi32(mask, (__m512i)no, (__m512i)yes);
}
INLINE Ints pack(Ints value, Mask chosen) {
  return (Ints)_mm512_mask_compress_epi32((__m512i)value, chosen, (__m512i)value);
}
INLINE Ints gather(const int* from, Ints at) {
  return (Ints)_mm512_mask_i32gather_epi32(_mm512_setzero_si512(), 0xffff, (__m512i)at, from, 4);
}
INLINE void scatter(int* to, Ints at, Ints value, Mask live) {
  _mm512_mask_i32scatter_epi32(to, live, (__m512i)at, (__m512i)value, 4);
}
INLINE Floats least(Floats a, Floats b) { return _mm512_maskz_min_ps(0xffff, a, b); }
INLINE Floats most(Floats a, Floats b) { return _mm512_maskz_max_ps(0xffff, a, b); }
INLINE Floats root(Floats a) { return _mm512_maskz_sqrt_ps(0xffff, a); }
INLINE Floats mul_add(Floats a, Floats b, Floats c) { return _mm512_fmadd_ps(a, b, c); }
INLINE Floats rough_inverse(Floats a) { return _mm512_maskz_rcp14_ps(0xffff, a); }

// Lanes 4i to 4i + 3 receive four floats from row at[4i].
INLINE Floats load_quarters(const float* rows, const u32* at) {
  Floats value = _mm512_maskz_broadcast_f32x4(0xffff, _mm_load_ps(rows + 8ull * at[0]));
  for (int i = 1; i < 4; i++)
    value = _mm512_mask_broadcast_f32x4(value, 15 << 4 * i, _mm_load_ps(rows + 8ull * at[4 * i]));
  return value;
}
template <int Pattern>
INLINE Floats mix(Floats a, Floats b) {
  return _mm512_maskz_shuffle_ps(0xffff, a, b, Pattern);
}
