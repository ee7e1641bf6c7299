// Stages 2 and 3: cut the sorted visits into runs, and keep the voxels that enough cameras see.
//
// bounds (2, runs) holds where each run begins and ends among the sorted visits; an empty run has two zeros.

// fresh (count): 1 where a sorted visit is no repeat of the next.
KERNEL mark_fresh(const int* visits, i64 count, int* fresh) {
  FOR_LANES (i, count) {
    const Mask followed = first_lanes(count - 1 - i);
    const Mask repeat = followed & ~differ(load(visits + i), load(visits + i + 1, followed));
    store(fresh + i, choose(repeat, splat(0), splat(1)));
  }
}

// ranks (count) is the inclusive scan of `fresh`. kept receives the fresh visits in order; *length, how many.
KERNEL drop_repeats(const int* visits, const int* fresh, const int* ranks, i64 count, int* kept, u64* length) {
  FOR_LANES (i, count) {
    const Mask chosen = first_lanes(count - i) & differ(load(fresh + i), splat(0));
    store_in_order(kept, load(ranks + i) - load(fresh + i), load(visits + i), chosen);
    if (i + LANES >= count) *length = ranks[count - 1];
  }
}

// bounds starts at zero.
KERNEL find_runs(const int* visits, const u64* length, Keys keys, int* bounds) {
  const i64 count = *length;
  FOR_LANES (i, count) {
    const Mask live = first_lanes(count - i), followed = first_lanes(count - 1 - i);
    const Ints run = high_bits(load(visits + i), keys.ray_bits);
    const Ints next = high_bits(load(visits + i + 1, followed), keys.ray_bits);
    const Mask change = followed & differ(run, next);
    const Ints end = count_from((int)i + 1);
    scatter(bounds, next, end, change);
    scatter(bounds + keys.runs(), run, end, change | (live & ~followed));
  }
}

// voxels (one per voxel, + SPARE) receives those with rays from at least `needed` cameras.
KERNEL keep_voxels(const int* bounds, Keys keys, i64 needed, int* voxels, u64* length) {
  const i64 count = (i64)keys.shape[0] * keys.shape[1] * keys.shape[2];
  List kept(length, count);
  FOR_LANES (i, count) {
    Ints seen = splat(0);
    for (int camera = 0; camera < keys.cameras; camera++) {
      const Ints end = load(bounds + keys.runs() + keys.run(camera, (int)i));
      seen = choose(differ(end, splat(0)), seen + 1, seen);
    }
    kept.append(first_lanes(count - i) & below(splat((int)needed - 1), seen)).put(voxels, count_from((int)i));
  }
}

INLINE int run_length(const int* bounds, const Keys& keys, int camera, int voxel) {
  const int run = keys.run(camera, voxel);
  return bounds[keys.runs() + run] - bounds[run];
}

// sums (2) receives the sum and the sum of squares of the kept voxels' visits: how crowded the slab is.
KERNEL sum_visits(const int* bounds, Keys keys, const int* voxels, const u64* length, u64* sums) {
  u64 sum = 0, squares = 0;
  FOR_EACH (i, (i64)*length) {
    u64 visits = 0;
    for (int camera = 0; camera < keys.cameras; camera++) visits += run_length(bounds, keys, camera, voxels[i]);
    sum += visits;
    squares += visits * visits;
  }
  if (sum) {
    add_to(sums, sum);
    add_to(sums + 1, squares);
  }
}

// *length receives how many of the sorted visits belong to cameras before this one.
KERNEL count_before(const int* visits, i64 count, Keys keys, i64 camera, u64* length) {
  if (thread_index()) return;
  i64 low = 0;
  while (low < count) {
    const i64 middle = (low + count) / 2;
    if (keys.camera_of(keys.run_of(visits[middle])) < camera)
      low = middle + 1;
    else
      count = middle;
  }
  *length = low;
}

// products (count): how many tuples each kept voxel yields under the shared-voxel rule, capped at 2^31.
KERNEL multiply_runs(const int* bounds, Keys keys, const int* voxels, i64 count, i64* products) {
  FOR_EACH (i, count) {
    i64 product = 1;
    for (int camera = 0; camera < keys.cameras; camera++) {
      const int rays = run_length(bounds, keys, camera, voxels[i]);
      product *= rays ? rays : 1;
      if (product > 1ll << 31) product = 1ll << 31;
    }
    products[i] = product;
  }
}

// rows (cameras * stride, 8) receives the table's lines one after another, so that a visit reads one place.
KERNEL pack_rows(const float* lines, const u64* counts, Keys keys, float* rows) {
  for (i64 camera = 0; camera < keys.cameras; camera++) {
    const i64 first = camera * keys.stride, count = counts[camera];
    FOR_EACH (i, count)
      for (int column = 0; column < 6; column++)
        rows[8 * (first + i) + column] = lines[column * keys.pitch() + first + i];
  }
}

// columns (6, pitch) receives each sorted visit's line, relative to the centre of its voxel. Runs can then
// be read straight through, and the numbers that later stages round are small.
KERNEL gather_runs(const int* visits, i64 count, const float* rows, Keys keys, Box box, float* columns, i64 pitch) {
  const float nx = keys.shape[0], ny = keys.shape[1], nz = keys.shape[2];
  const float hx = 2 * box.half[0] / nx, hy = 2 * box.half[1] / ny, hz = 2 * box.half[2] / nz;
  const float per_y = 1 / ny, per_z = 1 / nz;
  FOR_LANES (i, count) {
    const Ints key = load(visits + i, first_lanes(count - i));
    Floats v[6];
    gather_rows(rows, keys.places_of(key), v);
    Line line = {{v[0], v[1], v[2]}, {v[3], v[4], v[5]}};
    // These float32 quotients are exact, as a slab has at most 2^20 voxels.
    const Floats voxel = to_floats(high_bits(key, keys.ray_bits) & ((1 << keys.voxel_bits) - 1));
    const Floats row = to_floats(truncate((voxel + 0.5f) * per_z));
    const Floats layer = to_floats(truncate((row + 0.5f) * per_y));
    line.moment = line.moment_about({(layer + 0.5f * (1 - nx)) * hx + box.centre[0],
                                     (row - layer * ny + 0.5f * (1 - ny)) * hy + box.centre[1],
                                     (voxel - row * nz + 0.5f * (1 - nz)) * hz + box.centre[2]});
    write_line(columns + i, pitch, line, [](float* to, Floats value) { store(to, value); });
  }
}
