// The CPU's version of ../devices/lanes.cuh: one thread with a vector of lanes, in GCC and Clang's
// vector types.
//
// Whole vectors are loaded and stored, so every buffer has 128 spare bytes after its end. This file
// is compiled once per instruction set, inside an unnamed namespace.

#define KERNEL void
#define SPREAD_KERNEL void
// A thread's share is one stretch, so that threads write to different cache lines.
#define FOR_SHARE(i, count) \
  for (i64 i = share.first(count), i##_end = share.end(count); i < i##_end; i++)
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
typedef int Visit;  // narrow keys sort fastest, and a slab that suits the cache needs no more
typedef Ints Visits;
typedef i64 Pass;  // one thread fills a list in one pass
constexpr int CHUNK = 1;

INLINE i64 thread_index() { return 0; }
INLINE i64 thread_count() { return 1; }

typedef int* Scratch;
INLINE Scratch own_scratch(int* all, int /* threads */) { return all; }

template <class Vector>
INLINE Vector read_vector(const void* from) {
  Vector value;
  __builtin_memcpy(&value, from, sizeof value);
  return value;
}
INLINE Floats load(const float* from) {
  Floats value = read_vector<Floats>(from);
#if defined(__AVX2__)
  asm(""
      : "+v"(value));  // or the compiler repeats a load that straddles two cache lines for each use
#endif
  return value;
}
INLINE Ints load(const int* from) { return read_vector<Ints>(from); }
INLINE void store(float* to, Floats value) { __builtin_memcpy(to, &value, sizeof value); }
INLINE void store(int* to, Ints value) { __builtin_memcpy(to, &value, sizeof value); }

constexpr int LANE_NUMBERS[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
INLINE Mask first_lanes(i64 count) { return (1u << (count < LANES ? count : LANES)) - 1; }
INLINE int count_lanes(Mask chosen) { return __builtin_popcount(chosen); }
INLINE int lowest_bit(u32 bits) { return __builtin_ctz(bits); }
INLINE Ints count_from(int first) { return load(LANE_NUMBERS) + first; }
INLINE Floats splat(float value) { return value - Floats{}; }
INLINE Ints splat(int value) { return value - Ints{}; }

#if defined(__AVX512F__)
#include "lanes_avx512.h"
#else
#include "lanes_narrow.h"
#endif

INLINE Floats choose(Mask mask, Floats yes, Floats no) {
  return (Floats)choose(mask, (Ints)yes, (Ints)no);
}
INLINE Ints load(const int* from, Mask live) { return choose(live, load(from), Ints{}); }
// Loads the rows and transposes them, four lanes at a time.
template <int N>
INLINE void gather_rows(const float* rows, Ints at, Floats* values) {
  u32 places[LANES];
  __builtin_memcpy(places, &at, sizeof places);
  asm("" : "+m"(places));  // reading them back from memory beats extracting each lane
  for (int first = 0; first < 6; first += 4) {
    Floats r[4];
    for (int i = 0; i < 4; i++)
      r[i] = load_quarters(rows + first, places + i);
    const Floats low = mix<0x44>(r[0], r[1]);
    const Floats high = mix<0x44>(r[2], r[3]);
    values[first] = mix<0x88>(low, high);
    values[first + 1] = mix<0xdd>(low, high);
    if (first && N == 6) break;
    const Floats next_low = mix<0xee>(r[0], r[1]);
    const Floats next_high = mix<0xee>(r[2], r[3]);
    values[first + 2] = mix<0x88>(next_low, next_high);
    if (!first) values[3] = mix<0xdd>(next_low, next_high);
  }
}
INLINE void prefetch(const void* place) { __builtin_prefetch(place); }
INLINE void set_bits(int* words, Ints at, Ints bits) {
  int lanes[2][LANES];
  store(lanes[0], at);
  store(lanes[1], bits);
  asm("" : "+m"(lanes));  // as in gather_rows
  int* places[LANES];
  for (int lane = 0; lane < LANES; lane++)
    places[lane] = words + lanes[0][lane];
  asm volatile("" ::: "memory");  // all places are known before any store, so no load waits for one
  for (int lane = 0; lane < LANES; lane++)
    *places[lane] |= lanes[1][lane];
}
INLINE void store_in_order(int* to, Ints at, Ints value, Mask chosen) {
  store(to + at[0], pack(value, chosen));
}

INLINE Ints least(Ints a, Ints b) { return a < b ? a : b; }
INLINE Ints most(Ints a, Ints b) { return a > b ? a : b; }
INLINE Floats magnitude(Floats a) { return (Floats)((Ints)a & 0x7fffffff); }
INLINE Ints truncate(Floats a) { return __builtin_convertvector(a, Ints); }
INLINE Floats to_floats(Ints a) { return __builtin_convertvector(a, Floats); }
INLINE Ints high_bits(Ints a, int shift) { return (Ints)((Words)a >> shift); }
INLINE Ints push_sign(Ints bits, Floats a) {
  return (Ints)((Words)bits + (Words)bits + ((Words)a >> 31));
}
INLINE Ints without_lowest_bit(Ints a) { return (Ints)((Words)a & ((Words)a - 1)); }
INLINE Ints lowest_bits(Ints a) {
  return ((Ints)to_floats(a ^ without_lowest_bit(a)) >> 23 & 0xff) - 127;
}
INLINE Ints low_bits(Visits a, int shift) { return a & ((1 << shift) - 1); }
INLINE Visits to_visits(Ints high, int shift, Ints low) {
  return (Ints)((Words)high << shift) | low;
}
INLINE Floats floats_of(Ints bits) { return (Floats)bits; }
INLINE Ints ints_of(Floats bits) { return (Ints)bits; }
INLINE u64 bits_of(double a) { return read_vector<u64>(&a); }
INLINE u32 bits_of(float a) { return read_vector<u32>(&a); }
INLINE double endless() { return HUGE_VAL; }
INLINE Ints wrapped(Ints base, Ints count, Ints step) {
  return (Ints)((Words)base + (Words)count * (Words)step);
}

INLINE void add_to(u64* total, u64 amount) { __atomic_fetch_add(total, amount, __ATOMIC_RELAXED); }
// Adds one to a count that no other thread has, and returns what it was.
INLINE int count_up(int* count) { return (*count)++; }
INLINE void raise_to(int* highest, int value) { *highest = value > *highest ? value : *highest; }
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
  INLINE void put(float* column, Floats value) const {
    store(column + at, (Floats)pack((Ints)value, chosen));
  }
  INLINE void fill(int* column, int value) const { store(column + at, splat(value)); }
};

INLINE Slot slot_at(i64 at, Mask chosen) { return {at, chosen != 0, chosen}; }

// Appends without a branch: after an overflow, writes land in the spare room past the capacity.
struct List {
  u64* length;
  i64 capacity, count;
  INLINE List(u64* length, i64 capacity, i64 /* items */ = 0, Pass = 0)
      : length(length), capacity(capacity), count(0) {}
  INLINE ~List() { *length = (u64)count; }
  INLINE Slot append(Mask chosen) {
    const Slot slot = {count < capacity ? count : capacity, chosen && count < capacity, chosen};
    count += __builtin_popcount(chosen);
    return slot;
  }
  INLINE bool full() const { return count > capacity; }
};
typedef List SharedList;

// Hits are noted first and appended later. Otherwise each test would wait to learn where the last
// one's hits went.
template <bool MANY>
struct LinkWriter {
  static constexpr int ROOM = 256;
  List& list;
  int *tuples, *visits;
  int count = 0;
  int noted[3][ROOM + LANES];
  INLINE LinkWriter(List& list, int* tuples, int* visits)
      : list(list), tuples(tuples), visits(visits) {}
  INLINE ~LinkWriter() { append(list, noted, count, tuples, visits); }
  INLINE void add(int tuple, int first, u32 hits) {
    noted[0][count] = tuple;
    noted[1][count] = first;
    noted[2][count] = hits;
    if (++count < ROOM) return;
    append(list, noted, count, tuples, visits);
    count = 0;
  }
  __attribute__((noinline)) static void append(List& list, int (*noted)[ROOM + LANES], int count,
                                               int* tuples, int* visits) {
    const i64 capacity = list.capacity;
    i64 length = list.count;
    if (MANY) {
      for (int i = 0; i < count; i++) {
        const Ints tuple = splat(noted[0][i]);
        const u32 hits = noted[2][i];
        const int first = noted[1][i];
#pragma GCC unroll 8
        for (int lane = 0; lane < 32; lane += LANES) {
          const Mask chosen = hits >> lane & first_lanes(LANES);
          const i64 at = length < capacity ? length : capacity;
          store(tuples + at, tuple);
          store(visits + at, pack(count_from(first + lane), chosen));
          length += __builtin_popcount(chosen);
        }
      }
    }
    // Each round appends the lowest hit of every note, and keeps the notes that have more.
    for (int left = 0; !MANY && count; count = left, left = 0)
      for (int i = 0; i < count; i += LANES) {
        const Ints tuple = load(noted[0] + i);
        const Ints first = load(noted[1] + i);
        const Ints hits = load(noted[2] + i);
        const Ints rest = without_lowest_bit(hits);
        const Ints lowest = lowest_bits(hits);
        const Mask chosen = first_lanes(count - i) & differ(hits, Ints{});
        const Mask more = chosen & differ(rest, Ints{});
        const i64 at = length < capacity ? length : capacity;
        store(tuples + at, pack(tuple, chosen));
        store(visits + at, pack(first + lowest, chosen));
        length += __builtin_popcount(chosen);
        store(noted[0] + left, pack(tuple, more));
        store(noted[1] + left, pack(first, more));
        store(noted[2] + left, pack(rest, more));
        left += __builtin_popcount(more);
      }
    list.count = length;
  }
};
