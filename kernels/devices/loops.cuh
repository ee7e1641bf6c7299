// What all kernels share: their loops, and the lists that one hands to the next.

#define FOR_EACH(i, count) for (i64 i = thread_index(); i < (count); i += thread_count())
#define FOR_LANES(i, count) \
  for (i64 i = thread_index() * LANES; i < (count); i += thread_count() * LANES)

// Marks a pointer that may be null.
#define MAYBE

// Columns of a list lie `capacity + SPARE` apart, so that a whole vector can be written at the end
// of one.
constexpr int SPARE = 16;

// The length of a list that an earlier kernel wrote. After an overflow the rest of the chain does
// nothing.
INLINE i64 length_of(const u64* length, i64 capacity) {
  return *length > (u64)capacity ? 0 : (i64)*length;
}

INLINE double smaller(double a, double b) { return b < a ? b : a; }
INLINE double larger(double a, double b) { return b > a ? b : a; }

// Farther than any ray goes. Unlike infinity, it can be multiplied by zero.
constexpr double FAR = 1e308;
