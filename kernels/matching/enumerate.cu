// Stage 4 under the tolerance rule: grow tuples inside each voxel, one camera at a time.
//
// One lane takes one tuple and tests it against the runs of later cameras. Each hit is a link: the
// tuple's number and the visit that extends it. narrow.cu turns links into longer tuples. So a
// crowded voxel is shared among as many lanes as it has tuples, and no thread needs a stack.
//
// links (2, capacity + SPARE); columns (6, pitch) is from gather_runs.

// With a twist that is off by e < 6e-7, (a + e)^2 <= 1.01 a^2 + 101 e^2 keeps every pair.
constexpr float GAP_MARGIN = 1.01f;
constexpr float TWIST_MARGIN = 4e-11f;
constexpr float ONE_ROUNDED_UP = 1.000002f;  // since a squared cosine may round to above 1

struct SortedRuns {
  const int *firsts, *ends;
  const float *columns, *reaches;
  i64 pitch;
  Keys keys;
};

// Reads a number for each lane, or one for all of them.
struct Each {
  INLINE Floats operator()(const float* from) const { return load(from); }
};
struct One {
  INLINE Floats operator()(const float* from) const { return splat(*from); }
};

// Single visits, as the tuples that become pairs. Their numbers in a link are their places in the
// slab's table.
struct Singles {
  const SortedRuns& runs;
  const Visit* visits;
  INLINE int run_of(i64 i) const { return runs.keys.run_of(visits[i]); }
  INLINE Ints runs_from(i64 i, Mask live) const {
    return high_bits(load(visits + i, live), runs.keys.ray_bits);
  }
  INLINE int number(i64 i) const { return runs.keys.place_of(visits[i]); }
  INLINE Ints numbers_from(i64 i, Mask live) const {
    return runs.keys.places_of(load(visits + i, live));
  }
  // Negative where a line of this camera is within both reaches of them.
  template <class Read>
  INLINE auto test(i64 i, int camera, Read read) const {
    const Line a = read_line(runs.columns + i, runs.pitch, read);
    // Lines are |twist| / sine apart.
    const float gap = runs.reaches[runs.keys.camera_of(run_of(i))] + runs.reaches[camera];
    const Floats span = splat(GAP_MARGIN * gap * gap);
    const Floats limit = mul_add(span, splat(-ONE_ROUNDED_UP), splat(-TWIST_MARGIN));
    return [=](const Line& b) {
      const Floats twist = dot(a.direction, b.moment) + dot(b.direction, a.moment);
      const Floats cosine = dot(a.direction, b.direction);
      return mul_add(twist, twist, mul_add(cosine * cosine, span, limit));
    };
  }
};

// Longer tuples, by the balls that hold their particles. balls (4, step) and last_runs are from
// narrow.cu.
struct Balls {
  const SortedRuns& runs;
  const float* balls;
  const int* last_runs;
  i64 step;
  INLINE int run_of(i64 i) const { return last_runs[i]; }
  INLINE Ints runs_from(i64 i, Mask live) const { return load(last_runs + i, live); }
  INLINE int number(i64 i) const { return (int)i; }
  INLINE Ints numbers_from(i64 i, Mask) const { return count_from((int)i); }
  // Negative where a line of this camera comes within reach of them.
  template <class Read>
  INLINE auto test(i64 i, int camera, Read read) const {
    const Vector centre = {read(balls + i), read(balls + step + i), read(balls + 2 * step + i)};
    const Floats radius = read(balls + 3 * step + i) + runs.reaches[camera];
    const Floats limit = -radius * radius;
    return [=](const Line& line) {
      const Vector gap = line.moment_about(centre);
      return add_dot(limit, gap, gap);
    };
  }
};

// Where a tuple needs every camera, its next ray is in the next camera's run. The tuples of a voxel
// follow each other, so a thread's lanes take as many of them as they can, and go through that run
// together.
template <class Tuples>
INLINE void link_to_next_camera(const SortedRuns& runs, const Tuples& tuples, i64 first, i64 end,
                                int* links, i64 capacity, u64* length, Pass pass) {
  List list(length, capacity, end - first, pass);
  int taken = 1;
  for (i64 i = first + thread_index(); i < end && !list.full(); i += thread_count() * taken) {
    const int own = tuples.run_of(i);
    const int next = own + runs.keys.run(1, 0);
    const Mask live = first_lanes(end - i);
    if (LANES > 1) taken = lowest_bit(~live | differ(tuples.runs_from(i, live), splat(own)));
    const Ints numbers = tuples.numbers_from(i, live);
    const auto test = tuples.test(i, runs.keys.camera_of(next), Each());
    for (int visit = runs.firsts[next], last = runs.ends[next]; visit < last; visit += 32) {
      Ints hits = splat(0);
      for (int n = last - visit < 32 ? last - visit : 32; n--;)
        hits = push_sign(hits, test(read_line(runs.columns + visit + n, runs.pitch, One())));
      for (Mask left = first_lanes(taken); (left &= differ(hits, splat(0)));
           hits = without_lowest_bit(hits)) {
        const Slot slot = list.append(left);
        slot.put(links, numbers);
        slot.put(links + capacity + SPARE, visit + lowest_bits(hits));
      }
    }
  }
}

// Links a tuple to the rays of one run that pass `test`, or only looks for one. Tells whether there
// is any.
template <class Test, class Links>
INLINE bool scan_run(const SortedRuns& runs, int run, int tuple, Test test, bool link,
                     Links& links) {
  u32 any = 0;
  const i64 end = runs.ends[run];
  for (i64 first = runs.firsts[run]; first < end; first += 32) {
    const int count = end - first < 32 ? (int)(end - first) : 32;
    u32 hits = 0;
    for (int i = 0; i < count; i += LANES)
      hits |= at_most(test(load_lines(runs.columns + first + i, runs.pitch)), splat(0.0f)) << i;
    hits &= ~0u >> (32 - count);
    any |= hits;
    if (link) links.add(tuple, (int)first, hits);
  }
  return any != 0;
}

// Where cameras may be skipped, a tuple is linked to the rays of all that leave room for the
// `missing` rays that it still needs. A thread takes one tuple, and its lanes take the rays.
template <bool MANY, class Tuples>
INLINE void link_to_later_cameras(const SortedRuns& runs, const Tuples& tuples, i64 first, i64 end,
                                  int missing, int* links, i64 capacity, u64* length, Pass pass) {
  List list(length, capacity, end - first, pass);
  LinkWriter<MANY> found(list, links, links + capacity + SPARE);
  const Keys& keys = runs.keys;
  for (i64 i = first + thread_index(); i < end && !list.full(); i += thread_count()) {
    const int run = tuples.run_of(i);
    const int last = keys.camera_of(run);
    const int voxel = keys.voxel_of(run);
    const int tuple = tuples.number(i);
    // Going backwards tells how many later cameras could still join, which keeps a particle seen by
    // many cameras from being tried in all of its subsets.
    int later = 0;
    for (int camera = keys.cameras - 1; camera > last && later + camera - last >= missing;
         camera--) {
      const bool leaves_enough = later + 1 >= missing;
      const auto test = tuples.test(i, camera, One());
      later += scan_run(runs, keys.run(camera, voxel), tuple, test, leaves_enough, found);
    }
  }
}

// Links each of the visits [first, end) to the rays within both reaches of it. Tuples will have
// `size` rays, and these visits' cameras leave room for that many.
KERNEL link_pairs(const Visit* visits, i64 first, i64 end, const int* firsts, const int* ends,
                  const float* columns, i64 pitch, const float* reaches, Keys keys, i64 size,
                  int* links, i64 capacity, u64* length, Pass pass) {
  const SortedRuns runs = {firsts, ends, columns, reaches, pitch, keys};
  const Singles singles = {runs, visits};
  if (size == keys.cameras)
    link_to_next_camera(runs, singles, first, end, links, capacity, length, pass);
  else
    link_to_later_cameras<true>(runs, singles, first, end, (int)size - 1, links, capacity, length,
                                pass);
}

// Links each tuple of `members` rays to the rays that come within reach of its ball.
KERNEL link_tuples(const float* balls, const int* last_runs, const u64* tuples, const int* firsts,
                   const int* ends, const float* columns, i64 pitch, const float* reaches,
                   Keys keys, i64 members, i64 size, int* links, i64 capacity, u64* length,
                   Pass pass) {
  const SortedRuns runs = {firsts, ends, columns, reaches, pitch, keys};
  const Balls shorter = {runs, balls, last_runs, capacity + SPARE};
  const i64 count = length_of(tuples, capacity);
  if (size == keys.cameras)
    link_to_next_camera(runs, shorter, 0, count, links, capacity, length, pass);
  else
    link_to_later_cameras<false>(runs, shorter, 0, count, (int)(size - members), links, capacity,
                                 length, pass);
}

// Writes finished tuples (size, capacity + SPARE) as rows (count, cameras) of ray numbers, -1 for
// an absent camera.
KERNEL name_tuples(const int* tuples, const u64* length, i64 capacity, i64 size, const int* ids,
                   Keys keys, int* rows) {
  FOR_EACH (i, length_of(length, capacity)) {
    int* row = rows + i * keys.cameras;
    for (int camera = 0; camera < keys.cameras; camera++)
      row[camera] = -1;
    for (i64 member = 0; member < size; member++) {
      const int place = tuples[member * (capacity + SPARE) + i];
      row[place / keys.stride] = ids[place];
    }
  }
}
