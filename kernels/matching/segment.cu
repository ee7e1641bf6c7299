// Stages 2 and 3: cut the sorted visits into runs, and keep the voxels that enough cameras see.
//
// firsts and ends (runs) hold where each run begins and ends among the sorted visits.

// fresh (count): 1 where a sorted visit is no repeat of the next.
KERNEL mark_fresh(const Visit* visits, i64 count, int* fresh) {
  FOR_LANES (i, count) {
    const Mask followed = first_lanes(count - 1 - i);
    const Mask repeat = followed & ~differ(load(visits + i), load(visits + i + 1, followed));
    store(fresh + i, choose(repeat, splat(0), splat(1)));
  }
}

// ranks (count) is the inclusive scan of `fresh`. kept receives the fresh visits in order; *length,
// how many.
KERNEL drop_repeats(const Visit* visits, const int* fresh, const int* ranks, i64 count, Visit* kept,
                    u64* length) {
  FOR_LANES (i, count) {
    const Mask chosen = first_lanes(count - i) & differ(load(fresh + i), splat(0));
    store_in_order(kept, load(ranks + i) - load(fresh + i), load(visits + i), chosen);
    if (i + LANES >= count) *length = ranks[count - 1];
  }
}

// firsts and ends start at zero.
KERNEL find_runs(const Visit* visits, const u64* length, Keys keys, int* firsts, int* ends) {
  const i64 count = *length;
  FOR_LANES (i, count) {
    const Mask live = first_lanes(count - i);
    const Mask followed = first_lanes(count - 1 - i);
    const Ints run = high_bits(load(visits + i), keys.ray_bits);
    const Ints next = high_bits(load(visits + i + 1, followed), keys.ray_bits);
    const Mask change = followed & differ(run, next);
    const Ints end = count_from((int)i + 1);
    scatter(firsts, next, end, change);
    scatter(ends, run, end, change | (live & ~followed));
  }
}

// voxels (one per voxel, + SPARE) receives those with rays from at least `needed` cameras.
KERNEL keep_voxels(const int* firsts, const int* ends, Keys keys, i64 needed, int* voxels,
                   u64* length, Pass pass) {
  const i64 count = (i64)keys.shape[0] * keys.shape[1] * keys.shape[2];
  List kept(length, count, count, pass);
  FOR_LANES (i, count) {
    Ints seen = splat(0);
    for (int camera = 0; camera < keys.cameras; camera++) {
      const int run = keys.run(camera, (int)i);
      seen = choose(differ(load(firsts + run), load(ends + run)), seen + 1, seen);
    }
    kept.append(first_lanes(count - i) & below(splat((int)needed - 1), seen))
        .put(voxels, count_from((int)i));
  }
}

// Reduces the runs, to see how crowded the slab is. sums (4) starts at zero. Over the voxels with
// rays from `needed` cameras it receives their count, their visits, and the sum of the squares of
// those. Last come the visits that can begin a tuple: those whose camera leaves room for enough
// others.
KERNEL measure_runs(const int* firsts, const int* ends, Keys keys, i64 needed, u64* sums) {
  u64 kept = 0;
  u64 sum = 0;
  u64 squares = 0;
  u64 leading = 0;
  FOR_EACH (voxel, (i64)keys.shape[0] * keys.shape[1] * keys.shape[2]) {
    u64 visits = 0;
    i64 seen = 0;
    for (int camera = 0; camera < keys.cameras; camera++) {
      const int run = keys.run(camera, (int)voxel);
      const int size = ends[run] - firsts[run];
      visits += size;
      seen += size > 0;
      if (camera + needed <= keys.cameras) leading += size;
    }
    if (seen >= needed) {
      kept++;
      sum += visits;
      squares += visits * visits;
    }
  }
  if (kept) {
    add_to(sums, kept);
    add_to(sums + 1, sum);
    add_to(sums + 2, squares);
  }
  if (leading) add_to(sums + 3, leading);
}

// products (count): how many tuples each kept voxel yields under the shared-voxel rule, capped at
// 2^31.
KERNEL multiply_runs(const int* firsts, const int* ends, Keys keys, const int* voxels, i64 count,
                     i64* products) {
  FOR_EACH (i, count) {
    i64 product = 1;
    for (int camera = 0; camera < keys.cameras; camera++) {
      const int run = keys.run(camera, voxels[i]);
      const int rays = ends[run] - firsts[run];
      product *= rays ? rays : 1;
      if (product > 1ll << 31) product = 1ll << 31;
    }
    products[i] = product;
  }
}

// rows (cameras * stride, 8) receives the table's lines one after another, each with the square of
// its reach, so that a visit reads one place.
KERNEL pack_rows(const float* lines, const u64* counts, const float* reaches, Keys keys,
                 float* rows) {
  for (i64 camera = 0; camera < keys.cameras; camera++) {
    const i64 first = camera * keys.stride;
    const i64 count = counts[camera];
    const float squared = reaches[camera] * reaches[camera];
    FOR_EACH (i, count) {
      float* row = rows + 8 * (first + i);
      for (int column = 0; column < 6; column++)
        row[column] = lines[column * keys.pitch() + first + i];
      row[6] = squared;
    }
  }
}

// columns (6, pitch) receives each sorted visit's line, relative to the centre of its voxel. Runs
// can then be read straight through, and the numbers that later stages round are small.
KERNEL gather_runs(const Visit* visits, i64 count, const float* rows, Keys keys, SearchBox box,
                   float* columns, i64 pitch) {
  const Voxels voxels(keys, box);
  FOR_LANES (i, count) {
    const Visits key = load(visits + i, first_lanes(count - i));
    Floats row[6];
    gather_rows<6>(rows, keys.places_of(key), row);
    write_line(columns + i, pitch, line_about(row, voxels.centre_of(high_bits(key, keys.ray_bits))),
               [](float* to, Floats value) { store(to, value); });
  }
}
