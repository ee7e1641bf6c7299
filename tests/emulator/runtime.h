// What translated PTX needs: checked memory, a check for races, float bits, and a launch in
// shuffled order.
#include <math.h>
#include <setjmp.h>
#include <stdint.h>
#include <stdlib.h>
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
  u64 *shadows, stamp;  // no shadows: races go unchecked
  u64* warps;           // if threads run in order: requests, their lanes and their sectors
  u64 traffic, atomics, fault;
} Launch;

enum Access { LD, ST, ATOM };
enum Trap { FINE, OUTSIDE, RACE };

// Who has touched a word of four bytes in the launch with this stamp, and how: a bit for each
// Access. Threads may store different bytes of a word, so those that are stored alone are noted.
typedef struct {
  u32 thread, stamp : 24, bytes : 4, accesses : 3, shared : 1;
} Shadow;

static Launch* launch;
static u32 current;
static jmp_buf trap;

// The kernels have no barriers, so two threads conflict unless both only load, or both are atomic.
// `byte` is the bit of a single one that is stored, or else zero.
static int races(Shadow* word, enum Access access, u32 byte) {
  if (word->stamp != launch->stamp) *word = (Shadow){current, launch->stamp, 0, 0, 0};
  const int is_apart = byte && word->bytes && !(word->bytes & byte);
  word->bytes = byte && (is_apart || !word->accesses) ? word->bytes | byte : 0;
  word->accesses |= 1 << access;
  if (is_apart) {
    if (word->thread != current) word->thread = ~0u;  // so that any further touch is a race
    return 0;
  }
  word->shared |= word->thread != current;
  return word->shared && word->accesses != 1 << LD && word->accesses != 1 << ATOM;
}

// A request is the k-th execution of one instruction by each thread of a warp. Caches are ignored.
enum { WARP = 32, SECTOR = 32, WATCHED_ONE_IN = 7, MOST_INSTRUCTIONS = 4096 };
typedef struct {
  u64 request, sector;
} Touch;
static Touch* touches;
static u64 touched, room;
static u32 executions[MOST_INSTRUCTIONS];
static int is_watched;

static void touch(int instruction, u64 address) {
  if (touched == room) touches = realloc(touches, (room = 2 * room + 1024) * sizeof *touches);
  touches[touched++] =
      (Touch){(u64)instruction << 32 | executions[instruction]++, address / SECTOR};
}

static int by_request(const void* one, const void* other) {
  const Touch *a = one, *b = other;
  if (a->request != b->request) return a->request < b->request ? -1 : 1;
  return (a->sector > b->sector) - (a->sector < b->sector);
}

static void count_warp(void) {
  qsort(touches, touched, sizeof *touches, by_request);
  for (u64 i = 0; i < touched; i++) {
    launch->warps[0] += WATCHED_ONE_IN * (!i || touches[i].request != touches[i - 1].request);
    launch->warps[1] += WATCHED_ONE_IN;
    launch->warps[2] += WATCHED_ONE_IN * (!i || by_request(touches + i, touches + i - 1));
  }
  touched = 0;
}

static void* checked(u64 address, u64 size, enum Access access, int instruction) {
  if (is_watched) touch(instruction, address);
  const u64 allocation = address >> 40, offset = address & ((1ull << 40) - 1);
  launch->fault = address;
  if (allocation >= launch->allocations || offset + size > launch->sizes[allocation] ||
      offset % size)
    longjmp(trap, OUTSIDE);
  const u32 byte = size == 1 && access == ST ? 1 << offset % 4 : 0;
  for (u64 word = offset / 4; launch->shadows && 4 * word < offset + size; word++)
    if (races((Shadow*)launch->shadows[allocation] + word, access, byte)) longjmp(trap, RACE);
  launch->traffic += size;
  launch->atomics += access == ATOM;
  return (char*)launch->hosts[allocation] + offset;
}

static inline u64 low_mask(u32 bits) { return bits < 64 ? (1ull << bits) - 1 : ~0ull; }
static inline u64 insert_bits(u64 field, u64 into, u32 at, u32 width) {
  return at > 63 ? into : (into & ~(low_mask(width) << at)) | (field & low_mask(width)) << at;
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
static inline s32 clamp_s32(f64 x) {
  return x != x ? 0 : x >= 0x1p31 ? INT32_MAX : x <= -0x1p31 ? INT32_MIN : x;
}
static inline s64 clamp_s64(f64 x) {
  return x != x ? 0 : x >= 0x1p63 ? INT64_MAX : x <= -0x1p63 ? INT64_MIN : x;
}

static void thread(u32 ctaid, u32 tid, u32 nctaid, u32 ntid);

int run(Launch* given) {
  launch = given;
  switch (setjmp(trap)) {
    case OUTSIDE:
      return OUTSIDE;
    case RACE:
      return RACE;
  }
  for (u64 i = 0; i < launch->blocks * launch->threads; i++) {
    current = launch->order[i];
    is_watched = launch->warps && (i / WARP + launch->stamp) % WATCHED_ONE_IN == 0;
    if (is_watched) memset(executions, 0, sizeof executions);
    thread(current / launch->threads, current % launch->threads, launch->blocks, launch->threads);
    if (is_watched && i % WARP == WARP - 1) count_warp();
  }
  return FINE;
}
