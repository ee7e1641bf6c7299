// Stage 4 under the tolerance rule: grow tuples inside each voxel, one camera at a time.
//
// One thread takes one tuple and tests it against the runs of later cameras. Each hit is a link: the tuple's
// number and the visit that extends it. narrow.cu turns links into longer tuples. So a crowded voxel is
// shared among as many threads as it has tuples, and no thread needs a stack.
//
// links (2, capacity + SPARE); columns (6, pitch) is from gather_runs.

struct Runs {
  const int *firsts, *ends;
  const float* columns;
  i64 pitch;
  Keys keys;
};

// Links a tuple to the rays of one run that pass `test`, or only looks for one. Tells whether there is any.
template <class Test>
INLINE bool scan_run(const Runs& runs, int run, int tuple, Test test, bool link, List& list, int* links) {
  Mask any = 0;
  for (i64 at = runs.firsts[run], end = runs.ends[run]; at < end; at += LANES) {
    const Mask hits = test(load_lines(runs.columns + at, runs.pitch)) & first_lanes(end - at);
    any |= hits;
    if (!link) continue;
    const Slot slot = list.append(hits);
    slot.fill(links, tuple);
    slot.put(links + list.capacity + SPARE, count_from((int)at));
  }
  return any != 0;
}

// Links a tuple, whose last ray is in `run`, to the rays that pass `test` and leave room for the `missing`
// rays that it still needs. Unless cameras may be skipped, those are in the next camera's run.
template <bool MAY_SKIP, class Test>
INLINE void link_rays(const Runs& runs, int run, int missing, int tuple, Test test, List& list, int* links) {
  const Keys& keys = runs.keys;
  if (!MAY_SKIP) {
    scan_run(runs, run + keys.run(1, 0), tuple, test, true, list, links);
    return;
  }
  // Going backwards tells how many later cameras could still join, which keeps a particle seen by many
  // cameras from being tried in all of its subsets.
  const int last = keys.camera_of(run), voxel = keys.voxel_of(run);
  int later = 0;
  for (int camera = keys.cameras - 1; camera > last && later + camera - last >= missing; camera--)
    later += scan_run(runs, keys.run(camera, voxel), tuple, test, later + 1 >= missing, list, links);
}

template <bool MAY_SKIP>
INLINE void link_anchors(const Runs& runs, const int* visits, i64 first, i64 end, float reach, int size, List& list,
                         int* links) {
  // Lines are |twist| / sine apart. With twist off by e < 6e-7, (a + e)^2 <= 1.01 a^2 + 101 e^2 keeps them.
  const float span = 4.04f * reach * reach;
  const Floats per_cosine = splat(-span), limit = splat(span * 1.000002f + 4e-11f);
  FOR_EACH (i, end - first) {
    if (list.full()) break;
    const i64 visit = first + i;
    const Line a = read_line(runs.columns + visit, runs.pitch, [](const float* from) { return splat(*from); });
    const auto near = [&](const Line& b) {
      const Floats twist = dot(a.direction, b.moment) + dot(b.direction, a.moment);
      const Floats cosine = dot(a.direction, b.direction);
      return at_most(twist * twist, mul_add(cosine * cosine, per_cosine, limit));
    };
    link_rays<MAY_SKIP>(runs, runs.keys.run_of(visits[visit]), size - 1, (int)visit, near, list, links);
  }
}

// Links each of the visits [first, end) to the rays within twice the reach of it. Tuples will have `size`
// rays, and these visits' cameras leave room for that many.
KERNEL link_pairs(const int* visits, i64 first, i64 end, const int* bounds, const float* columns, i64 pitch, Keys keys,
                  Box box, i64 size, int* links, i64 capacity, u64* length) {
  const Runs runs = {bounds, bounds + keys.runs(), columns, pitch, keys};
  List list(length, capacity);
  if (size == keys.cameras)
    link_anchors<false>(runs, visits, first, end, box.reach, (int)size, list, links);
  else
    link_anchors<true>(runs, visits, first, end, box.reach, (int)size, list, links);
}

template <bool MAY_SKIP>
INLINE void link_balls(const Runs& runs, const float* balls, const int* last_runs, i64 count, int missing, List& list,
                       int* links) {
  const i64 step = list.capacity + SPARE;
  FOR_EACH (i, count) {
    if (list.full()) break;
    const Vector centre = {splat(balls[i]), splat(balls[step + i]), splat(balls[2 * step + i])};
    const Floats radius_squared = splat(balls[3 * step + i]);
    const auto meets = [&](const Line& line) {
      const Vector gap = line.moment_about(centre);
      return at_most(dot(gap, gap), radius_squared);
    };
    link_rays<MAY_SKIP>(runs, last_runs[i], missing, (int)i, meets, list, links);
  }
}

// Links each tuple of `members` rays to the rays that meet its ball. balls (4, capacity + SPARE) and
// last_runs are from narrow_links.
KERNEL link_tuples(const float* balls, const int* last_runs, const u64* tuples, const int* bounds, const float* columns,
                   i64 pitch, Keys keys, i64 members, i64 size, int* links, i64 capacity, u64* length) {
  const Runs runs = {bounds, bounds + keys.runs(), columns, pitch, keys};
  const i64 count = length_of(tuples, capacity);
  List list(length, capacity);
  if (size == keys.cameras)
    link_balls<false>(runs, balls, last_runs, count, (int)(size - members), list, links);
  else
    link_balls<true>(runs, balls, last_runs, count, (int)(size - members), list, links);
}

// Writes finished tuples (size, capacity + SPARE) as rows (count, cameras) of ray numbers, -1 for an absent
// camera, and voxels (count), where each was found.
KERNEL name_tuples(const int* tuples, const u64* length, i64 capacity, i64 size, const int* visits, const int* ids,
                   Keys keys, int* rows, int* voxels) {
  FOR_EACH (i, length_of(length, capacity)) {
    int* row = rows + i * keys.cameras;
    for (int camera = 0; camera < keys.cameras; camera++) row[camera] = -1;
    for (i64 member = 0; member < size; member++) {
      const int key = visits[tuples[member * (capacity + SPARE) + i]];
      row[keys.camera_of(keys.run_of(key))] = ids[keys.place_of(key)];
    }
    voxels[i] = keys.voxel_of(keys.run_of(visits[tuples[i]]));
  }
}
