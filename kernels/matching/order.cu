// Puts rays and cameras in an order that depends on their geometry alone.
//
// Every tie is later broken in this order, so shuffled rays and renamed cameras give the same
// points. It also keeps neighbouring rays together in memory, and starts the search with two
// cameras at a wide angle.

constexpr int ROW_BITS = 26;             // of an item, for a ray's row in the input
constexpr int CODE_BITS = 30;            // for its Morton code
constexpr int SAMPLES = 64;              // of a camera's rays, which tell its angle to the others
constexpr int RAYS_AHEAD = 12;           // that a CPU fetches, to cover one miss of its cache
constexpr double DIRECTION_SCALE = 1e6;  // the mean direction is read with the counts, as integers
// A direction whose square lies beyond these is scaled first.
constexpr double LEAST_SQUARE = 1e-200;
constexpr double LARGEST_SQUARE = 1e200;

// The box around the volume, in the user's coordinates.
struct VolumeBox {
  double centre[3], half[3];
  double per_length;  // 1 / the half diagonal
};

INLINE u32 morton_bits(double at, double per_length) {
  const double place = 512 + 512 * at * per_length;
  return spread_bits(place > 1023 ? 1023 : place > 0 ? (int)place : 0);
}

// Whether a line is apart from the box when seen along one axis, given the other two.
INLINE bool apart(double foot_u, double foot_v, double u, double v, double half_u, double half_v) {
  return fabs(foot_u * v - foot_v * u) > half_u * fabs(v) + half_v * fabs(u);
}

// origins and directions (count, 3) are the user's, and columns (count) their cameras from 0. stops
// are measured from the origins. Fills rays (count) in that same order, and items: the camera, the
// foot's Morton code, the row.
SPREAD_KERNEL code_rays(const double* origins, const double* directions, MAYBE const double* stops,
                        MAYBE const double* sizes, const u8* columns, i64 count, VolumeBox region,
                        Ray* rays, u64* items, u64* missing) {
  u64 misses = 0;
  FOR_SHARE (row, count) {
    const double* origin = origins + 3 * row;
    double u = directions[3 * row];
    double v = directions[3 * row + 1];
    double w = directions[3 * row + 2];
    double squared = u * u + v * v + w * w;
    if (!(squared > LEAST_SQUARE && squared < LARGEST_SQUARE)) {
      const double largest = larger(fabs(u), larger(fabs(v), fabs(w)));
      u /= largest;
      v /= largest;
      w /= largest;
      squared = u * u + v * v + w * w;
    }
    const double per_length = 1 / sqrt(squared);
    u *= per_length;
    v *= per_length;
    w *= per_length;
    const double px = origin[0] - region.centre[0];
    const double py = origin[1] - region.centre[1];
    const double pz = origin[2] - region.centre[2];
    const double along = px * u + py * v + pz * w;
    const double x = px - along * u;
    const double y = py - along * v;
    const double z = pz - along * w;
    rays[row] = {
        {x, y, z}, {u, v, w}, stops ? stops[row] + along : endless(), sizes ? sizes[row] : 1};

    const u32 code = morton_bits(x, region.per_length) | morton_bits(y, region.per_length) << 1 |
                     morton_bits(z, region.per_length) << 2;
    items[row] = ((u64)columns[row] << CODE_BITS | code) << ROW_BITS | (u64)row;
    const double hx = region.half[0];
    const double hy = region.half[1];
    const double hz = region.half[2];
    misses += apart(x, y, u, v, hx, hy) | apart(y, z, v, w, hy, hz) | apart(z, x, w, u, hz, hx);
  }
  if (misses) add_to(missing, misses);
}

// A ray's eight numbers, without the sign of its direction, which matters only where it has a stop.
struct RayTable {
  const Ray* rays;
  INLINE i64 words() const { return 8; }
  INLINE u64 word(i64 row, i64 word) const {
    const double* ray = (const double*)(rays + row);
    const double value = ray[word];
    if (word < 3 || word > 5) return rising_bits(value);
    double leading = ray[3];
    if (leading == 0) leading = ray[4] != 0 ? ray[4] : ray[5];
    return rising_bits(leading < 0 && ray[6] == endless() ? -value : value);
  }
};

SPREAD_KERNEL settle_rays(const Ray* rays, const u64* items, i64 count, i64 index_bits,
                          u64* settled, u64* too_long) {
  settle_ties(RayTable{rays}, items, count, index_bits, settled, too_long);
}

SPREAD_KERNEL digits_of_rays(const Ray* rays, const u64* items, i64 count, i64 index_bits,
                             i64 digit, u64* digits) {
  take_digits(RayTable{rays}, items, count, index_bits, digit, digits);
}

// Per camera: firsts (cameras + 1), where its sorted items begin, and spreads (cameras, 12), the
// mean outer product and the mean absolute value of a sample of its directions.
KERNEL measure_cameras(const Ray* rays, const u64* items, i64 count, i64 cameras, i64* firsts,
                       double* spreads) {
  FOR_EACH (task, 12 * cameras) {
    const i64 camera = task / 12;
    const i64 k = task % 12;
    const i64 first = first_from(items, count, CODE_BITS + ROW_BITS, camera);
    const i64 size = first_from(items, count, CODE_BITS + ROW_BITS, camera + 1) - first;
    const i64 samples = size < SAMPLES ? size : SAMPLES;
    double sum = 0;
    for (i64 i = 0; i < samples; i++) {
      const double* d = rays[index_of(items[first + i * size / samples], ROW_BITS)].direction;
      sum += (k < 9 ? d[k / 3] * d[k % 3] : fabs(d[k - 9])) / (double)samples;
    }
    spreads[task] = sum;
    if (k == 0) firsts[camera] = first;
    if (task == 0) firsts[cameras] = count;
  }
}

// More rays first, and then by the rays themselves.
INLINE bool comes_first(const Ray* rays, const u64* items, const i64* firsts, i64 a, i64 b) {
  const i64 size = firsts[a + 1] - firsts[a];
  const i64 other = firsts[b + 1] - firsts[b];
  if (size != other) return size > other;
  for (i64 i = 0; i < size; i++) {
    const i64 x = index_of(items[firsts[a] + i], ROW_BITS);
    const i64 y = index_of(items[firsts[b] + i], ROW_BITS);
    if (const int order = compare_rows(RayTable{rays}, x, y)) return order < 0;
  }
  return false;
}

// A stable sort of a few numbers, by insertion.
template <class Before>
INLINE void sort_few(u64* values, i64 count, Before before) {
  for (i64 i = 1; i < count; i++) {
    const u64 value = values[i];
    i64 j = i;
    for (; j > 0 && before(value, values[j - 1]); j--)
      values[j] = values[j - 1];
    values[j] = value;
  }
}

// One thread. Fills order (cameras) with the cameras' columns, empty ones last, and starts (cameras
// + 1) with the number of each one's first ray. direction (3) receives the mean absolute direction,
// in millionths. Given their tolerances, the finest cameras go first.
KERNEL order_cameras(const Ray* rays, const u64* items, const i64* firsts, const double* spreads,
                     MAYBE const double* tolerances, i64 cameras, u64* order, u64* starts,
                     u64* direction) {
  if (thread_index()) return;
  i64 seen = 0;
  for (i64 c = 0; c < cameras; c++) {
    order[c] = c;
    seen += firsts[c + 1] > firsts[c];
  }
  sort_few(order, cameras, [=](i64 a, i64 b) { return comes_first(rays, items, firsts, a, b); });

  // Two rays at a wide angle pin a particle down best, which leaves the fewest third rays to try.
  i64 first = 0;
  i64 second = 1;
  double least = endless();
  for (i64 j = 1; j < seen; j++)
    for (i64 i = 0; i < j; i++) {
      double squared_cosine = 0;
      for (int k = 0; k < 9; k++)
        squared_cosine += spreads[12 * order[i] + k] * spreads[12 * order[j] + k];
      if (squared_cosine < least) {
        least = squared_cosine;
        first = i;
        second = j;
      }
    }
  for (i64 place = 0; place < 2 && seen > 1; place++) {
    const i64 from = place ? second : first;
    const u64 moved = order[from];
    order[from] = order[place];
    order[place] = moved;
  }
  if (tolerances)
    sort_few(order, seen, [=](i64 a, i64 b) { return tolerances[a] < tolerances[b]; });

  starts[0] = 0;
  for (i64 c = 0; c < cameras; c++)
    starts[c + 1] = starts[c] + (firsts[order[c] + 1] - firsts[order[c]]);
  for (int axis = 0; axis < 3; axis++) {
    double sum = 0;
    for (i64 c = 0; c < cameras; c++)
      sum += spreads[12 * c + 9 + axis] * (double)(firsts[c + 1] - firsts[c]);
    direction[axis] = (i64)(DIRECTION_SCALE * sum / (double)firsts[cameras]);
  }
}

// Fills placed (count) with the rays in their final order, and rows (count) with each one's place
// in the input. *repeated counts those that are the same line as the one before them.
SPREAD_KERNEL place_rays(const Ray* rays, const u64* items, i64 count, const i64* firsts,
                         const u64* order, const u64* starts, Ray* placed, int* rows,
                         u64* repeated) {
  u64 repeats = 0;
  i64 camera = 0;
  FOR_SHARE (i, count) {
    while ((i64)starts[camera + 1] <= i)
      camera++;
    const i64 at = firsts[order[camera]] + i - starts[camera];
    const i64 row = index_of(items[at], ROW_BITS);
    if (at + RAYS_AHEAD < count) prefetch(rays + index_of(items[at + RAYS_AHEAD], ROW_BITS));
    placed[i] = rays[row];
    rows[i] = (int)row;
    bool same = at > 0 && items[at] >> ROW_BITS == items[at - 1] >> ROW_BITS;
    for (int word = 0; word < 6 && same; word++)
      same = RayTable{rays}.word(row, word) ==
             RayTable{rays}.word(index_of(items[at - 1], ROW_BITS), word);
    repeats += same;
  }
  if (repeats) add_to(repeated, repeats);
}
