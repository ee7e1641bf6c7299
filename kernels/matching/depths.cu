// Stage 4 in a coarse voxel: find the tuples along each ray of the first camera.
//
// That ray's partners in each further camera are one window of the runs that sheets.cu has ordered.
// A partner confines their particle to a short span of depths along the first ray, so a tuple is
// where the spans of all cameras overlap. The partners visit the cells of their spans, and those in
// cells that all cameras visit are sorted by depth and joined.
//
// Depths count from where the first ray enters the slab, in whole units. A span has its first in
// the lower half of a word, and its last in the upper half.

// All rounding here is as if a ray were moved, by less than this where lines are up to 1 from the
// centre. The reaches are widened by it.
constexpr float RAY_ERROR = 2e-6f;
constexpr float SPAN_UP = 1.001f;        // for the rounding of a span's length
constexpr float LEAST_PASSING = 1e-30f;  // squared, so that parallel rays have an endless span
constexpr int TUPLES_FETCHED = 24;       // ahead, so that a CPU waits for many misses at once

// Before any is appended. A CPU overlaps many short steps better than a few long ones.
constexpr int TESTS_AT_ONCE = LANES > 1 ? 48 : 1;

constexpr int CELL_SHIFT = 3;      // from units to cells
constexpr int WORD_SHIFT = 7;      // to words of 16 cells
constexpr int LONGEST_SPAN = 120;  // units, so that one covers 16 cells at most

// Why a search has stopped. Memory can be given, whereas the other needs fine voxels.
enum Alarm { NEEDS_ROOM = 1, UNSUITED = 2 };

// How the threads search.
struct DepthSearch {
  float per_unit;  // of depth
  int size;        // of the tuples
  int room;        // of each of a thread's piles
  int table_words;
  int workers;  // the threads that have scratch memory
};

// A thread's own list. Its first column has spans, and each further one a place in the table.
struct Pile {
  Scratch first;
  int room;
  int count;
  INLINE Scratch column(int number) const { return first + number * (room + SPARE); }
  INLINE Slot append(Mask chosen) {
    const Slot slot = slot_at(count, chosen);
    count += count_lanes(chosen);
    return slot;
  }
  INLINE bool full() const { return count > room; }
  // Gives the lanes past its end a span in the first cell, so that they can take part.
  INLINE void close() const {
    if (LANES > 1) store(first + count, splat(0));
  }
};

// The cells along a ray that all cameras so far have visited. A word has a bit for each of its own
// 16 cells and for the next 15, so that any span lies within one.
struct CommonCells {
  Scratch common, visited;
  int words;

  static INLINE Ints word_of(Ints spans) { return (spans & 0xffff) >> WORD_SHIFT; }
  static INLINE Ints bits_of_cells(Ints spans) {
    const Ints first = (spans & 0xffff) >> CELL_SHIFT;
    return ((splat(2) << ((spans >> (16 + CELL_SHIFT)) - first)) - 1) << (first & 15);
  }

  INLINE Mask meet(Ints spans) const {
    return differ(gather(common, word_of(spans)) & bits_of_cells(spans), splat(0));
  }

  INLINE void visit(const Pile& partners, bool is_first) {
    for (int word = -1; word <= words; word += LANES)
      store(visited + word, splat(0));
    for (int i = 0; i < partners.count; i += LANES) {
      const Ints spans = load(partners.first + i);
      set_bits(visited, word_of(spans), bits_of_cells(spans));
    }
    for (int word = 0; word < words; word += LANES) {
      const Scratch at = visited + word;
      const Ints all = load(at) | load(at + -1) >> 16 | (load(at + 1) & 0x7fff) << 16;
      store(common + word, is_first ? all : all & load(common + word));
    }
  }

  // Drops the partners that meet none of the cells.
  INLINE void sift(Pile& partners) const {
    const int count = partners.count;
    partners.count = 0;
    for (int from = 0; from < count; from += TESTS_AT_ONCE * LANES) {
      const int end = from + TESTS_AT_ONCE * LANES < count ? from + TESTS_AT_ONCE * LANES : count;
      Mask kept[TESTS_AT_ONCE];
      for (int n = 0; n < TESTS_AT_ONCE && from + n * LANES < end; n++) {
        const int i = from + n * LANES;
        kept[n] = first_lanes(end - i) & meet(load(partners.first + i));
      }
      for (int n = 0; n < TESTS_AT_ONCE && from + n * LANES < end; n++) {
        if (LANES == 1 && !kept[n]) continue;
        const Ints spans = load(partners.first + from + n * LANES);
        const Ints places = load(partners.column(1) + from + n * LANES);
        const Slot slot = partners.append(kept[n]);
        slot.put(partners.first, spans);
        slot.put(partners.column(1), places);
      }
    }
    partners.close();
  }
};

// One ray of the first camera, in a sheet's axes.
//
// At a depth t it lies beside a partner by `t * passing - offset`, within the plane across the
// sheet's line of sight. That is nearest, at the `gap`, at some depth t0. A particle at the depth t
// has squared distances to both rays whose sum is at least
//
//     gap^2 / k + (t - t0)^2 passing^2 / (k - passing^2),   k = 2 (1 + the partner's slopes^2),
//
// and at most the sum of their squared reaches, which is the `allowance`.
struct FirstRay {
  Vector middle, direction;  // of its chord, whose half is `half` long
  float half, allowance;

  // Where the partners in some rows of the columns come nearest, from the middle, and the squares
  // of how far from there their particle may be. Returns those that may have one in the slab.
  INLINE Mask meet(const float* columns, i64 pitch, Floats& nearest, Floats& reach_squared) const {
    const Floats slope_x = load(columns + 2 * pitch);
    const Floats slope_y = load(columns + 3 * pitch);
    const Floats offset_x = mul_add(slope_x, middle.z, load(columns)) - middle.x;
    const Floats offset_y = mul_add(slope_y, middle.z, load(columns + pitch)) - middle.y;
    const Floats passing_x = mul_add(slope_x, -direction.z, direction.x);
    const Floats passing_y = mul_add(slope_y, -direction.z, direction.y);
    const Floats square =
        mul_add(passing_x, passing_x, mul_add(passing_y, passing_y, splat(LEAST_PASSING)));
    const Floats per_square = 1.0f / square;
    const Floats half_k = mul_add(slope_x, slope_x, mul_add(slope_y, slope_y, splat(1.0f)));
    const Floats twist = offset_x * passing_y - offset_y * passing_x;
    // The allowance that the gap leaves, times k.
    const Floats room = 2 * allowance * half_k - twist * twist * per_square;
    reach_squared = room * mul_add(rough_inverse(half_k), splat(-INVERSE_DOWN / 2), per_square);
    nearest = mul_add(offset_x, passing_x, offset_y * passing_y) * per_square;
    const Floats beyond = most(magnitude(nearest) - half, splat(0.0f));
    return at_most(beyond * beyond, reach_squared);
  }

  // Fills a pile with those of a window that may have a particle. `spare` has room for as many.
  INLINE void find_partners(const float* columns, i64 pitch, const int* places, int from, int end,
                            Pile& partners, Scratch spare) const {
    for (; from < end && !partners.full(); from += TESTS_AT_ONCE * LANES) {
      Floats nearest[TESTS_AT_ONCE], reaches[TESTS_AT_ONCE];
      Mask kept[TESTS_AT_ONCE];
      for (int n = 0; n < TESTS_AT_ONCE && from + n * LANES < end; n++) {
        const int j = from + n * LANES;
        kept[n] = first_lanes(end - j) & meet(columns + j, pitch, nearest[n], reaches[n]);
      }
      for (int n = 0; n < TESTS_AT_ONCE && from + n * LANES < end && !partners.full(); n++) {
        if (LANES == 1 && !kept[n]) continue;
        const Slot slot = partners.append(kept[n]);
        slot.put(partners.first, ints_of(nearest[n]));
        slot.put(spare, ints_of(reaches[n]));
        slot.put(partners.column(1), load(places + from + n * LANES));
      }
    }
  }

  // Turns what find_partners has left into spans. Returns whether none is too long.
  INLINE bool span(const Pile& partners, Scratch spare, float per_unit, int last) const {
    Mask too_long = 0;
    for (int i = 0; i < partners.count; i += LANES) {
      const Floats centre = (floats_of(load(partners.first + i)) + half) * per_unit;
      const Floats reach = root(floats_of(load(spare + i))) * (SPAN_UP * per_unit);
      const Floats from = least(most(centre - reach, splat(0.0f)), splat((float)last));
      const Floats to = least(most(centre + reach, splat(0.0f)), splat((float)last));
      too_long |= first_lanes(partners.count - i) & at_most(splat(LONGEST_SPAN - 1.0f), to - from);
      store(partners.first + i, truncate(from) | truncate(to) << 16);
    }
    partners.close();
    return !too_long;
  }
};

// Partners in the order of their first depths, and where each bin of those begins.
struct ByDepth {
  Pile sorted;
  Scratch starts;
  int shift;  // from units to bins

  // A counting sort, into about as many bins as there are partners.
  INLINE void sort(const Pile& partners, int last) {
    for (shift = WORD_SHIFT; last >> shift > partners.count;)
      shift++;
    const int bins = (last >> shift) + 1;
    Scratch ends = starts + 1;
    for (int bin = 0; bin < bins + 2; bin += LANES)
      store(starts + bin, splat(0));
    for (int i = 0; i < partners.count; i++)
      ends[1 + ((partners.first[i] & 0xffff) >> shift)]++;
    for (int bin = 1, sum = 0; bin < bins; bin++)
      ends[bin] = sum += ends[bin];
    for (int i = 0; i < partners.count; i++) {
      const int span = partners.first[i];
      const int at = ends[(span & 0xffff) >> shift]++;
      sorted.first[at] = span;
      sorted.column(1)[at] = partners.column(1)[i];
    }
  }

  // Gives each tuple, which has so many partners, every sorted one whose span overlaps its own.
  INLINE void join(const Pile& tuples, int members, Pile& longer) const {
    longer.count = 0;
    for (int i = 0; i < tuples.count; i++) {
      const int first = tuples.first[i] & 0xffff;
      const int last = tuples.first[i] >> 16;
      const int earliest = first > LONGEST_SPAN ? first - LONGEST_SPAN : 0;
      const int end = starts[(last >> shift) + 1];
      for (int j = starts[earliest >> shift]; j < end && !longer.full(); j += LANES) {
        const Ints spans = load(sorted.first + j);
        const Ints from = most(spans & 0xffff, splat(first));
        const Ints to = least(spans >> 16 & 0x7fff, splat(last));
        const Mask overlaps = first_lanes(end - j) & ~below(to, from);
        if (LANES == 1 && !overlaps) continue;
        const Slot slot = longer.append(overlaps);
        slot.put(longer.first, from | to << 16);
        for (int n = 1; n <= members; n++)
          slot.fill(longer.column(n), tuples.column(n)[i]);
        slot.put(longer.column(members + 1), load(sorted.column(1) + j));
      }
    }
  }
};

// Searches along the first camera's rays [first, end). tuples (size, capacity + SPARE) receives
// their places in the slab's table, and depths how far each lies past its first ray's foot.
//
// scratch has two tables of cells and one of bins, two piles of tuples, and a pile for each sheet.
KERNEL meet_along_rays(const float* rows, const u64* counts, Keys keys, SearchBox box, i64 first,
                       i64 end, const Sheet* sheets, const int* covers, const float* chords,
                       const int* spans, const int* starts, const int* places, const float* columns,
                       i64 pitch, DepthSearch search, int* scratch, int* alarm, int* tuples,
                       float* depths, i64 capacity, u64* length) {
  if (thread_index() >= search.workers) return;
  const int further = search.size - 1;
  const int room = search.room;
  const Scratch memory = own_scratch(scratch, search.workers);
  CommonCells cells = {memory, memory + search.table_words + 1, 0};
  const Scratch piles = memory + 3 * search.table_words;
  const int tuple_words = search.size * (room + SPARE);
  const auto pile_of = [=](int sheet) {  // the first sheet's partners are the first tuples
    return sheet ? piles + 2 * tuple_words + 2 * sheet * (room + SPARE) : piles;
  };
  const Scratch lengths = piles + 2 * tuple_words + 2 * further * (room + SPARE);
  ByDepth by_depth = {{piles + 2 * tuple_words, room, 0}, memory + 2 * search.table_words, 0};
  Scratch spare = piles + tuple_words;
  SharedList list(length, capacity);
  const i64 camera = sheets[0].cameras[0];
  if ((i64)counts[camera] < end) end = counts[camera];

  for (i64 ray = first + thread_index(); ray < end; ray += search.workers) {
    if (covers[ray] == NO_COVER) continue;
    const int place = (int)(camera * keys.stride + ray);
    Line line = read_line(rows + 8 * (i64)place, 1, One());
    line.moment = line.moment_about(splat(box.centre));
    const float enter = chords[ray];
    const float half = (chords[keys.stride + ray] - enter) / 2;
    const Vector middle = cross(line.direction, line.moment) + line.direction * splat(enter + half);
    const int last = (int)(2 * half * search.per_unit) + 1;
    cells.words = (last >> WORD_SHIFT) + 1;

    // 1. Each camera's partners visit the cells of their spans.
    Pile partners = {piles, room, 1};
    for (int sheet = 0; sheet < further && partners.count; sheet++) {
      const float one = sheets[sheet].reaches[0] + RAY_ERROR;
      const float other = sheets[sheet].reaches[1] + RAY_ERROR;
      const FirstRay own = {in_axes(sheets[sheet], middle), in_axes(sheets[sheet], line.direction),
                            half, one * one + other * other};
      const int cover = covers[2 * sheet * keys.stride + ray];
      const int lowest = (cover & 0xffff) - spans[sheet];
      const int* runs = starts + sheets[sheet].first_run;
      if (spans[sheet] > sheets[sheet].widest) return raise_to(alarm, UNSUITED);
      partners = {pile_of(sheet), room, 0};
      own.find_partners(columns, pitch, places, runs[lowest > 0 ? lowest : 0],
                        runs[(cover >> 16) + 1], partners, spare);
      if (partners.full()) return raise_to(alarm, NEEDS_ROOM);
      if (!own.span(partners, spare, search.per_unit, last)) return raise_to(alarm, UNSUITED);
      if (sheet) cells.sift(partners);
      if (further > 1) cells.visit(partners, !sheet);
      lengths[sheet] = partners.count;
    }
    if (!partners.count) continue;

    // 2. Sort those in the common cells by depth, and join them a camera at a time.
    Pile found = {piles, room, lengths[0]};
    if (further > 1) cells.sift(found);
    for (int sheet = 1; sheet < further; sheet++) {
      partners = {pile_of(sheet), room, lengths[sheet]};
      if (sheet + 1 < further) cells.sift(partners);
      by_depth.sort(partners, last);
      Pile longer = {piles + sheet % 2 * tuple_words, room, 0};
      by_depth.join(found, sheet, longer);
      if (longer.full()) return raise_to(alarm, NEEDS_ROOM);
      found = longer;
    }

    // 3. List the tuples.
    for (int i = 0; i < found.count; i += LANES) {
      const Slot slot = list.append(first_lanes(found.count - i));
      const Ints span = load(found.first + i);
      const Floats doubled = to_floats((span & 0xffff) + (span >> 16) + 1);
      slot.put(depths, mul_add(doubled, splat(0.5f / search.per_unit), splat(enter)));
      slot.fill(tuples, place);
      for (int n = 1; n < search.size; n++)
        slot.put(tuples + n * (capacity + SPARE), load(found.column(n) + i));
    }
  }
}

// Keeps the tuples whose rays can have a particle in the slab. That lies within `largest` of its
// depth, about which the lines are taken, so that the numbers which are rounded are small. If they
// are `finished`, and weigh the same, each ray must also pass near their own point.
KERNEL narrow_at_depths(const int* tuples, const float* depths, const u64* tuple_count, i64 size,
                        i64 finished, const float* rows, SearchBox box, double largest, int* kept,
                        i64 capacity, u64* length) {
  const i64 count = length_of(tuple_count, capacity);
  const i64 step = capacity + SPARE;
  const Floats side = splat((float)largest + ROUNDING);
  const float corner = 2 * ((float)largest + ROUNDING) + box.reach;
  SharedList list(length, capacity);
  FOR_LANES (i, count) {
    for (i64 n = 1; LANES > 1 && n < size && i + TUPLES_FETCHED + LANES <= count; n++)
      for (int lane = 0; lane < LANES; lane++)
        prefetch(rows + 8 * (i64)tuples[n * step + i + TUPLES_FETCHED + lane]);
    Mask live = first_lanes(count - i);
    const Mask listed = live;
    const auto member = [=](i64 n) { return load(tuples + n * step + i, listed); };
    const Floats depth = load(depths + i);
    Floats allowance = splat(0.0f);
    Line first = line_in(rows, member(0), splat(box.centre), allowance);
    const Vector point = cross(first.direction, first.moment) + first.direction * depth;
    const Vector origin = point + splat(box.centre);
    first.moment = first.moment_about(point);

    Quadratic f = no_rays((float)size);
    f.add(first);
    for (i64 n = 1; n < size; n++)
      f.add(line_in(rows, member(n), origin, allowance));
    const Ball ball =
        bound_particle(f, (float)size, finished, allowance, {side, side, side}, corner);
    const Floats squared = (ball.radius + box.reach) * (ball.radius + box.reach);
    for (i64 n = 0; n < size && finished; n++) {
      const Vector gap = line_in(rows, member(n), origin, allowance).moment_about(ball.centre);
      live &= at_most(dot(gap, gap), squared);
    }

    live &=
        ball.possible & meets_voxel(point + ball.centre, ball.radius + ROUNDING, splat(box.half));
    if (LANES == 1 && !live) continue;
    const Slot slot = list.append(live);
    for (i64 n = 0; n < size; n++)
      slot.put(kept + n * step, member(n));
  }
}
