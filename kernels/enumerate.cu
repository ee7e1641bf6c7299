// Stage 4 under the tolerance rule: grow tuples inside each voxel, one camera at a time.
//
// One thread takes one tuple and tests it against the runs of later cameras. Each hit is a link: the tuple's
// number and the visit that extends it. narrow.cu turns links into longer tuples. So a crowded voxel is
// shared among as many threads as it has tuples, and no thread needs a stack.
//
// links (2, capacity + SPARE); columns (6, pitch) is from gather_runs.

struct Runs {
  const int* bounds;
  const float* columns;
  i64 pitch;
  Keys keys;
};

// Links one tuple, whose last ray is in `run`, to the rays that pass `test` and leave room for the `missing`
// rays that it still needs.
template <class Test>
INLINE void link_rays(const Runs& runs, int run, int missing, int tuple, Test test, List& list, int* links) {
  const Keys& keys = runs.keys;
  const int last = keys.camera_of(run), voxel = keys.voxel_of(run);
  const auto scan = [&](int camera, bool link) {
    const int* bounds = runs.bounds + keys.run(camera, voxel);
    Mask any = 0;
    for (int at = bounds[0], end = bounds[keys.runs()]; at < end; at += LANES) {
      const Mask hits = test(load_lines(runs.columns + at, runs.pitch)) & first_lanes(end - at);
      any |= hits;
      if (!link) continue;
      const Slot slot = list.append(hits);
      slot.put(links, splat(tuple));
      slot.put(links + list.capacity + SPARE, count_from(at));
    }
    return any != 0;
  };
  if (last + missing == keys.cameras - 1) {
    scan(last + 1, true);
    return;
  }
  // Cameras may be skipped. Going backwards tells how many later ones could still join, which keeps a
  // particle seen by many cameras from being tried in all of its subsets.
  int later = 0;
  for (int camera = keys.cameras - 1; camera > last && later + camera - last >= missing; camera--)
    later += scan(camera, later + 1 >= missing);
}

// Links each of the visits [first, end) to the rays within twice the reach of it. Tuples will have `size` rays.
KERNEL link_pairs(const int* visits, i64 first, i64 end, const int* bounds, const float* columns, i64 pitch,
                  Keys keys, Box box, i64 size, int* links, i64 capacity, u64* length) {
  const Runs runs = {bounds, columns, pitch, keys};
  // Lines are |twist| / sine apart. With twist off by e < 6e-7, (a + e)^2 <= 1.01 a^2 + 101 e^2 keeps them.
  const float span = 4.04f * box.reach * box.reach;
  const Floats per_cosine = splat(-span), limit = splat(span * 1.000002f + 4e-11f);
  List list(length, capacity);
  FOR_EACH (i, end - first) {
    const int visit = (int)(first + i), run = keys.run_of(visits[visit]);
    if (keys.camera_of(run) + size > keys.cameras || list.full()) break;  // later visits have later cameras
    const Line a = read_line(columns + visit, pitch, [](const float* from) { return splat(*from); });
    const auto near = [&](const Line& b) {
      const Floats twist = dot(a.direction, b.moment) + dot(b.direction, a.moment);
      const Floats cosine = dot(a.direction, b.direction);
      return at_most(twist * twist, mul_add(cosine * cosine, per_cosine, limit));
    };
    link_rays(runs, run, (int)size - 1, visit, near, list, links);
  }
}

// Links each tuple to the rays that meet its ball. balls (4, capacity + SPARE) and last_runs are from
// narrow_links.
KERNEL link_tuples(const float* balls, const int* last_runs, const u64* tuples, const int* bounds,
                   const float* columns, i64 pitch, Keys keys, i64 missing, int* links, i64 capacity,
                   u64* length) {
  const Runs runs = {bounds, columns, pitch, keys};
  const i64 count = length_of(tuples, capacity), step = capacity + SPARE;
  List list(length, capacity);
  FOR_EACH (i, count) {
    if (list.full()) break;
    const Vector centre = {splat(balls[i]), splat(balls[step + i]), splat(balls[2 * step + i])};
    const Floats radius_squared = splat(balls[3 * step + i]);
    const auto meets = [&](const Line& line) {
      const Vector gap = line.moment_about(centre);
      return at_most(dot(gap, gap), radius_squared);
    };
    link_rays(runs, last_runs[i], (int)missing, (int)i, meets, list, links);
  }
}

// Writes finished tuples (size, capacity + SPARE) as rows (count, cameras) of ray numbers, -1 for an absent
// camera, and voxels (count), where each was found.
KERNEL name_tuples(const int* tuples, const u64* length, i64 capacity, i64 size, const int* visits,
                   const int* ids, Keys keys, int* rows, int* voxels) {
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
