// What CuPy supplies on a GPU: fill, copy, scan and radix sort.

KERNEL fill_zero(char* bytes, i64 count) { __builtin_memset(bytes, 0, count); }

KERNEL copy_bytes(const char* from, i64 count, char* to) { __builtin_memcpy(to, from, count); }

template <class T>
KERNEL scan(const T* values, i64 count, T* sums) {
  T sum = 0;
  for (i64 i = 0; i < count; i++)
    sums[i] = sum += values[i];
}

// One stable pass of a radix sort, by the digit (key >> shift) & mask.
template <class Key>
KERNEL sort_digit(const Key* keys, i64 count, i64 shift, i64 mask, u32* starts, Key* sorted) {
  const i64 bins = mask + 1;
  __builtin_memset(starts, 0, bins * sizeof *starts);
#pragma GCC unroll 4
  for (i64 i = 0; i < count; i++)
    starts[keys[i] >> shift & mask]++;
  u32 sum = 0;
  for (i64 bin = 0; bin < bins; bin++) {
    const u32 size = starts[bin];
    starts[bin] = sum;
    sum += size;
  }
#pragma GCC unroll 4
  for (i64 i = 0; i < count; i++) {
    const Key key = keys[i];
    sorted[starts[key >> shift & mask]++] = key;
  }
}

// A radix sort in one pass, by all bits from `shift` up, that need not be stable. Keys k lie from
// bounds[k] to bounds[k + 1]. Neighbouring keys often share a bin, and would wait for each other's
// count, so eight stretches take turns.
template <class Key>
KERNEL group_keys(const Key* keys, const u64* length, i64 capacity, i64 shift, i64 bins,
                  u32* bounds, Key* __restrict sorted) {
  const i64 count = *length > (u64)capacity ? 0 : (i64)*length;
  const auto for_each_key = [=](auto work) {
    constexpr i64 STRETCH = 1040;  // keys; no power of two, so the stretches share no cache set
    i64 first = 0;
    for (; first + 8 * STRETCH <= count; first += 8 * STRETCH)
      for (i64 i = first; i < first + STRETCH; i++)
#pragma GCC unroll 8
        for (i64 turn = 0; turn < 8; turn++)
          work(keys[turn * STRETCH + i]);
    for (; first < count; first++)
      work(keys[first]);
  };
  u32* next = bounds + 1;
  __builtin_memset(bounds, 0, (bins + 1) * sizeof *bounds);
  for_each_key([=](Key key) { next[key >> shift]++; });
  u32 sum = 0;
  for (i64 bin = 0; bin < bins; bin++) {
    const u32 size = next[bin];
    next[bin] = sum;
    sum += size;
  }
  for_each_key([=](Key key) { sorted[next[key >> shift]++] = key; });
}
