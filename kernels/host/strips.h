// The CPU's version of ../devices/strips.cuh. A strip has eight lanes with every instruction set.

constexpr int STRIP = 8;
typedef float StripFloats __attribute__((vector_size(4 * STRIP)));
typedef int StripInts __attribute__((vector_size(4 * STRIP)));
typedef u32 StripWords __attribute__((vector_size(4 * STRIP)));
typedef u32 HalfStrip __attribute__((vector_size(2 * STRIP)));

#define FOR_TEAMS(i, count) FOR_SHARE (i, count)
#define FOR_COLUMNS(c, width) for (i64 c = 0; c < (width); c++)
// A group is one thread's, so it needs no atomics.
#define FOR_GROUPS(group, groups, i, count) \
  FOR_SHARE (group, groups)                 \
    for (i64 i = 0; i < (count); i++)

INLINE StripFloats strip_columns() { return StripFloats{0, 1, 2, 3, 4, 5, 6, 7}; }
INLINE StripFloats as_floats(StripInts values) {
  return __builtin_convertvector(values, StripFloats);
}
INLINE StripFloats floats_of_bits(StripInts bits) { return (StripFloats)bits; }
INLINE StripInts as_ints(StripFloats values) { return __builtin_convertvector(values, StripInts); }
INLINE StripInts load_strip(const int* first) { return read_vector<StripInts>(first); }
INLINE StripInts load_part(const int* first, int count, int filling) {
  if (count >= STRIP) return load_strip(first);
  StripInts values = StripInts{} + filling;
  for (int column = 0; column < count; column++)
    values[column] = first[column];
  return values;
}
INLINE void store_strip(int* first, StripInts values) {
  __builtin_memcpy(first, &values, sizeof values);
}

#if defined(__AVX2__)
INLINE StripFloats at_least(StripFloats values, float low) {
  return _mm256_max_ps(values, _mm256_set1_ps(low));
}
INLINE u32 columns_reaching(StripInts values, int level) {
  return _mm256_movemask_ps((__m256)(values >= level));
}
#else
INLINE StripFloats at_least(StripFloats values, float low) {
  const StripInts is_lower = (StripInts)(values - low) >> 31;
  return (StripFloats)((is_lower & (StripInts)(low - StripFloats{})) |
                       (~is_lower & (StripInts)values));
}
INLINE u32 columns_reaching(StripInts values, int level) {
  u32 bits = 0;
  for (int column = 0; column < STRIP; column++)
    bits |= (u32)(values[column] >= level) << column;
  return bits;
}
#endif

INLINE void add_to_strip(int* first, StripInts amounts) {
  const StripWords sums = read_vector<StripWords>(first) + (StripWords)amounts;
  __builtin_memcpy(first, &sums, sizeof sums);
}
INLINE void add_columns(int* total, StripInts amounts) {
  const StripWords all = (StripWords)amounts;
  const HalfStrip half =
      HalfStrip{all[0], all[1], all[2], all[3]} + HalfStrip{all[4], all[5], all[6], all[7]};
  *total = (int)((u32)*total + (half[0] + half[2]) + (half[1] + half[3]));
}
INLINE i64 next_ticket(u64* counter) {
  return (i64)__atomic_fetch_add(counter, 1, __ATOMIC_RELAXED);
}

// A CPU skips an item at no cost, so its roster holds all.
INLINE void enrol(int*, int*, i64) {}
INLINE i64 roster_length(const int*, i64 items) { return items; }
INLINE i64 enrolled(const int*, i64 place) { return place; }
