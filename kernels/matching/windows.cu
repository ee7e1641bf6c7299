// Stage 4 in a coarse voxel: grow tuples from the runs that sheets.cu has ordered.
//
// A ray's partners in the second camera are one window of that camera's order. Each pair has a ball
// that holds its particle, and a later camera's rays near that ball are all in one cell of its
// sheet. Balls count from the slab's centre. Lists are as in narrow.cu.

// Margins for lines that are up to 1 from the centre, all of which err towards keeping a pair.
constexpr float TWIST_ERROR = 6e-7f;
constexpr float CENTRE_ERROR = 2e-6f;  // over the squared sine between the lines

constexpr float LEAST_SINE_SQUARED = 1e-4f;  // whose rounding PAIR_HALF_DOWN still covers

constexpr int CELL_BATCH = LANES < 8 ? 8 : LANES;  // visits of a run whose hits are noted together

// So that a CPU waits for many of its cache's misses at once.
constexpr int BALLS_AT_ONCE = LANES > 1 ? 64 : 1;
constexpr int LINKS_AHEAD = 32;

// Pairs the sorted visits [first, end) of the first sheet with those of the second.
//
// The later sheets serve balls up to `largest`. *too_large receives whether a pair has needed more.
KERNEL pair_in_windows(const u64* visits, i64 first, i64 end, const int* starts, const int* places,
                       const int* marks, const int* spans, i64 cells, const float* columns,
                       i64 pitch, SearchBox box, double allowance, double largest, int* too_large,
                       int* longer, float* balls, i64 capacity, u64* length, Pass pass) {
  const i64 step = capacity + SPARE;
  const Vector half = splat(box.half);
  const Floats zero = splat(0.0f);
  List list(length, capacity, end - first, pass);
  Mask has_overrun = 0;
  for (i64 i = first + thread_index(); i < end && !list.full(); i += thread_count()) {
    const Line a = read_line(columns + i, pitch, One());
    const Vector foot_a = cross(a.direction, a.moment);
    const int own = places[i];
    const int lowest = (int)(visits[i] >> 32) - spans[1];
    const i64 last = starts[cells + marks[i] + 1];
    for (i64 j = starts[cells + (lowest > 0 ? lowest : 0)]; j < last; j += LANES) {
      const Line b = load_lines(columns + j, pitch);
      const Floats cosine = dot(a.direction, b.direction);
      const Floats twist = add_dot(dot(a.direction, b.moment), b.direction, a.moment);
      const Floats gap = most(magnitude(twist) - TWIST_ERROR, zero);
      const Floats per_sine_squared =
          1.0f / most(mul_add(-cosine, cosine, splat(1.0f)), splat(LEAST_SINE_SQUARED));
      const Floats room =
          mul_add(gap * gap, -PAIR_HALF_DOWN * per_sine_squared, splat((float)allowance));
      const Mask is_close = first_lanes(last - j) & at_most(zero, room);
      if (LANES == 1 && !is_close) continue;

      const Vector foot_b = cross(b.direction, b.moment);
      const Floats to_b = dot(foot_b, a.direction);
      const Floats to_a = dot(foot_a, b.direction);

      const Vector along =
          a.direction * mul_add(cosine, to_a, to_b) + b.direction * mul_add(cosine, to_b, to_a);
      const Vector centre = (foot_a + foot_b + along * per_sine_squared) * splat(0.5f);
      const Floats tight = root(most(room, zero) * (1.0f + magnitude(cosine)) * per_sine_squared);
      const Floats radius = mul_add(tight, splat(PAIR_RADIUS_UP), CENTRE_ERROR * per_sine_squared);
      const Mask is_parallel = at_most(splat(PAIR_MOST_COSINE), magnitude(cosine));
      const Mask is_possible = is_close & (is_parallel | meets_voxel(centre, radius, half));
      const Mask is_served = ~is_parallel & at_most(radius, splat((float)largest));
      has_overrun |= is_possible & ~is_served;

      const Slot slot = list.append(is_possible & is_served);
      slot.fill(longer, own);
      slot.put(longer + step, load(places + j));
      put_ball(slot, balls, step, {centre, radius, 0});
    }
  }
  if (has_overrun) raise_to(too_large, 1);
}

INLINE Floats on_sheet(const float* axis, Vector point, Floats per_depth) {
  const Floats place = mul_add(dot(splat(axis), point), per_depth, splat(axis[3]));
  return least(most(place, splat(0.0f)), splat(LAST_UNIT));
}

// Lanes that are not live get a ball at the centre.
INLINE Ball load_balls(const float* balls, i64 step, Mask live) {
  const auto column = [=](i64 n) { return floats_of(load((const int*)balls + n * step, live)); };
  return {{column(0), column(1), column(2)}, column(3), live};
}

// A bit for each of the first CELL_BATCH marks, of so many, that lies near a place on the sheet.
INLINE u32 marks_near(const int* marks, int count, float u, float v, float squared_radius) {
  u32 hits = 0;
  for (int n = 0; n < CELL_BATCH && (LANES == CELL_BATCH || n < count); n += LANES) {
    const Ints mark = load(marks + n);
    const Floats du = to_floats(mark & 0xffff) - u;
    const Floats dv = to_floats(mark >> 16 & 0xffff) - v;
    const Mask is_near = at_most(mul_add(du, du, dv * dv), splat(squared_radius));
    hits |= (is_near & first_lanes(count - n)) << n;
  }
  return hits;
}

// Links each tuple to the visits of one sheet that may come within `reach` of its ball. *stray is
// that sheet's span. A thread projects some balls, and then its lanes take each one's run.
KERNEL link_in_cells(const float* balls, const u64* tuples, const Sheet* own_sheet,
                     const int* stray, double reach, const int* starts, const int* marks,
                     int* links, i64 capacity, u64* length, Pass pass) {
  const i64 count = length_of(tuples, capacity);
  const i64 step = capacity + SPARE;
  const Sheet sheet = *own_sheet;
  const Floats slack = splat((float)*stray);
  List list(length, capacity, count, pass);
  LinkWriter<false> found(list, links, links + step);
  for (i64 i = thread_index() * BALLS_AT_ONCE; i < count && !list.full();
       i += thread_count() * BALLS_AT_ONCE) {
    const int taken = count - i < BALLS_AT_ONCE ? (int)(count - i) : BALLS_AT_ONCE;
    float us[BALLS_AT_ONCE], vs[BALLS_AT_ONCE], limits[BALLS_AT_ONCE];
    int runs[BALLS_AT_ONCE], firsts[BALLS_AT_ONCE], ends[BALLS_AT_ONCE];
    for (int n = 0; n < BALLS_AT_ONCE && n < taken; n += LANES) {
      const Ball ball = load_balls(balls + i + n, step, first_lanes(taken - n));
      const Floats per_depth = 1.0f / add_dot(splat(1.0f), splat(sheet.w), ball.centre);
      const Floats u = on_sheet(sheet.u, ball.centre, per_depth);
      const Floats v = on_sheet(sheet.v, ball.centre, per_depth);
      const Floats radius = mul_add(ball.radius + (float)reach, sheet.stretch * per_depth, slack);
      store(us + n, u);
      store(vs + n, v);
      store(limits + n, radius * radius);
      store(runs + n, truncate(v * sheet.per_unit) * sheet.columns + truncate(u * sheet.per_unit));
    }
    for (int n = 0; n < BALLS_AT_ONCE && n < taken; n++) {
      firsts[n] = starts[sheet.first_run + runs[n]];
      ends[n] = starts[sheet.first_run + runs[n] + 1];
      prefetch(marks + firsts[n]);
      prefetch(marks + firsts[n] + CELL_BATCH - 1);
    }
    for (int n = 0; n < BALLS_AT_ONCE && n < taken; n++) {
      int first = firsts[n];
      do {  // nearly always once, even for an empty run
        found.add((int)i + n, first,
                  marks_near(marks + first, ends[n] - first, us[n], vs[n], limits[n]));
      } while ((first += CELL_BATCH) < ends[n]);
    }
  }
}

// As narrow_tuples. The lines are taken about the shorter tuple's ball, which is up to `largest`,
// so that the numbers which are rounded are small. A ball never grows.
KERNEL narrow_in_balls(const int* links, const u64* link_count, const int* shorter,
                       const float* shorter_balls, i64 size, i64 finished, const int* places,
                       const float* rows, SearchBox box, double largest, int* longer, float* balls,
                       i64 capacity, u64* length, Pass pass) {
  const i64 count = length_of(link_count, capacity);
  const i64 step = capacity + SPARE;
  const Floats side = splat((float)largest + ROUNDING);
  const float corner = 2 * ((float)largest + ROUNDING) + box.reach;
  List list(length, capacity, count, pass);
  FOR_LANES (i, count) {
    if (list.full()) break;
    Mask live = first_lanes(count - i);
    for (int n = 0; LANES > 1 && n < LANES && i + 2 * LINKS_AHEAD + n < count; n++) {
      prefetch(places + links[step + i + 2 * LINKS_AHEAD + n]);
      prefetch(rows + 8 * (i64)places[links[step + i + LINKS_AHEAD + n]]);
    }
    const Ints tuple = load(links + i, live);
    const Ints newest = gather(places, load(links + step + i, live));
    const auto column = [&](i64 n) {
      return floats_of(gather((const int*)shorter_balls + n * step, tuple));
    };
    const Vector former = {column(0), column(1), column(2)};
    const Vector origin = former + splat(box.centre);
    const auto member = [&](i64 n) {
      return n == size - 1 ? newest : gather(shorter + n * step, tuple);
    };

    Quadratic f = no_rays((float)size);
    Floats allowance = splat(0.0f);
    for (i64 n = 0; n < size; n++)
      f.add(line_in(rows, member(n), origin, allowance));
    Ball ball = bound_particle(f, (float)size, finished, allowance, {side, side, side}, corner);
    const Floats squared = (ball.radius + box.reach) * (ball.radius + box.reach);
    for (i64 n = 0; n < size && finished; n++) {
      const Vector gap = line_in(rows, member(n), origin, allowance).moment_about(ball.centre);
      live &= at_most(dot(gap, gap), squared);
    }

    const Floats radius = ball.radius + ROUNDING;  // of the two sums of centres
    const Mask is_smaller = at_most(radius, column(3));
    ball.centre = former + ball.centre * choose(is_smaller, splat(1.0f), splat(0.0f));
    ball.radius = least(radius, column(3));
    const Slot slot =
        list.append(live & ball.possible & meets_voxel(ball.centre, ball.radius, splat(box.half)));
    for (i64 n = 0; n < size; n++)
      slot.put(longer + n * step, member(n));
    put_ball(slot, balls, step, ball);
  }
}
