// The vocabulary that kernels are written in, as a GPU speaks it; host/lanes.h is the CPU's version.
//
// A kernel handles LANES items at a time in `Floats` and `Ints`, and a `Mask` has one bit per lane. A GPU
// thread is one lane. A CPU thread is a whole vector register, and runs the whole launch.

typedef unsigned int u32;
typedef long long i64;
typedef unsigned long long u64;

#define KERNEL extern "C" __global__ void __launch_bounds__(128, 4)
#define INLINE __device__ __forceinline__

constexpr int LANES = 1;
typedef float Floats;
typedef int Ints;
typedef u32 Mask;

INLINE i64 thread_index() { return (i64)blockIdx.x * blockDim.x + threadIdx.x; }
INLINE i64 thread_count() { return (i64)gridDim.x * blockDim.x; }

INLINE Mask first_lanes(i64 count) { return count > 0; }
INLINE Ints count_from(int first) { return first; }
INLINE Floats splat(float value) { return value; }
INLINE Ints splat(int value) { return value; }

INLINE Floats load(const float* from) { return *from; }
INLINE Ints load(const int* from) { return *from; }
INLINE Ints load(const int* from, Mask live) { return live ? *from : 0; }
INLINE void store(float* to, Floats value) { *to = value; }
INLINE void store(int* to, Ints value) { *to = value; }
INLINE Ints gather(const int* from, Ints at) { return from[at]; }
// Gathers from N columns, `pitch` apart. Neighbouring lanes mostly read nearby places.
template <int N, class T>
INLINE void gather_nearby(const T* table, i64 pitch, Ints at, T* values) {
  for (int column = 0; column < N; column++) values[column] = table[column * pitch + at];
}
// Gathers the first six of each row of eight floats.
INLINE void gather_rows(const float* rows, Ints at, Floats* values) {
  const float4 a = ((const float4*)rows)[2 * (i64)at], b = ((const float4*)rows)[2 * (i64)at + 1];
  values[0] = a.x, values[1] = a.y, values[2] = a.z, values[3] = a.w, values[4] = b.x, values[5] = b.y;
}
INLINE void prefetch(const void*) {}
INLINE void scatter(int* to, Ints at, Ints value, Mask live) {
  if (live) to[at] = value;
}
// A scatter in which `at` counts the chosen lanes before each lane, so that they land side by side.
INLINE void store_in_order(int* to, Ints at, Ints value, Mask chosen) { scatter(to, at, value, chosen); }

INLINE Mask at_most(Floats a, Floats b) { return a <= b; }
INLINE Mask below(Ints a, Ints b) { return a < b; }
INLINE Mask differ(Ints a, Ints b) { return a != b; }
INLINE Floats choose(Mask mask, Floats yes, Floats no) { return mask ? yes : no; }
INLINE Ints choose(Mask mask, Ints yes, Ints no) { return mask ? yes : no; }

INLINE Floats least(Floats a, Floats b) { return fminf(a, b); }
INLINE Floats most(Floats a, Floats b) { return fmaxf(a, b); }
INLINE Floats magnitude(Floats a) { return fabsf(a); }
INLINE Floats root(Floats a) { return sqrtf(a); }
// Within 0.04% of 1 / a.
INLINE Floats rough_inverse(Floats a) { return 1 / a; }
INLINE Floats mul_add(Floats a, Floats b, Floats c) { return fmaf(a, b, c); }
INLINE Ints truncate(Floats a) { return (int)a; }
INLINE Floats to_floats(Ints a) { return (float)a; }
INLINE Ints high_bits(Ints a, int shift) { return (int)((u32)a >> shift); }
INLINE Ints shift_up(Ints a, int shift) { return (int)((u32)a << shift); }
// base + count * step, as unsigned numbers: a key may use all 32 bits.
INLINE Ints wrapped(Ints base, Ints count, Ints step) { return (int)((u32)base + (u32)count * (u32)step); }

INLINE void add_to(u64* total, u64 amount) { atomicAdd(total, amount); }
// Stores `value` if `*place` is zero, and returns what was there.
INLINE int claim_if_zero(int* place, int value) { return atomicCAS(place, 0, value); }

// Where the chosen lanes go in each column of a list.
struct Slot {
  i64 at;
  bool taken;
  template <class T>
  INLINE void put(T* column, T value) const {
    if (taken) column[at] = value;
  }
  INLINE void fill(int* column, int value) const { put(column, value); }
};

// Appends to a list, in no particular order. A length above the capacity reports an overflow, and nothing is
// written out of bounds. For a single list the assembler merges a warp's atomics, so its writes are adjacent.
struct List {
  u64* length;
  i64 capacity;
  bool overflowed;
  INLINE List(u64* length, i64 capacity) : length(length), capacity(capacity), overflowed(false) {}
  INLINE Slot append(Mask chosen) {
    if (!chosen) return {0, false};
    const i64 at = (i64)atomicAdd(length, 1ull);
    overflowed |= at >= capacity;
    return {at, at < capacity};
  }
  INLINE bool full() const { return overflowed; }
};
