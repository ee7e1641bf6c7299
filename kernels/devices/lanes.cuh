// The vocabulary that kernels are written in, as a GPU speaks it; host/lanes.h is the CPU's
// version.
//
// A kernel handles LANES items at a time in `Floats` and `Ints`, and a `Mask` has one bit per lane.
// A GPU thread is one lane. A CPU thread is a whole vector register, and runs the whole launch.

typedef unsigned char u8;
typedef unsigned int u32;
typedef long long i64;
typedef unsigned long long u64;

#define KERNEL extern "C" __global__ void __launch_bounds__(128, 4)
// A kernel that a CPU may share among threads. It loops with FOR_SHARE, and has no list.
#define SPREAD_KERNEL KERNEL
#define FOR_SHARE(i, count) for (i64 i = thread_index(); i < (count); i += thread_count())
#define INLINE __device__ __forceinline__

constexpr int LANES = 1;
typedef float Floats;
typedef int Ints;
typedef u32 Mask;
// A visit's sort key. Wide ones allow the few large slabs that suit a card.
typedef u64 Visit;
typedef u64 Visits;

INLINE i64 thread_index() { return (i64)blockIdx.x * blockDim.x + threadIdx.x; }
INLINE i64 thread_count() { return (i64)gridDim.x * blockDim.x; }

INLINE Mask first_lanes(i64 count) { return count > 0; }
INLINE int count_lanes(Mask chosen) { return chosen != 0; }
INLINE int lowest_bit(u32 bits) { return __popc(~bits & (bits - 1)); }
INLINE Ints count_from(int first) { return first; }
INLINE Floats splat(float value) { return value; }
INLINE Ints splat(int value) { return value; }

template <class T>
INLINE T load(const T* from) {
  return *from;
}
template <class T>
INLINE T load(const T* from, Mask live) {
  return live ? *from : 0;
}
INLINE void store(float* to, Floats value) { *to = value; }
INLINE void store(int* to, Ints value) { *to = value; }
template <class T>
INLINE T gather(const T* from, Ints at) {
  return from[at];
}
// Gathers the first N, six or seven, of each row of eight floats.
template <int N>
INLINE void gather_rows(const float* rows, Ints at, Floats* values) {
  const float4 a = ((const float4*)rows)[2 * (i64)at];
  const float4 b = ((const float4*)rows)[2 * (i64)at + 1];
  values[0] = a.x;
  values[1] = a.y;
  values[2] = a.z;
  values[3] = a.w;
  values[4] = b.x;
  values[5] = b.y;
  if constexpr (N > 6) values[6] = b.z;
}
INLINE void prefetch(const void*) {}
INLINE void scatter(int* to, Ints at, Ints value, Mask live) {
  if (live) to[at] = value;
}
// A scatter in which `at` counts the chosen lanes before each lane, so that they land side by side.
INLINE void store_in_order(Visit* to, Ints at, Visits value, Mask chosen) {
  if (chosen) to[at] = value;
}

INLINE Mask at_most(Floats a, Floats b) { return a <= b; }
INLINE Mask below(Ints a, Ints b) { return a < b; }
template <class T>
INLINE Mask differ(T a, T b) {
  return a != b;
}
INLINE Floats choose(Mask mask, Floats yes, Floats no) { return mask ? yes : no; }
INLINE Ints choose(Mask mask, Ints yes, Ints no) { return mask ? yes : no; }

INLINE Floats least(Floats a, Floats b) { return fminf(a, b); }
INLINE Floats most(Floats a, Floats b) { return fmaxf(a, b); }
INLINE Ints least(Ints a, Ints b) { return a < b ? a : b; }
INLINE Ints most(Ints a, Ints b) { return a > b ? a : b; }
INLINE Floats magnitude(Floats a) { return fabsf(a); }
INLINE Floats root(Floats a) { return sqrtf(a); }
// Within 0.04% of 1 / a.
INLINE Floats rough_inverse(Floats a) { return 1 / a; }
INLINE Floats mul_add(Floats a, Floats b, Floats c) { return fmaf(a, b, c); }
INLINE Ints truncate(Floats a) { return (int)a; }
INLINE Floats to_floats(Ints a) { return (float)a; }
INLINE Floats floats_of(Ints bits) { return __int_as_float(bits); }
INLINE Ints ints_of(Floats bits) { return __float_as_int(bits); }
INLINE u64 bits_of(double a) { return (u64)__double_as_longlong(a); }
INLINE u32 bits_of(float a) { return __float_as_uint(a); }
// Shifts the bits up by one, and puts the sign of a into the lowest.
INLINE Ints push_sign(Ints bits, Floats a) { return (int)((u32)bits << 1 | bits_of(a) >> 31); }
INLINE Ints without_lowest_bit(Ints a) { return (int)((u32)a & ((u32)a - 1)); }
INLINE Ints lowest_bits(Ints a) { return lowest_bit((u32)a); }
INLINE double endless() { return __longlong_as_double(0x7ff0000000000000ll); }

INLINE Visits to_visits(Ints high, int shift, Ints low) {
  return (u64)(u32)high << shift | (u32)low;
}
INLINE Ints high_bits(Visits a, int shift) { return (int)(a >> shift); }
INLINE Ints low_bits(Visits a, int shift) { return (int)a & ((1 << shift) - 1); }
// base + count * step, as unsigned numbers: a key may use all of its bits.
INLINE Visits wrapped(Visits base, Ints count, Visits step) { return base + (u64)count * step; }

INLINE void add_to(u64* total, u64 amount) { atomicAdd(total, amount); }
// Adds one, and returns what the count was.
INLINE int count_up(int* count) { return atomicAdd(count, 1); }
INLINE void raise_to(int* highest, int value) { atomicMax(highest, value); }
// Stores `value` if `*place` is zero, and returns what was there.
INLINE int claim_if_zero(int* place, int value) { return atomicCAS(place, 0, value); }

// A thread's own words of memory. Those of neighbouring threads lie side by side, so that threads
// which walk through theirs in step ask for memory together.
struct Scratch {
  int* first;
  int stride;
  INLINE Scratch operator+(int words) const { return {first + (i64)words * stride, stride}; }
  INLINE int& operator[](int word) const { return first[(i64)word * stride]; }
};
INLINE Scratch own_scratch(int* all, int threads) { return {all + thread_index(), threads}; }
INLINE Ints load(Scratch from) { return from[0]; }
INLINE void store(Scratch to, Ints value) { to[0] = value; }
INLINE Ints gather(Scratch from, Ints at) { return from[at]; }
INLINE void set_bits(Scratch words, Ints at, Ints bits) { words[at] |= bits; }

constexpr int CHUNK = 32;  // threads whose counts of a list's entries one thread sums up

// Where the chosen lanes go in each column of a list.
struct Slot {
  i64 at;
  bool taken;
  template <class T>
  INLINE void put(T* column, T value) const {
    if (taken) column[at] = value;
  }
  INLINE void put(Scratch column, int value) const {
    if (taken) column[(int)at] = value;
  }
  template <class Column>
  INLINE void fill(Column column, int value) const {
    put(column, value);
  }
};

INLINE Slot slot_at(i64 at, Mask chosen) { return {at, chosen != 0}; }

// Which of a kernel's two launches this is. The device supplies it.
struct Pass {
  i64* workers;  // how many threads have items
  u32* sums;     // per worker: first its count, and then the running sum within its chunk
  i64* ends;     // per chunk of workers: the running sum of all counts
  i64 counting;
};

// A list without atomics, in the order of the threads. The kernel is launched twice: once to count
// each thread's entries, and after a scan, to write them. So it must change nothing but the list. A
// length above the capacity reports an overflow, and then nothing is written.
//
// Thread i begins with item i of the kernel's input, so only the first `items` threads take part.
struct List {
  const Pass pass;
  const i64 capacity;
  const i64 workers;
  i64 count = 0;
  INLINE List(u64* length, i64 capacity, i64 items, Pass pass)
      : pass(pass), capacity(capacity), workers(items < thread_count() ? items : thread_count()) {
    const i64 own = thread_index();
    if (pass.counting || (own && own >= workers)) return;
    const i64 total = pass.ends[thread_count() / CHUNK - 1];
    if (!own) *length = total;
    if (!workers) return;
    const u32 within_chunk = own % CHUNK ? pass.sums[own - 1] : 0;
    const i64 before_chunk = own < CHUNK ? 0 : pass.ends[own / CHUNK - 1];
    const bool has_entries = total <= capacity && pass.sums[own] != within_chunk;
    count = has_entries ? before_chunk + within_chunk : capacity + 1;
  }
  INLINE ~List() {
    if (!pass.counting) return;
    if (!thread_index()) *pass.workers = workers;
    if (thread_index() < workers) pass.sums[thread_index()] = full() ? capacity + 1 : count;
  }
  INLINE Slot append(Mask chosen) {
    const Slot slot = {count, chosen && !pass.counting && count < capacity};
    count += chosen != 0;
    return slot;
  }
  INLINE bool full() const { return count > capacity; }
};

// A list for kernels that keep few entries, or cannot run twice. It grows by atomics, in no
// particular order, and its length starts at zero. Nothing is written past the capacity.
struct SharedList {
  u64* length;
  i64 capacity;
  INLINE SharedList(u64* length, i64 capacity) : length(length), capacity(capacity) {}
  INLINE Slot append(Mask chosen) {
    if (!chosen) return {0, false};
    const i64 at = (i64)atomicAdd(length, 1ull);
    return {at, at < capacity};
  }
};

// Appends a tuple's number beside `first + n`, for each bit n of `hits`. MANY tells if a call
// mostly has several.
template <bool MANY>
struct LinkWriter {
  List& list;
  int *tuples, *visits;
  INLINE LinkWriter(List& list, int* tuples, int* visits)
      : list(list), tuples(tuples), visits(visits) {}
  INLINE void add(int tuple, int first, u32 hits) {
    for (; hits; hits &= hits - 1) {
      const Slot slot = list.append(1);
      slot.put(tuples, tuple);
      slot.put(visits, first + lowest_bit(hits));
    }
  }
};
