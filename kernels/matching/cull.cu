// Stage 0: the table of the rays that come near a slab.
//
// A table holds `stride` places per camera, of which counts[camera] are used: `lines` (6, cameras *
// stride) and `ids` (cameras * stride), the rays' numbers in the frame. Each slab culls the table
// of the slab that it was cut from.

// The first table. chosen (count) are ray numbers in camera order; starts (cameras + 1) divides
// them.
KERNEL list_rays(const Ray* rays, const int* chosen, const i64* starts, i64 cameras, double scale,
                 i64 stride, float* lines, int* ids, u64* counts) {
  const i64 pitch = cameras * stride;
  FOR_EACH (camera, cameras)
    counts[camera] = starts[camera + 1] - starts[camera];
  for (i64 camera = 0; camera < cameras; camera++) {
    const i64 start = starts[camera];
    const i64 count = starts[camera + 1] - start;
    FOR_EACH (i, count) {
      const int id = chosen[start + i];
      const Ray& ray = rays[id];
      const float x = ray.foot[0] * scale;
      const float y = ray.foot[1] * scale;
      const float z = ray.foot[2] * scale;
      const float u = ray.direction[0];
      const float v = ray.direction[1];
      const float w = ray.direction[2];
      float* line = lines + camera * stride + i;
      line[0] = u;
      line[pitch] = v;
      line[2 * pitch] = w;
      line[3 * pitch] = y * w - z * v;
      line[4 * pitch] = z * u - x * w;
      line[5 * pitch] = x * v - y * u;
      ids[camera * stride + i] = id;
    }
  }
}

// A line misses a box only if the two are apart when seen along one of the three axes.
INLINE Mask comes_near(const Line& line, const SearchBox& box) {
  const Vector m = line.moment_about(splat(box.centre));
  const Floats x = magnitude(line.direction.x);
  const Floats y = magnitude(line.direction.y);
  const Floats z = magnitude(line.direction.z);
  const Vector half = {splat(box.half[0] + box.reach), splat(box.half[1] + box.reach),
                       splat(box.half[2] + box.reach)};
  return at_most(magnitude(m.x), mul_add(half.y, z, half.z * y)) &
         at_most(magnitude(m.y), mul_add(half.z, x, half.x * z)) &
         at_most(magnitude(m.z), mul_add(half.x, y, half.y * x));
}

// Copies the rays that come within reach of the box. kept_counts (cameras) starts at zero.
KERNEL cull_rays(const float* lines, const int* ids, const u64* counts, i64 cameras, i64 stride,
                 SearchBox box, i64 kept_stride, float* kept_lines, int* kept_ids,
                 u64* kept_counts) {
  for (i64 camera = 0; camera < cameras; camera++) {
    const i64 count = counts[camera];
    const i64 from = camera * stride;
    const i64 to = camera * kept_stride;
    SharedList kept(kept_counts + camera, kept_stride - SPARE);
    FOR_LANES (i, count) {
      const Line line = load_lines(lines + from + i, cameras * stride);
      const Mask near = comes_near(line, box) & first_lanes(count - i);
      if (!near) continue;
      const Slot slot = kept.append(near);
      write_line(kept_lines + to, cameras * kept_stride, line,
                 [slot](float* column, Floats value) { slot.put(column, value); });
      slot.put(kept_ids + to, load(ids + from + i));
    }
  }
}
