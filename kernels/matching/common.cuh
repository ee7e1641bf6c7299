// What the stages share: the forms of a ray, and the layout of a visit.
//
// Float32 stages only prune, and always err towards keeping. They work in search units, in which
// the volume is centred and its half diagonal is 1, so rounding moves a ray by under 1e-6. Their
// `reach` is the tolerance plus a margin of several times that. Only the float64 fit decides what
// is a candidate.

// A ray in float64, relative to the volume's centre.
struct alignas(16) Ray {
  double foot[3];       // its point nearest to the centre
  double direction[3];  // of unit length
  double stop;          // how far past the foot it meets an opaque wall, or infinity
  double size;          // of the particle's image, or 1
};

struct Vector {
  Floats x, y, z;
};
INLINE Vector splat(const float* v) { return {splat(v[0]), splat(v[1]), splat(v[2])}; }
INLINE Vector operator+(Vector a, Vector b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
INLINE Vector operator*(Vector a, Floats b) { return {a.x * b, a.y * b, a.z * b}; }
INLINE Floats dot(Vector a, Vector b) { return mul_add(a.x, b.x, mul_add(a.y, b.y, a.z * b.z)); }
INLINE Floats add_dot(Floats sum, Vector a, Vector b) {
  return mul_add(a.x, b.x, mul_add(a.y, b.y, mul_add(a.z, b.z, sum)));
}
INLINE Vector cross(Vector a, Vector b) {
  return {mul_add(a.y, b.z, -a.z * b.y), mul_add(a.z, b.x, -a.x * b.z),
          mul_add(a.x, b.y, -a.y * b.x)};
}

// A ray in float32 Pluecker coordinates. Tables of lines have six columns, `pitch` apart.
struct Line {
  Vector direction, moment;
  // The moment about another point. Its length is the distance from that point to the line.
  INLINE Vector moment_about(Vector p) const {
    const Vector& d = direction;
    const Vector& m = moment;
    return {mul_add(p.z, d.y, mul_add(-p.y, d.z, m.x)), mul_add(p.x, d.z, mul_add(-p.z, d.x, m.y)),
            mul_add(p.y, d.x, mul_add(-p.x, d.y, m.z))};
  }
};
template <class Read>
INLINE Line read_line(const float* table, i64 pitch, Read read) {
  return {{read(table), read(table + pitch), read(table + 2 * pitch)},
          {read(table + 3 * pitch), read(table + 4 * pitch), read(table + 5 * pitch)}};
}
INLINE Line load_lines(const float* table, i64 pitch) {
  return read_line(table, pitch, [](const float* from) { return load(from); });
}
template <class Write>
INLINE void write_line(float* table, i64 pitch, const Line& line, Write write) {
  write(table, line.direction.x);
  write(table + pitch, line.direction.y);
  write(table + 2 * pitch, line.direction.z);
  write(table + 3 * pitch, line.moment.x);
  write(table + 4 * pitch, line.moment.y);
  write(table + 5 * pitch, line.moment.z);
}

// How a slab packs a visit into a sort key: camera, then voxel, then the ray's place among that
// camera's rays in the slab. Camera and voxel together name a run of the sorted visits.
struct Keys {
  int cameras, voxel_bits, ray_bits;
  int stride;    // between cameras in the slab's table of rays
  int shape[3];  // in voxels; the last axis runs fastest
  INLINE i64 pitch() const { return (i64)cameras * stride; }
  INLINE i64 runs() const { return (i64)cameras << voxel_bits; }
  INLINE int run(int camera, int voxel) const { return camera << voxel_bits | voxel; }
  INLINE int run_of(Visit key) const {
    return (int)((sizeof key == 4 ? (u32)key : (u64)key) >> ray_bits);
  }
  INLINE int camera_of(int run) const { return run >> voxel_bits; }
  INLINE int voxel_of(int run) const { return run & ((1 << voxel_bits) - 1); }
  // Where the visiting ray stands in the slab's table.
  INLINE int place_of(Visit key) const {
    return camera_of(run_of(key)) * stride + (int)(key & ((1 << ray_bits) - 1));
  }
  INLINE Ints places_of(Visits keys) const {
    return (high_bits(keys, ray_bits) >> voxel_bits) * stride + low_bits(keys, ray_bits);
  }
};

// A box, in search units.
struct SearchBox {
  float centre[3], half[3];
  float reach;  // the largest of any camera
};

// Where a slab's voxels are.
struct Voxels {
  const float nx, ny, nz, hx, hy, hz, x, y, z, per_y, per_z;
  const int mask;
  INLINE Voxels(const Keys& keys, const SearchBox& box)
      : nx(keys.shape[0]),
        ny(keys.shape[1]),
        nz(keys.shape[2]),
        hx(2 * box.half[0] / nx),
        hy(2 * box.half[1] / ny),
        hz(2 * box.half[2] / nz),
        x(box.centre[0]),
        y(box.centre[1]),
        z(box.centre[2]),
        per_y(1 / ny),
        per_z(1 / nz),
        mask((1 << keys.voxel_bits) - 1) {}
  // These float32 quotients are exact, as a slab has at most 2^20 voxels.
  INLINE Vector centre_of(Ints run) const {
    const Floats voxel = to_floats(run & mask);
    const Floats row = to_floats(truncate((voxel + 0.5f) * per_z));
    const Floats layer = to_floats(truncate((row + 0.5f) * per_y));
    return {(layer + 0.5f * (1 - nx)) * hx + x, (row - layer * ny + 0.5f * (1 - ny)) * hy + y,
            (voxel - row * nz + 0.5f * (1 - nz)) * hz + z};
  }
};

// A line from a table of rows (see pack_rows), relative to a point.
INLINE Line line_about(const Floats* row, Vector point) {
  const Line line = {{row[0], row[1], row[2]}, {row[3], row[4], row[5]}};
  return {line.direction, line.moment_about(point)};
}
