// The vocabulary of the image kernels, as a GPU speaks it; host/strips.h is the CPU's version.
//
// A strip is eight pixels side by side. On a GPU, eight neighbouring threads take one pixel each,
// so that they ask for memory together. On a CPU, a strip is one vector.

constexpr int STRIP = 8;
typedef float StripFloats;
typedef int StripInts;

// Eight threads share each item.
#define FOR_TEAMS(i, count) \
  for (i64 i = thread_index() / STRIP; i < (count); i += thread_count() / STRIP)
// The threads of a team take the words of a row in turn.
#define FOR_COLUMNS(c, width) for (i64 c = own_column(); c < (width); c += STRIP)
// For kernels in which the items of one group write to the same pixels, through add_to_strip.
#define FOR_GROUPS(group, groups, i, count)      \
  for (i64 group = 0; group < (groups); group++) \
    FOR_TEAMS (i, count)

INLINE int own_column() { return (int)(threadIdx.x % STRIP); }
INLINE StripFloats strip_columns() { return (float)own_column(); }
INLINE StripFloats as_floats(StripInts values) { return (float)values; }
INLINE StripFloats floats_of_bits(StripInts bits) { return __int_as_float(bits); }
INLINE StripInts as_ints(StripFloats values) { return (int)values; }
INLINE StripFloats at_least(StripFloats values, float low) { return values > low ? values : low; }
INLINE StripInts load_strip(const int* first) { return first[own_column()]; }
// The columns from `count` on are not read, and get the filling.
INLINE StripInts load_part(const int* first, int count, int filling) {
  return own_column() < count ? first[own_column()] : filling;
}
INLINE void store_strip(int* first, StripInts values) { first[own_column()] = values; }
// A bit for each of this thread's columns that reaches the level.
INLINE u32 columns_reaching(StripInts values, int level) {
  return (u32)(values >= level) << own_column();
}
INLINE void add_to_strip(int* first, StripInts amounts) {
  if (amounts) atomicAdd(first + own_column(), amounts);
}
// Adds all columns to one total. Integers give the same sum in any order.
INLINE void add_columns(int* total, StripInts amounts) {
  if (amounts) atomicAdd(total, amounts);
}
INLINE i64 next_ticket(u64* counter) { return (i64)atomicAdd(counter, 1ull); }

// The items of one kernel that the next has work for. On a card it takes only those, so that its
// warps are full. The length starts at zero.
INLINE void enrol(int* roster, int* length, i64 item) {
  if (!own_column()) roster[count_up(length)] = (int)item;
}
INLINE i64 roster_length(const int* length, i64 /* items */) { return *length; }
INLINE i64 enrolled(const int* roster, i64 place) { return roster[place]; }
