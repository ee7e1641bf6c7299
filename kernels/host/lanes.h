// The CPU's version of ../lanes.cuh: one thread with a vector of lanes, in GCC and Clang's vector types.
//
// Whole vectors are loaded and stored, so every buffer has 128 spare bytes after its end. This file is
// compiled once per instruction set, inside an unnamed namespace.

#define KERNEL void
#define INLINE inline __attribute__((always_inline))

#if defined(__AVX512F__)
constexpr int LANES = 16;
#elif defined(__AVX2__)
constexpr int LANES = 8;
#else
constexpr int LANES = 4;
#endif

typedef float Floats __attribute__((vector_size(4 * LANES)));
typedef int Ints __attribute__((vector_size(4 * LANES)));
typedef u32 Words __attribute__((vector_size(4 * LANES)));
typedef u32 Mask;

INLINE i64 thread_index() { return 0; }
INLINE i64 thread_count() { return 1; }

template <class Vector>
INLINE Vector read_vector(const void* from) {
  Vector value;
  __builtin_memcpy(&value, from, sizeof value);
  return value;
}
INLINE Floats load(const float* from) {
  Floats value = read_vector<Floats>(from);
#if defined(__AVX2__)
  asm("" : "+v"(value));  // or the compiler repeats a load that straddles two cache lines for each use
#endif
  return value;
}
INLINE Ints load(const int* from) { return read_vector<Ints>(from); }
INLINE void store(float* to, Floats value) { __builtin_memcpy(to, &value, sizeof value); }
INLINE void store(int* to, Ints value) { __builtin_memcpy(to, &value, sizeof value); }

constexpr int LANE_NUMBERS[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
INLINE Mask first_lanes(i64 count) { return (1u << (count < LANES ? count : LANES)) - 1; }
INLINE Ints count_from(int first) { return load(LANE_NUMBERS) + first; }
INLINE Floats splat(float value) { return value - Floats{}; }
INLINE Ints splat(int value) { return value - Ints{}; }

#if defined(__AVX512F__)
#include "lanes_avx512.h"
#else
#include "lanes_narrow.h"
#endif

INLINE Floats choose(Mask mask, Floats yes, Floats no) { return (Floats)choose(mask, (Ints)yes, (Ints)no); }
INLINE Ints load(const int* from, Mask live) { return choose(live, load(from), Ints{}); }
template <int N, class T, class Vector>
INLINE void gather_nearby(const T* table, i64 pitch, Ints at, Vector* values) {
  Ints words[N];
  if (!permute_nearby<N>((const int*)table, pitch, at, words))
    for (int column = 0; column < N; column++) words[column] = gather((const int*)table + column * pitch, at);
  for (int column = 0; column < N; column++) values[column] = (Vector)words[column];
}
// Loads the rows and transposes them, four lanes at a time.
INLINE void gather_rows(const float* rows, Ints at, Floats* values) {
  u32 places[LANES];
  __builtin_memcpy(places, &at, sizeof places);
  asm("" : "+m"(places));  // reading them back from memory beats extracting each lane
  for (int first = 0; first < 6; first += 4) {
    Floats r[4];
    for (int i = 0; i < 4; i++) r[i] = load_quarters(rows + first, places + i);
    const Floats low = mix<0x44>(r[0], r[1]), high = mix<0x44>(r[2], r[3]);
    values[first] = mix<0x88>(low, high), values[first + 1] = mix<0xdd>(low, high);
    if (first) break;
    const Floats next_low = mix<0xee>(r[0], r[1]), next_high = mix<0xee>(r[2], r[3]);
    values[2] = mix<0x88>(next_low, next_high), values[3] = mix<0xdd>(next_low, next_high);
  }
}
INLINE void prefetch(const void* place) { __builtin_prefetch(place); }
INLINE void store_in_order(int* to, Ints at, Ints value, Mask chosen) { store(to + at[0], pack(value, chosen)); }

INLINE Floats magnitude(Floats a) { return (Floats)((Ints)a & 0x7fffffff); }
INLINE Ints truncate(Floats a) { return __builtin_convertvector(a, Ints); }
INLINE Floats to_floats(Ints a) { return __builtin_convertvector(a, Floats); }
INLINE Ints high_bits(Ints a, int shift) { return (Ints)((Words)a >> shift); }
INLINE Ints shift_up(Ints a, int shift) { return (Ints)((Words)a << shift); }
INLINE Ints wrapped(Ints base, Ints count, Ints step) { return (Ints)((Words)base + (Words)count * (Words)step); }

INLINE void add_to(u64* total, u64 amount) { *total += amount; }
INLINE int claim_if_zero(int* place, int value) {
  const int before = *place;
  if (!before) *place = value;
  return before;
}

struct Slot {
  i64 at;
  bool taken;
  Mask chosen;
  INLINE void put(int* column, Ints value) const { store(column + at, pack(value, chosen)); }
  INLINE void put(float* column, Floats value) const { store(column + at, (Floats)pack((Ints)value, chosen)); }
  INLINE void fill(int* column, int value) const { store(column + at, splat(value)); }
};

// Appends without a branch: after an overflow, writes land in the spare room past the capacity.
struct List {
  u64* length;
  i64 capacity, count;
  INLINE List(u64* length, i64 capacity) : length(length), capacity(capacity), count((i64)*length) {}
  INLINE ~List() { *length = (u64)count; }
  INLINE Slot append(Mask chosen) {
    const Slot slot = {count < capacity ? count : capacity, chosen && count < capacity, chosen};
    count += __builtin_popcount(chosen);
    return slot;
  }
  INLINE bool full() const { return count > capacity; }
};
