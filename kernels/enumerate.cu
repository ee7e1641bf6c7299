// Stage 4 under the tolerance rule: grow tuples inside each voxel, one camera at a time.
//
// One thread takes one tuple and tests it against the runs of later cameras. Each hit is a link: the tuple's
// number and the visit that extends it. narrow.cu turns links into longer tuples. So a crowded voxel is
// shared among as many threads as it has tuples, and no thread needs a stack.
//
// links (2, capacity + SPARE); columns (6, pitch) is from gather_runs.

struct Runs {
  const int *firsts, *ends;
  const float *columns, *reaches;
  i64 pitch;
  Keys keys;
};

// Links a tuple to the rays of one run that pass `test`, or only looks for one. Tells whether there is any.
template <class Test, class Links>
INLINE bool scan_run(const Runs& runs, int run, int tuple, Test test, bool link, Links& links) {
  u32 any = 0;
  const i64 end = runs.ends[run];
  for (i64 first = runs.firsts[run]; first < end; first += 32) {
    const int count = end - first < 32 ? (int)(end - first) : 32;
    u32 hits = 0;
    for (int i = 0; i < count; i += LANES) hits |= test(load_lines(runs.columns + first + i, runs.pitch)) << i;
    any |= hits &= ~0u >> (32 - count);
    if (link) links.add(tuple, (int)first, hits);
  }
  return any != 0;
}

// Links a tuple, whose last ray is in `run`, to the rays that pass their camera's test and leave room for the
// `missing` rays that it still needs. Unless cameras may be skipped, those are in the next camera's run.
template <bool MAY_SKIP, class TestFor, class Links>
INLINE void link_rays(const Runs& runs, int run, int missing, int tuple, TestFor test_for, Links& links) {
  const Keys& keys = runs.keys;
  const int last = keys.camera_of(run), voxel = keys.voxel_of(run);
  if (!MAY_SKIP) {
    scan_run(runs, run + keys.run(1, 0), tuple, test_for(last + 1), true, links);
    return;
  }
  // Going backwards tells how many later cameras could still join, which keeps a particle seen by many
  // cameras from being tried in all of its subsets.
  int later = 0;
  for (int camera = keys.cameras - 1; camera > last && later + camera - last >= missing; camera--)
    later += scan_run(runs, keys.run(camera, voxel), tuple, test_for(camera), later + 1 >= missing, links);
}

template <bool MAY_SKIP>
INLINE void link_visits(const Runs& runs, const Visit* visits, i64 first, i64 end, int size, List& list, int* links) {
  LinkWriter<true> found(list, links, links + list.capacity + SPARE);
  FOR_EACH (i, end - first) {
    if (list.full()) break;
    const i64 visit = first + i;
    const int run = runs.keys.run_of(visits[visit]);
    const float reach = runs.reaches[MAY_SKIP ? runs.keys.camera_of(run) : 0];
    const Line a = read_line(runs.columns + visit, runs.pitch, [](const float* from) { return splat(*from); });
    const auto near = [&](int camera) {
      // Lines are |twist| / sine apart. With twist off by e < 6e-7, (a + e)^2 <= 1.01 a^2 + 101 e^2 keeps them.
      const float gap = reach + runs.reaches[MAY_SKIP ? camera : 1], span = 1.01f * gap * gap;
      const Floats per_cosine = splat(-span), limit = splat(span * 1.000002f + 4e-11f);
      return [=](const Line& b) {
        const Floats twist = dot(a.direction, b.moment) + dot(b.direction, a.moment);
        const Floats cosine = dot(a.direction, b.direction);
        return at_most(twist * twist, mul_add(cosine * cosine, per_cosine, limit));
      };
    };
    link_rays<MAY_SKIP>(runs, run, size - 1, (int)visit, near, found);
  }
}

// Links each of the visits [first, end) to the rays within both reaches of it. Tuples will have `size` rays, and
// these visits' cameras leave room for that many.
KERNEL link_pairs(const Visit* visits, i64 first, i64 end, const int* firsts, const int* ends, const float* columns,
                  i64 pitch, const float* reaches, Keys keys, i64 size, int* links, i64 capacity, u64* length,
                  Pass pass) {
  const Runs runs = {firsts, ends, columns, reaches, pitch, keys};
  List list(length, capacity, pass);
  if (size == keys.cameras)
    link_visits<false>(runs, visits, first, end, (int)size, list, links);
  else
    link_visits<true>(runs, visits, first, end, (int)size, list, links);
}

template <bool MAY_SKIP>
INLINE void link_balls(const Runs& runs, const float* balls, const int* last_runs, i64 count, int missing, List& list,
                       int* links) {
  const i64 step = list.capacity + SPARE;
  LinkWriter<false> found(list, links, links + step);
  FOR_EACH (i, count) {
    if (list.full()) break;
    const Vector centre = {splat(balls[i]), splat(balls[step + i]), splat(balls[2 * step + i])};
    const auto meets = [&](int camera) {
      const Floats radius = splat(balls[3 * step + i]) + splat(runs.reaches[camera]), squared = radius * radius;
      return [=](const Line& line) {
        const Vector gap = line.moment_about(centre);
        return at_most(dot(gap, gap), squared);
      };
    };
    link_rays<MAY_SKIP>(runs, last_runs[i], missing, (int)i, meets, found);
  }
}

// Links each tuple of `members` rays to the rays that come within reach of its ball. balls (4, capacity + SPARE)
// and last_runs are from narrow.cu.
KERNEL link_tuples(const float* balls, const int* last_runs, const u64* tuples, const int* firsts, const int* ends,
                   const float* columns, i64 pitch, const float* reaches, Keys keys, i64 members, i64 size, int* links,
                   i64 capacity, u64* length, Pass pass) {
  const Runs runs = {firsts, ends, columns, reaches, pitch, keys};
  const i64 count = length_of(tuples, capacity);
  List list(length, capacity, pass);
  if (size == keys.cameras)
    link_balls<false>(runs, balls, last_runs, count, (int)(size - members), list, links);
  else
    link_balls<true>(runs, balls, last_runs, count, (int)(size - members), list, links);
}

// Writes finished tuples (size, capacity + SPARE) as rows (count, cameras) of ray numbers, -1 for an absent camera.
KERNEL name_tuples(const int* tuples, const u64* length, i64 capacity, i64 size, const int* ids, Keys keys, int* rows) {
  FOR_EACH (i, length_of(length, capacity)) {
    int* row = rows + i * keys.cameras;
    for (int camera = 0; camera < keys.cameras; camera++) row[camera] = -1;
    for (i64 member = 0; member < size; member++) {
      const int place = tuples[member * (capacity + SPARE) + i];
      row[place / keys.stride] = ids[place];
    }
  }
}
