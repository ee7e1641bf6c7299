// Stages 4 and 5 under the shared-voxel rule: every tuple of every kept voxel, then each tuple
// once.

// One thread per tuple, numbered through the slab from `first`. ends (voxel_count) is the inclusive
// scan of multiply_runs. rows (count, cameras) receives ray numbers, -1 for an absent camera.
KERNEL expand_voxels(const Visit* visits, const int* firsts, const int* run_ends, const int* ids,
                     Keys keys, const int* voxels, const i64* ends, i64 voxel_count, i64 first,
                     i64 count, int* rows) {
  i64 at = 0;
  FOR_EACH (i, count) {
    const i64 tuple = first + i;
    // Gallop from this thread's previous voxel, then bisect.
    i64 step = 1;
    while (at + step < voxel_count && ends[at + step - 1] <= tuple) {
      at += step;
      step *= 2;
    }
    for (step /= 2; step; step /= 2)
      if (at + step < voxel_count && ends[at + step - 1] <= tuple) at += step;

    u32 digits = (u32)(ends[at] - 1 - tuple);
    for (int camera = 0; camera < keys.cameras; camera++) {
      const int run = keys.run(camera, voxels[at]);
      const u32 rays = run_ends[run] - firsts[run];
      int visit = firsts[run];
      if (rays > 1) {
        visit += digits % rays;
        digits /= rays;
      }
      rows[i * keys.cameras + camera] = rays ? ids[keys.place_of(visits[visit])] : -1;
    }
  }
}

INLINE u64 hash_of(const int* row, i64 width) {
  u64 hash = 0;
  for (i64 c = 0; c < width; c++)
    hash = (hash + (u32)row[c]) * 0x9e3779b97f4a7c15ull;
  return hash;
}

// items (count) receives each row's pile above its index. Equal rows get the same pile, which comes
// from lower bits of the hash than a place in the table below does.
SPREAD_KERNEL deal_rows(const int* rows, i64 count, i64 width, i64 piles, u64* items) {
  FOR_SHARE (i, count) {
    const u64 fraction = hash_of(rows + i * width, width) >> 12 & 0xffffff;  // of 2^24
    const u64 pile = fraction * piles >> 24;
    items[i] = pile << 32 | (u64)i;
  }
}

// Copies one of each set of equal rows (count, width) to `distinct`. table (2^bits > count) starts
// at zero.
KERNEL drop_equal_rows(const int* rows, i64 count, i64 width, int* table, i64 bits, int* distinct,
                       u64* length) {
  SharedList list(length, count);
  FOR_EACH (i, count) {
    const int* row = rows + i * width;
    const u64 hash = hash_of(row, width);
    bool fresh = false;
    for (u64 place = hash >> (64 - bits);; place = (place + 1) & ((1ull << bits) - 1)) {
      const int holder = claim_if_zero(table + place, (int)i + 1);
      fresh = holder == 0;
      if (fresh) break;
      int difference = 0;
      for (i64 c = 0; c < width; c++)
        difference |= row[c] ^ rows[(holder - 1) * width + c];
      if (!difference) break;
    }
    const Slot slot = list.append(fresh);
    if (slot.taken)
      for (i64 c = 0; c < width; c++)
        distinct[slot.at * width + c] = row[c];
  }
}
