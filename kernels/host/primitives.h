// What CuPy supplies on a GPU: fill, scan and radix sort.

KERNEL fill_zero(char* bytes, i64 count) { __builtin_memset(bytes, 0, count); }

template <class T>
KERNEL scan(const T* values, i64 count, T* sums) {
  T sum = 0;
  for (i64 i = 0; i < count; i++) sums[i] = sum += values[i];
}

// One stable pass of a radix sort, by the digit (key >> shift) & mask.
KERNEL sort_digit(const u32* keys, i64 count, i64 shift, i64 mask, u32* starts, u32* sorted) {
  const i64 bins = mask + 1;
  __builtin_memset(starts, 0, bins * sizeof *starts);
#pragma GCC unroll 4
  for (i64 i = 0; i < count; i++) starts[keys[i] >> shift & mask]++;
  u32 sum = 0;
  for (i64 bin = 0; bin < bins; bin++) {
    const u32 size = starts[bin];
    starts[bin] = sum;
    sum += size;
  }
#pragma GCC unroll 4
  for (i64 i = 0; i < count; i++) {
    const u32 key = keys[i];
    sorted[starts[key >> shift & mask]++] = key;
  }
}
