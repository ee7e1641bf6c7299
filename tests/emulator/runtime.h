// What translated PTX needs: checked memory, float bits, and a launch in shuffled order.
#include <math.h>
#include <setjmp.h>
#include <stdint.h>
#include <string.h>

typedef uint8_t u8;
typedef uint16_t u16;
typedef uint32_t u32;
typedef uint64_t u64;
typedef int8_t s8;
typedef int16_t s16;
typedef int32_t s32;
typedef int64_t s64;
typedef float f32;
typedef double f64;

// A device address is an allocation's number above a 40-bit offset. A freed allocation has size 0.
typedef struct {
  u64 *hosts, *sizes, allocations;
  u64 blocks, threads;
  u32* order;
  char** parameters;
  u64 traffic, fault;
} Launch;

static Launch* launch;
static jmp_buf trap;

static inline void* checked(u64 address, u64 size) {
  const u64 allocation = address >> 40, offset = address & ((1ull << 40) - 1);
  if (allocation >= launch->allocations || offset + size > launch->sizes[allocation] || offset % size) {
    launch->fault = address;
    longjmp(trap, 1);
  }
  launch->traffic += size;
  return (char*)launch->hosts[allocation] + offset;
}

#define CAST(name, From, To)         \
  static inline To name(From from) { \
    To to;                           \
    memcpy(&to, &from, sizeof to);   \
    return to;                       \
  }
CAST(as_f32, u32, f32)
CAST(as_f64, u64, f64)
CAST(bits_f32, f32, u32)
CAST(bits_f64, f64, u64)

static inline f32 ftz(f32 x) { return fabsf(x) < 0x1p-126f ? copysignf(0, x) : x; }
static inline s32 clamp_s32(f64 x) { return x != x ? 0 : x >= 0x1p31 ? INT32_MAX : x <= -0x1p31 ? INT32_MIN : x; }
static inline s64 clamp_s64(f64 x) { return x != x ? 0 : x >= 0x1p63 ? INT64_MAX : x <= -0x1p63 ? INT64_MIN : x; }

static void thread(u32 ctaid, u32 tid, u32 nctaid, u32 ntid);

int run(Launch* given) {
  launch = given;
  if (setjmp(trap)) return 1;
  for (u64 i = 0; i < launch->blocks * launch->threads; i++)
    thread(launch->order[i] / launch->threads, launch->order[i] % launch->threads, launch->blocks, launch->threads);
  return 0;
}
